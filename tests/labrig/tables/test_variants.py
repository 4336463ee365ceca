"""Ways in which exports depart from each maker's usual one, and the causes given for refusals."""

import math
import re
from datetime import UTC, datetime, timedelta
from pathlib import Path

import openpyxl
import pytest

from labrig.errors import InputError
from labrig.importing import import_files
from labrig.tables.streams import align
from tests.labrig.tables.exports import CURRENT, EXPORTS, START, TIME, VOLTAGE, cycler
from tests.labrig.tables.test_tables import approx, read

CYCLED = approx(time=TIME, current=CURRENT, voltage=VOLTAGE)
ARBIN = ["Date_Time", "Test_Time(s)", "Step_Time(s)", "Step_Index", "Voltage(V)", "Current(A)"]
RECORDS = [ARBIN] + [
    [START + timedelta(seconds=t), t, t, 1, v, i]
    for t, v, i in zip(TIME, VOLTAGE, CURRENT, strict=True)
]


def read_book(**sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save("book.xlsx")
    return read(Path("book.xlsx").read_bytes(), name="book.xlsx")


@pytest.mark.parametrize("encoding", ["utf-8", "gbk"])
@pytest.mark.parametrize("first", ["数据序号", "序号"])
def test_chinese_headers_and_states_are_read(first, encoding):
    top = f"{first},工步类型,时间,总时间,电流(A),电压(V)\n"
    row = "{n},{state},{step_clock},{clock},{size},{v}"
    export = cycler("", top, row, ("搁置", "恒流充电", "恒流放电"))
    assert read(export.text.encode(encoding)) == CYCLED


@pytest.mark.parametrize("padded", ['"\t{}"', "\t{}", "{}\t"])
def test_tabs_beside_commas_do_not_delimit(padded):
    lines = [line.split(",") for line in EXPORTS["neware in layers"].text.splitlines()]
    rows = [[padded.format(cell.strip()) if cell else "" for cell in line] for line in lines]
    assert read("".join(",".join(row) + "\n" for row in rows)) == CYCLED


def test_the_stamps_overrule_a_unit_that_is_stated_wrongly():
    top, warnings = "Timestamp,Program Duration#s,Step Duration#s,Voltage#V,Current#A\n", []
    text = cycler("", top, "{at},{t}000,0,{v},{i}").text
    assert read(text, warnings=warnings) == CYCLED
    assert "counts in ms" in warnings[0]
    assert read(text, "time/s=Program Duration#s")["time"] == [1000 * t for t in TIME]


def test_one_tick_of_coarse_stamps_overrules_no_unit():
    text = "Timestamp,Time/s,I/A\n2026-01-15 10:00,0,1\n2026-01-15 10:01,1,1\n"
    assert read(text)["time"] == [0, 1]


@pytest.mark.parametrize("piece", [200, 1 << 20])
def test_a_counter_whose_hours_a_spreadsheet_cut_off_runs_on(monkeypatch, piece):
    monkeypatch.setattr("labrig.tables.text._PIECE_BYTES", piece)
    times, warnings = range(0, 8000, 70), []
    rows = [
        f"{START + timedelta(seconds=t):%m/%d/%Y %H:%M},1,DCH,"
        f"{(t + 1000) // 60 % 60:02}:{(t + 1000) % 60:02}.0,-1\n"
        for t in times
    ]
    text = "Time Stamp,Step,Status,Prog Time,Current\n" + "".join(rows)
    assert read(text, warnings=warnings)["time"] == list(times) and not warnings


def test_a_novonix_test_that_was_started_again_is_placed_by_its_stamps():
    text, warnings = EXPORTS["novonix"].text, []
    failed = text.partition("01/15")[0] + "01/15/2026 11:49:00 PM,1,7,0.01,0,0,3.3,0,0\n"
    found = read(failed + text, warnings=warnings)
    assert found["time"] == pytest.approx([36, *[636 + t for t in TIME]])
    assert found["current"] == [0, *CURRENT] and "starts again" in warnings[0]


def test_arbins_raw_records_and_statistics_give_way_to_its_records():
    raw = [row[1:-1] for row in RECORDS]
    statistics = [[*ARBIN, "Vmax_On_Cycle(V)"], [*RECORDS[-1], 3.5]]
    assert read_book(RawData_6_1=raw, Channel_6_1=RECORDS) == CYCLED
    assert read_book(Cell=RECORDS, Cycles=statistics) == CYCLED


def test_a_sheet_continues_another_only_for_the_same_channel():
    assert read_book(Channel_1_1=RECORDS[:4], Channel_1_2=[ARBIN, *RECORDS[4:]]) == CYCLED
    for first, second in [("Channel_1", "Channel_2"), ("Channel_1_1", "Channel_11_1")]:
        with pytest.raises(InputError, match="several sheets"):
            read_book(**{first: RECORDS, second: RECORDS})


@pytest.mark.parametrize(
    "text",
    [
        "Channel_ID,Pt,Freq,Zmod,Zphz\n1,0,10,0.5,-30\n",
        "Frequency (Hz),|Z| (ohm),Phase (deg),|Y| (S)\n10,0.5,-30,2\n",
        "Frequency (Hz);Z (Ω);-Phase (°)\n10;0.5;30\n",
    ],
)
def test_a_spectrum_may_have_only_modulus_and_phase(text):
    assert read(text) == approx(time=[0], frequency=[10], modulus=[0.5], phase=[-math.pi / 6])


@pytest.mark.parametrize(
    "text",
    [
        "Freq (Hz),Zreal (ohm),-Zimag (ohm),Zimag (ohm)\n10,2,1,-1\n",
        "Frequency (Hz),Impedance Real (Ohms),Impedance Imaginary (Ohms)\n10,2,-1\n",
    ],
)
def test_a_spectrum_under_other_names(text):
    assert read(text) == approx(time=[0], frequency=[10], real=[2], imag=[-1])


def test_a_phase_of_the_test_and_a_bare_t_are_left_unused():
    text = "time (s),current (A),phase,T\n0,1,charge,25\n1,1,charge,24\n"
    assert read(text) == approx(time=[0, 1], current=[1, 1])


def test_half_an_impedance_draws_a_warning():
    Path("t.csv").write_text("time/s,freq/Hz,Re(Z)/Ohm\n0,10,2\n")
    import_files([Path("t.csv")], Path("r.h5"), (warnings := []).append)
    assert "--column imag=HEADER" in warnings[0]


def test_a_cell_temperature_may_be_named_in_either_order():
    assert read("Time/s,Temperature Cell [degC]\n0,25\n") == approx(time=[0], surface=[25])


def test_a_spreadsheets_day_numbers_give_the_start():
    Path("t.csv").write_text("Time/d,I/A\n46037.5,1\n46037.75,1\n")
    (reader,) = import_files([Path("t.csv")], Path("r.h5"), print).readers
    assert align([reader]).start == datetime(2026, 1, 15, 12, tzinfo=UTC)


def test_a_count_of_cycles_is_not_offered_as_a_temperature():
    read("Rec,Cycle C,Test Time (sec),Current\n1,1,0,1\n", warnings=(warnings := []))
    assert not warnings


def test_celsius_from_a_chinese_code_page_is_a_unit():
    text = "Time/s,Surface(℃)\n0,25\n".encode("gbk")
    assert read(text) == approx(time=[0], surface=[25])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (
            "Channel,Name,Function,Range,Scale,Gain,Offset\n101,,Temp (Type K),None,False,1,0\n"
            "Scan,Time,101 (C),Alarm 101\n1,1/15/2026 10:00:00:000,25,0\n",
            r"line 3.*nothing says where the temperatures '101 \(C\)'",
        ),
        (
            "Scan Sweep Time (Sec),Scan Number,Surface (°C)\n45000.5,1,25\n45000.5001,2,25\n",
            "spreadsheet's day number",
        ),
        ("run_time,c_vol,c_temp\n0,3.3,25\n", "none of 'c_vol' is known as a measurement"),
        ("Frequency (Hz),R (ohm),X (ohm)\n10,2,-1\n", "a frequency, but no two"),
        ("Time/s,Frequency/Hz,A/Ohm,B/Ohm\n0,10,2,-1\n", "a frequency, but no two"),
        ("Frequency/Hz,|Z|/Ohm\n10,2\n", "a frequency, but no two"),
        ("Test_Time(s),Current(A),Vmax_On_Cycle(V)\n9000,0,4.2\n", "statistics of each cycle"),
        ("Time/s,Volts\n0,3300\n", 'no plausible voltage.*--column "voltage/UNIT=Volts"'),
    ],
)
def test_a_refusal_names_the_true_cause(text, cause):
    with pytest.raises(InputError) as refusal:
        read(text)
    assert re.search(cause, f"{refusal.value} {refusal.value.remedy}")
