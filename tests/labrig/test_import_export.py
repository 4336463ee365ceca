import csv
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from benchmarks.harness import cycling, group
from labrig.exporting import as_text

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
