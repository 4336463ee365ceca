"""The small faulty files of ../shared/cases, each with the result that is right for it."""

from pathlib import Path

import pytest

from benchmarks.harness import group

NEWARE = {"time": [0, 60, 60, 120], "current": [0, 0, -2, -2], "voltage": [3.3, 3.3, 3.25, 3.24]}
SPECTRUM = {"frequency": [1000, 100], "real": [0.012, 0.015], "imag": [-0.005, -0.008]}
DIGATRON = {"time": [0, 10, 20], "real": [0.02, 0.022, 0.025], "imag": [0.005, -0.001, -0.003]}
MACCOR = {"time": [0, 5.5, 86410], "current": [0, 1, 1], "voltage": [3.3, 3.35, 3.45]}
CASES = [
    ("01", [], {"current": [0, 0, *[-18] * 20, 9, 0]}, ""),
    ("02", [], {"time": [10, 20, 30], "current": [2, 2, 2], "voltage": [3.41, 3.42, 3.43]}, ""),
    ("03", [], {"current": [0, -2, -2]}, '--column "surface=Temperature/°C"'),
    ("03", ["surface=Temperature/°C"], {"surface": [25, 26, 27]}, ""),
    ("04", [], {"current": [0, -2, -2], "time": [300, 310, 320]}, ""),
    ("05", [], {"current": [0, 2, 2, 0, -2, -2, 0]}, "takes its sign from 'Md'"),
    ("06", [], {"current": [0, 1, 1], "time": [0, 60, 120]}, ""),
    ("08", [], {"surface": [25, 25.1, 25.2, 25.3], "time": [0, 10, 20, 30]}, "clock change"),
    ("09", [], {"surface": [25, 25.1, 25.2, 25.3], "time": [0, 10, 20, 30]}, "clock change"),
    ("10", [], {"current": [0, -2, -2], "time": [0, 10, 20]}, ""),
    ("11", [], {"imag": [-0.001, -0.002, -0.003, -0.004]}, ""),
    ("12", ["surface=Aux_Temperature_1 (C)"], {"surface": [25, 25.1, 25.2]}, ""),
    (
        "13",
        ["surface=Channel 1 Ave. (C)"],
        {"surface": [25, 25.1, 25.2], "time": [0, 1, 2]},
        "Last",
    ),
    ("13", ["surface=Channel 1 Ave. (C)", "time="], {"surface": [25, 25.1, 25.2]}, "Last"),
    ("14", [], NEWARE, ""),
    ("14", ["time=Cumulative Time"], NEWARE, ""),
    ("15", [], NEWARE, ""),
    ("16", [], MACCOR, ""),
    ("16", ["current/A=Amps", "voltage/V=Volts"], MACCOR, ""),
    ("17", [], DIGATRON, ""),
    ("17", ["real/mohm=Zreal1", "imag/mohm=Zimg1", "frequency/Hz=ActFreq"], DIGATRON, ""),
    ("18", [], SPECTRUM | {"time": [1, 3]}, ""),
    ("19", [], SPECTRUM | {"time": [2, 3]}, ""),
    ("20", [], SPECTRUM | {"time": [0, 0]}, ""),
    ("21", [], {"time": [0, 36, 72], "current": [0, 1.5, 1.5]}, "'T1[°C]' not used"),
    ("21", ["time=~Time[h]"], {"time": [0, 36, 72], "current": [0, 1.5, 1.5]}, "T1"),
    ("22", [], {"time": [0, 60, 60.1, 120.1], "current": [0, 0, -2, -2]}, ""),
    ("22", ["time=Timestamp"], {"time": [0, 60, 60.1, 120.1], "current": [0, 0, -2, -2]}, ""),
    ("24", [], {"time": [0, 36], "current": [0, 1], "voltage": [3.3, 3.35]}, ""),
    ("25", [], {"time": [0, 10], "current": [0, 1]}, "cut off"),
]
STREAM_OF = {"current": "electrical", "surface": "temperature", "imag": "impedance"}


@pytest.mark.parametrize(("number", "columns", "expected", "warning"), CASES)
def test_a_faulty_file_gives_its_right_result(cli, shared, number, columns, expected, warning):
    if number == "01":
        pytest.importorskip("yadg", reason="needs the mpr extra")
    files = sorted((shared / "cases" / "files").glob(f"{number}-*"))
    result = cli("import", *files, *[f"--column={text}" for text in columns], "--out=r.h5")
    found = group(Path("r.h5"), next(STREAM_OF[name] for name in expected if name in STREAM_OF))
    for name, values in expected.items():
        assert found[name] == pytest.approx(values), name
    assert warning in result.err and bool(warning) == bool(result.err)


def test_a_neware_file_that_cannot_be_read_is_named_as_one(cli, shared):
    error = cli("import", shared / "cases/files/23-neware.ndax", "--out=r.h5", code=2).err
    assert "Neware file" in error and "as CSV" in error
