import subprocess
import sys
import tomllib
import warnings
from pathlib import Path

import pandas as pd
import pytest

import labrig
from benchmarks.harness import cycling, wait_for, write_protocol
from tests.support import VERSION_1


def test_the_public_names():
    assert dir(labrig) == [
        "Estimate",
        "Estimator",
        "Fit",
        "InputError",
        "Run",
        "__version__",
        "calibrate",
        "identify",
        "ocv",
        "open_run",
        "start",
    ]


def test_starting_reading_and_steering_a_run():
    protocol = write_protocol(Path("p.toml"), cycling(90_000))
    run = labrig.start(protocol, cell="a123-26650", out="r.h5", sim=True, speed=30)
    try:
        wait_for(lambda: len(labrig.open_run("r.h5").table("impedance")))
        run.pause()
        wait_for(lambda: run.status()["state"] == "paused")
    finally:
        run.stop()
    assert run.wait() == "aborted"
    assert run.table("electrical").attrs["units"]["current"] == "A"
    assert run.table("events")["message"].iloc[-1] == "aborted: stopped at the user's request"
    with pytest.raises(labrig.InputError, match="did you mean electrical"):
        run.table("electric")


def test_a_refused_start_raises_its_cause():
    protocol = write_protocol(Path("p.toml"), "charge, current_A = 99, duration_s = 1")
    with pytest.raises(labrig.InputError, match="99 A is over"):
        labrig.start(protocol, cell="a123-26650", out="r.h5", sim=True)


def test_an_estimator_fed_by_hand_agrees_with_the_live_one(run):
    recorded, estimator = labrig.open_run(run(cycling(420))), labrig.Estimator("a123-26650")
    streams = [
        (estimator.add_impedance, "impedance", ["frequency", "real", "imag"]),
        (estimator.add_electrical, "electrical", ["current", "voltage"]),
        (estimator.add_temperature, "temperature", ["ambient"]),
    ]
    calls = [
        (row, add)
        for add, name, columns in streams
        for row in recorded.table(name)[["time", *columns]].values
    ]
    found = [e for row, add in sorted(calls, key=lambda call: call[0][0]) for e in add(*row)]
    live = recorded.table("estimate").set_index("time")["core"]
    assert found[400].core == pytest.approx(live[found[400].time], abs=1e-3)
    assert found[400].core > found[400].temperature_at(0.7) > found[400].surface


def test_a_summary_is_the_commands(cli):
    run = labrig.open_run(VERSION_1 / "run.h5")
    printed = cli("summary", run.path, "--json").json
    for by in ("step", "cycle"):
        expected = {row["number"]: row["discharge_Wh"] for row in printed[f"{by}s"]}
        assert run.summary(by)["discharge_Wh"].to_dict() == expected and any(expected.values())


def test_ocv_on_a_table_writes_what_the_command_does(cli, shared):
    file = shared / "data" / "lg-m50" / "25degC-0.1C.csv"
    cli("import", file, "--out=slow.h5")
    cli("ocv", "slow.h5", "--cell=lg-m50", "--out=command.toml")
    fit = labrig.ocv(pd.read_csv(file), cell="lg-m50")
    fit.save("python.toml")
    fit.report("fit.html")
    assert Path("python.toml").read_text("utf-8") == Path("command.toml").read_text("utf-8")
    written = tomllib.loads(Path("python.toml").read_text("utf-8"))["electrical"]
    assert fit.values["capacity_Ah"] == written["capacity_Ah"] == pytest.approx(4.94, abs=0.05)
    assert str(fit).split(",")[0] in Path("fit.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("runs", "options", "cause"),
    [
        ([], {}, "no run is given"),
        ([["a.h5", "b.h5"]], {}, "this list is none"),
        (["absent.h5"], {}, "there is no run file"),
        (["absent.h5"], {"soc": 50}, "soc is 50, and must be from 0 to 1"),
        ([pd.DataFrame({"time": [0, 1], "surface": [20, 21]})], {}, "no current and voltage"),
    ],
)
def test_a_fit_names_what_is_wrong_with_its_input(runs, options, cause):
    with pytest.raises(labrig.InputError, match=cause):
        labrig.ocv(*runs, cell="lg-m50", **options)


LAB_SCRIPT = """
import sys
import drivers.oven
import labrig
estimator = labrig.Estimator("a123-26650", ambient=20)
found = [e for t in range(30) for e in estimator.add_electrical(t, 0, 3.3)] + estimator.finish()
run = labrig.open_run(sys.argv[1])
try:
    labrig.ocv(run.table("electrical"), cell="lg-m50")
except labrig.InputError:
    pass
import estimators, protocols
from drivers import oven
print(round(found[-1].core), len(run.summary()) > 0, oven.OWNER, estimators.OWNER, protocols.OWNER)
"""


def test_a_labs_own_packages_and_labrigs_work_side_by_side():
    for name in (
        "drivers/__init__.py",
        "drivers/oven.py",
        "protocols/__init__.py",
        "estimators.py",
    ):
        Path(name).parent.mkdir(exist_ok=True)
        Path(name).write_text("OWNER = 'lab'")
    Path("script.py").write_text(LAB_SCRIPT)
    command = [sys.executable, "script.py", VERSION_1 / "run.h5"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.stdout.split() == ["20", "True", "lab", "lab", "lab"], done.stderr


def test_fits_on_tables_chain_into_the_file_that_the_commands_write(run, cli):
    recorded = labrig.open_run(run(cycling(900)))
    cli("identify", "r.h5", "--cell=a123-26650", "--out=command.toml")
    cli("calibrate", "r.h5", "--cell=command.toml", "--out=command.toml")
    tables = [recorded.table(name) for name in ("electrical", "impedance", "temperature", "soc")]
    with warnings.catch_warnings(action="ignore"):
        fit = labrig.calibrate(recorded, cell=labrig.identify(tables, cell="a123-26650"))
    fit.save("python.toml")
    ours, theirs = (
        tomllib.loads(Path(f"{n}.toml").read_text("utf-8")) for n in ("python", "command")
    )
    for table, key in (("thermal", "conductivity_W_mK"), ("impedance", "valid_range_degC")):
        assert ours[table][key] == pytest.approx(theirs[table][key], rel=1e-3)
    assert ours["thermal"]["conductivity_W_mK"] != 0.4553
    assert labrig.Estimator(fit).finish() == []
