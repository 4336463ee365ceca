import csv
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

from benchmarks.harness import cycling, group
from labrig.exporting import as_text
from labrig.importing import from_frames
from tests.labrig.tables.binary import gcpl_rows, mpr, nda

STREAMS = ("electrical", "impedance", "temperature")


def measurements(run):
    columns = {(s, k): values for s in STREAMS for k, values in group(Path(run), s).items()}
    return {key: values for key, values in columns.items() if not key[1].startswith("raw")}


def test_every_ec_lab_file_imports_and_the_twins_agree(cli, shared):
    for file in (shared / "data" / "ec-lab").glob("*.mpt"):
        assert cli("import", file, f"--out={file.stem}.h5", "--json").json["rows"]["electrical"]
    np.testing.assert_equal(measurements("mb.issue_95.h5"), measurements("mb.issue_95.de.h5"))
    text = shared / "data" / "ec-lab" / "geis.issue_149.mpt"
    skip = int(text.read_text("cp1252").splitlines()[1].split(":")[1]) - 1
    raw = pd.read_csv(text, sep="\t", skiprows=skip, encoding="cp1252", index_col=False, dtype=str)
    minus_imag = raw["-Im(Z)/Ohm"].str.replace(",", ".").astype(float)
    assert group(Path("geis.issue_149.h5"), "impedance")["imag"] == pytest.approx(
        -minus_imag[minus_imag != 0]
    )


def test_the_binary_file_matches_its_text_twin(cli, shared):
    pytest.importorskip("yadg", reason="needs the mpr extra")
    for kind in ("mpr", "mpt"):
        cli("import", shared / "data" / "ec-lab" / f"geis.issue_149.{kind}", f"--out={kind}.h5")
    binary = measurements("mpr.h5")
    for key, values in measurements("mpt.h5").items():
        assert binary[key] == pytest.approx(values, rel=1e-5)


@pytest.mark.parametrize("name", ["out.csv", "out.bdf.csv"])
def test_export_then_import_returns_the_same_numbers(cli, run, name):
    cli("export", run(cycling(48), options=["--fault=open-thermocouple@20"]), "--out", name)
    cli("import", name, "--out=back.h5")
    np.testing.assert_equal(measurements("back.h5"), measurements("r.h5"))


def test_the_battery_data_format(cli, run):
    bdf = pytest.importorskip("bdf")
    cli("export", run(cycling(48)), "--out=out.bdf.csv")
    table = pd.read_csv("out.bdf.csv")
    assert bdf.validate(Path("out.bdf.csv"))["ok"]
    assert table["Test Time / s"].is_monotonic_increasing
    assert ",".join(table) == (
        "Test Time / s,Current / A,Voltage / V,Frequency / Hz,Real Impedance / ohm,"
        "Imaginary Impedance / ohm,Ambient Temperature / degC,Surface Temperature / degC,"
        "Temperature T1 / degC"
    )


def test_text_that_starts_like_a_formula_stays_text(cli):
    assert [as_text(text) for text in ("=1", " @a", "-2", "a-b")] == ["'=1", "' @a", "'-2", "a-b"]
    Path("a;=1+1.csv").write_text("time/s,I/A\n0,-1\n1,-2\n")
    cli("import", "a;=1+1.csv", "--out=r.h5")
    cli("export", "r.h5", "--out=out.csv")
    with Path("out.csv").open() as file:
        first = next(csv.DictReader(file))
    assert (first["Event"], first["Current / A"]) == ("imported from a;'=1+1.csv", "-1.0")


def test_two_clocks_and_a_flipped_sign(cli):
    Path("a.csv").write_text(
        "Timestamp,I/A,U/V\n"
        + "".join(
            f"2026-01-30 10:00:0{n},{i},{3.3 - i / 100}\n" for n, i in enumerate([0, 0, 5, 5, 0])
        )
    )
    Path("b.csv").write_text("Timestamp,TC 1\n2026-01-30 10:00:02,20\n2026-01-30 10:00:03,21\n")
    files = ("a.csv", "b.csv", "--column=core/degC=TC 1")
    assert "give --discharge-positive" in cli("import", *files, "--out=1.h5").err
    assert not cli(
        "import", *files, "--offset=b.csv=-0.5", "--discharge-positive", "--out=2.h5"
    ).err
    found = measurements("2.h5")
    assert found["temperature", "time"].tolist() == [1.5, 2.5]
    assert found["electrical", "current"].tolist() == [0, 0, -5, -5, 0]
    assert "never overwritten" in cli("import", *files, "--out=2.h5", code=2).err
    assert "for the same time" in cli("import", "a.csv", "a.csv", "--out=3.h5", code=2).err


def table(name, header, *rows):
    Path(name).write_text("\n".join([header, *rows, ""]), "utf-8")
    return name


@pytest.mark.parametrize("name", ["out.csv", "out.bdf.csv"])
def test_ends_and_state_of_charge_go_in_and_out(cli, name):
    header = "Test Time / s,Top Temperature / degC,Bottom Temperature / degC,SOC (%),I/A,U/V"
    cli("import", table("a.csv", header, "0,21,22,90,0,3.3", "1,23,24,80,0,3.3"), "--out=a.h5")
    cli("export", "a.h5", "--out", name)
    cli("import", name, "--out=b.h5")
    ends = group(Path("b.h5"), "ends")
    assert (ends["top"].tolist(), ends["bottom"].tolist()) == ([21, 23], [22, 24])
    assert group(Path("b.h5"), "soc")["soc"] == pytest.approx([] if "bdf" in name else [0.9, 0.8])


def test_import_says_what_it_took_each_column_to_be(cli):
    table("a.csv", "Zeit [min];Strom [mA];U;Notiz", "0;0;3,3;a", "1;-500;3,2;b")
    assert "current, in mA" in cli("import", "a.csv", "--out=1.h5").out
    (file,) = cli("import", "a.csv", "--out=2.h5", "--json").json["files"]
    assert file["columns"]["Zeit [min]"] == "time, in min" and file["unused"] == ["Notiz"]


@pytest.mark.parametrize(
    ("rows", "warning"),
    [
        (["0,0,3.3", *[f"{t},,3.3" for t in range(1, 5)]], "current is missing in 4 of 5 rows"),
        ([f"{t},1," for t in range(5)], "voltage is missing in every row"),
        (["7,1,3.3"] * 9, "time stands still"),
        (
            ["0,0,3.3", "1,2,3.4", "2,2,3.4", "3,0,3.3", "4,0,3.3", "5,2,3.2", "6,2,3.2"],
            "have none",
        ),
        (["0,2,3.3", "1,2,3.2", "2,2,3.1"], "give --discharge-positive"),
        (["0,0,4.2", "60,-1,4.1", "120,-1,3.3", "180,-1,2.5", "240,0,2.9"], ""),
    ],
)
def test_measurements_that_are_missing_or_contradict_themselves_draw_a_warning(cli, rows, warning):
    error = cli("import", table("a.csv", "time/s,I/A,U/V", *rows), "--out=r.h5").err
    assert warning in error and bool(error) == bool(warning)


def test_a_state_signs_an_unsigned_current_but_not_a_drive_cycle(cli):
    for out, currents in (("1.h5", [2, 1, 3, 3]), ("2.h5", [2, 1, -3, -3])):
        rows = [f"{t},{i},{s}" for t, (i, s) in enumerate(zip(currents, "CDDS", strict=True))]
        cli("import", table("a.csv", "time/s,I/A,State", *rows), "--out", out)
    assert group(Path("1.h5"), "electrical")["current"].tolist() == [2, -1, -3, -3]
    assert group(Path("2.h5"), "electrical")["current"].tolist() == [2, 1, -3, -3]


@pytest.mark.parametrize(
    ("stamp", "time", "warning"),
    [
        ("2026-01-15T10:00:05-07:00", 5, ""),
        ("2026-01-15T10:00:05Z", 5, "stamped in UTC"),
        ("2026-01-15 11:00:05", 3605, "shares no time"),
    ],
)
def test_a_logger_is_aligned_by_the_labs_own_clock(cli, stamp, time, warning):
    table("a.csv", "Timestamp,I/A,U/V", "2026-01-15 10:00:00,0,3.3", "2026-01-15 10:00:09,0,3.3")
    error = cli(
        "import", "a.csv", table("t.csv", "Time,Surface/C", f"{stamp},25"), "--out=r.h5"
    ).err
    assert group(Path("r.h5"), "temperature")["time"].tolist() == [time]
    assert warning in error and bool(error) == bool(warning)


def test_techniques_that_take_turns_in_a_loop_are_merged_but_two_cells_are_not(cli):
    def rows(times, rest=""):
        return [f"{time},0,3.3{rest}" for time in times]

    table("cc.csv", "time/s,I/A,U/V", *rows(t for t in range(60) if t % 20 < 10))
    table("ocv.csv", "time/s,I/A,U/V", *rows(t for t in range(60) if 10 <= t % 20 < 19))
    table("eis.csv", "time/s,I/A,U/V,f/Hz,Re(Z)/Ohm", *rows([19, 39, 59], ",215,0.01"))
    cli("import", "cc.csv", "ocv.csv", "eis.csv", "--out=1.h5")
    assert group(Path("1.h5"), "electrical")["time"].tolist() == list(range(60))
    table("other.csv", "time/s,I/A,U/V", *rows(np.arange(0.5, 60, 5)))
    assert "for the same time" in cli("import", "cc.csv", "other.csv", "--out=2.h5", code=2).err


def test_a_table_reads_the_same_in_many_pieces_as_in_one(cli, monkeypatch):
    rows = [
        f"{n},{n % 7 * 10},2026-03-29 0{n // 360 + (n >= 720)}:{n // 6 % 60:02}:{n % 6}0,{n % 3},3"
        for n in range(900)
    ]
    table("a.csv", "Index,Step Time (s),Timestamp,I/A,U/V", *rows)
    monkeypatch.setattr("labrig.tables.text._PIECE_BYTES", 1000)
    monkeypatch.setattr("labrig.importing._KEPT_IN_MEMORY", 1000)
    cli("import", "a.csv", "--out=r.h5")
    found = group(Path("r.h5"), "electrical")
    assert found["time"].tolist() == list(range(0, 9000, 10))
    assert found["current"].tolist() == [0, 1, 2] * 300


def test_too_many_rows_are_refused_before_any_is_read(cli, monkeypatch):
    monkeypatch.setattr("labrig.tables.table.MOST_ROWS", 100)
    table("a.csv", "time/s,I/A", "0,oops", *["1,1"] * 3000)
    assert "over 100 rows" in cli("import", "a.csv", "--out=r.h5", code=2).err


def test_a_cyclers_workbook_is_read_across_its_sheets(cli):
    book = openpyxl.Workbook()
    book.active.append(["Test report"])
    header = ["Data_Point", "Test_Time(s)", "Current(A)", "Voltage(V)"]
    for name, times in (("Channel_1", [0, 1]), ("Channel_1_2", [2]), ("Statistics_1", [2])):
        sheet = book.create_sheet(name)
        for row in [header, *[[1, time, 0.0, 3.3] for time in times]]:
            sheet.append(row)
    book.create_sheet("AuxTemp")
    book.save("a.xlsx")
    assert "sheets not read: AuxTemp" in cli("import", "a.xlsx", "--out=r.h5").err
    assert group(Path("r.h5"), "electrical")["time"].tolist() == [0, 1, 2]


def test_a_cut_mpr_gives_its_whole_rows_and_says_so(cli):
    pytest.importorskip("yadg", reason="needs the mpr extra")
    Path("a.mpr").write_bytes(mpr(gcpl_rows(np.arange(5.0), np.full(5, -2.0), 3.3), 2)[:-30])
    assert "cut off after row 3" in cli("import", "a.mpr", "--out=r.h5").err
    assert group(Path("r.h5"), "electrical")["current"] == pytest.approx([-2, -2, -2])


def test_a_binary_neware_file_goes_through_neware_nda(cli):
    pytest.importorskip("NewareNDA", reason="needs the neware extra")
    Path("a.nda").write_bytes(nda([(0, 0), (30, 0), (0, -2000), (30, -2000)]))
    cli("import", "a.nda", "--out=r.h5")
    found = group(Path("r.h5"), "electrical")
    assert found["time"].tolist() == [0, 30, 30, 60] and found["current"].tolist() == [0, 0, -2, -2]


def test_pandas_tables_make_a_run():
    stamps = pd.to_datetime(["2026-01-15 10:00:00", "2026-01-15 10:00:30"])
    cycler = pd.DataFrame({"Timestamp": stamps, "I (mA)": [0, -500], "voltage": [3.3, 3.2]})
    logger = pd.DataFrame({"Timestamp": stamps[1:], "Surface / K": [300.0]})
    source = from_frames([cycler, logger], pytest.fail)
    assert source.rows("electrical").tolist() == [[0, 0, 3.3], [30, -0.5, 3.2]]
    assert source.rows("temperature")[0, [0, 2]] == pytest.approx([30, 26.85])
