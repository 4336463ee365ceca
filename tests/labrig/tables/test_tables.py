import csv
import datetime
import io
import math
import zipfile
from pathlib import Path

import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from labrig.errors import InputError
from labrig.tables.labels import parse_mapping
from labrig.tables.table import read_table
from labrig.tables.values import Options

CLEAN = "Test Time / s,Current / A,Core Temperature / degC\n0,1.5,20\n30,-2.25,25\n90,0,30\n"
EC_LAB = 'EC-Lab ASCII FILE\nNb header lines : 4\nComment: 5 "µA; time/s\n'


def read(content, *columns, name="t.csv", warnings=None):
    Path(name).write_bytes(content if isinstance(content, bytes) else content.encode())
    mappings = [parse_mapping(text) for text in columns]
    table = read_table(Path(name), ([] if warnings is None else warnings).append, Options(mappings))
    return {"time": table.time.tolist()} | {k: v.tolist() for k, v in table.columns.items()}


def approx(**columns):
    return {name: pytest.approx(values, nan_ok=True) for name, values in columns.items()}


EXPECTED = approx(time=[0, 30, 90], current=[1.5, -2.25, 0], core=[20, 25, 30])


@pytest.mark.parametrize(
    "content",
    [
        *[CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")],
        CLEAN.replace("degC", "°C").encode("cp1252"),
        *[CLEAN.replace("\n", end) for end in ("\r\n", "\r", "\n\n", ",,\n")],
        CLEAN.replace(",", "\t").upper(),
        CLEAN.replace(",", ";").replace(".", ","),
        "sep=,\nCell 7, Monday\n\n" + CLEAN.replace("-", "−") + ",,\n",
        "time/min,I (mA),T core [°F]\n0,1500,68\n0.5,-2250,77\n1.5,0,86",
        "Time,Current,Core\nms,A,K\n0,1.5,293.15\n30000,-2.25,298.15\n90000,0,303.15\n",
        "Timestamp,I/A,Core/C\n2026-12-31 23:59:30,1.5,20\n2027-01-01 00:00:00,-2.25,25\n"
        "2027-01-01 00:01:00,0,30\n",
        "Date;Time;I/A;Core/C\n1.2.2026;11:59:30 AM;1,5;20\n1.2.2026;12:00:00 PM;-2,25;25\n"
        "1.2.2026;12:01:00 PM;0;30\n",
        "Minutes,Amps,Core/C\n0,1.5,20\n0.5,-2.25,25\n1.5,0,30\n",
        "Time/s,I/A,Core/C\n90,0,30\n30,-2.25,25\n0,1.5,20\n",
    ],
    ids=lambda _: "",
)
def test_an_ordinary_file_reads_like_a_clean_one(content):
    assert read(content) == EXPECTED


def test_a_cell_temperature_is_the_surface_unless_a_column_says_surface():
    assert read("Time/s,I/A,Cell_Temperature (C)\n0,1,20\n1,1,21\n")["surface"] == [20, 21]
    both = "Time/s,Cell Temp/C,Surface/C\n0,30,20\n1,31,21\n"
    assert read(both)["surface"] == [20, 21]


def test_a_workbook_with_a_title_and_real_dates():
    book, start = openpyxl.Workbook(), datetime.datetime(2026, 3, 4, 5, 6)
    rows = [["My test"], [], ["Time", "Current (A)", "Core (°C)"]]
    for seconds, *values in [(0, 1.5, 20), (30, -2.25, 25), (90, 0, 30)]:
        rows.append([start + datetime.timedelta(seconds=seconds), *values])
    for row in rows:
        book.active.append(row)
    book.save(content := io.BytesIO())
    assert read(content.getvalue(), name="t.xlsx") == EXPECTED


def test_free_names_are_mapped_and_an_overload_is_no_number():
    content, warnings = "Elapsed,Ch 1 (F),Ch 2\n0,68,7\n1,9.9E+37,7\n", []
    found = read(content, "time/s=Elapsed", "core=Ch 1", warnings=warnings)
    assert found == approx(time=[0, 1], core=[20, math.nan])
    assert "overload" in warnings[0] and "'Ch 2'" in warnings[1]


@pytest.mark.parametrize("mark", ".,")
@pytest.mark.parametrize("top", [EC_LAB, ""])
def test_ec_lab_text(mark, top):
    rows = "time/s\t<I>/mA\tfreq/Hz\t-Im(Z)/Ohm\t\n"
    rows += "5.5\t1.5E+003\t0\t0\n6.5\t0\t2.15E+002\t2.0E-003\n7.5\t1"
    warnings = []
    found = read((top + rows.replace(".", mark)).encode("cp1252"), name="t.mpt", warnings=warnings)
    assert found == approx(time=[5.5, 6.5], current=[1.5, 0], frequency=[0, 215], imag=[0, -0.002])
    assert "cut off" in warnings[0]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("-2.25", "two"), "line 3.*'two' is not a number"),
        (CLEAN.replace("-2.25", "-2,25"), "line 3: 4 cells"),
        (CLEAN.replace("-2.25,25", "1"), "line 3: 2 cells"),
        (CLEAN.replace("-2.25", '"1,250"'), "line 3.*thousands separator"),
        (CLEAN.replace("-2.25", '"2'), "line 3.*quotation mark"),
        (CLEAN.replace("\n30,", "\n#REF!,"), "line 3.*is not a number"),
        (CLEAN.replace("90,", "10,"), "line 4.*time goes back"),
        (CLEAN.replace("/ A", "/ W"), "line 1.*no unit of current"),
        (CLEAN.replace("Core Temperature / degC", "I / mA"), "line 1.*could be the current"),
        ("Time/s,Core/C\n0,293\n1,294\n", "line 2.*no plausible core"),
        ("Time,I/A\n01/02/2026 10:00,1\n03/04/2026 10:00,1\n02/06/2026 10:00,1\n", "line"),
        ("Time,I/A\n10:00,1\n10:30,1\n", "line 2.*hours or minutes"),
        ("a,b\n1,2\n", "no header row"),
        ("", "no header row"),
        ("Time/s,I/A\n", "no rows"),
        (b"\x89HDF\0\0\1" * 9, "not a text file"),
        ("Time/s,I/A\n" + "1" * 200_000, "line 2.*characters long"),
    ],
    ids=lambda _: "",
)
def test_an_ambiguous_or_broken_file_is_named_with_line_and_cause(content, message):
    with pytest.raises(InputError, match=f"t.csv.*{message}"):
        read(content)


def test_a_row_of_totals_is_no_measurement():
    content, warnings = "No,time/s,I/A\n1,0,1\n2,5,2\nTotal,5,3\n", []
    assert read(content, warnings=warnings)["current"] == [1, 2] and "line 4" in warnings[-1]


def test_a_broken_row_is_refused_in_a_file_of_many_pieces_too(monkeypatch):
    monkeypatch.setattr("labrig.tables.text._PIECE_BYTES", 100)
    with pytest.raises(InputError, match=r"^t\.csv, line 3: 3 cells"):
        read("time/s,I/A\n0,1\n1,1,5\n" + "2,1\n" * 100)


def test_a_workbook_that_unpacks_beyond_the_limit_is_refused(monkeypatch):
    monkeypatch.setattr("labrig.tables.workbook.MOST_BYTES", 100_000)
    with zipfile.ZipFile(content := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/sharedStrings.xml", " " * 200_000)
    with pytest.raises(InputError, match="unpacks to over"):
        read(content.getvalue())


@settings(max_examples=150)
@given(
    st.lists(st.floats(-500, 500).map(lambda x: round(x, 4)), min_size=2, max_size=6),
    st.sampled_from([(",", "."), (";", ","), (";", "."), ("\t", "."), ("\t", ","), (",", ",")]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    st.sampled_from(["{:.4f}", "{:.7E}", "{:+}"]),
    st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
)
def test_any_dialect_returns_the_numbers_written(values, marks, encoding, form, quoting):
    rows = [[f"{n}.5", form.format(value)] for n, value in enumerate(values)]
    rows = [["Time (s)", "Current (µA)"], *[[c.replace(".", marks[1]) for c in r] for r in rows]]
    csv.writer(text := io.StringIO(), delimiter=marks[0], quoting=quoting).writerows(rows)
    assert read(text.getvalue().encode(encoding))["current"] == pytest.approx(
        [v * 1e-6 for v in values]
    )


@settings(max_examples=300)
@given(st.integers(0, len(CLEAN)), st.integers(0, 4), st.text('0159,;.-e:/"\t\n\0 é', max_size=4))
def test_any_damage_gives_a_table_or_an_input_error(place, lost, inserted):
    try:
        found = read(CLEAN[:place] + inserted + CLEAN[place + lost :])
    except InputError as error:
        assert "t.csv" in str(error)
    else:
        assert found["time"] == sorted(found["time"]) and len(set(map(len, found.values()))) == 1
