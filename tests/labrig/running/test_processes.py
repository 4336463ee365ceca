"""Real processes against `labrig sim`: signals, kills, the watchdog, and control from outside."""

import json
import os
import re
import signal
import subprocess
from pathlib import Path

import numpy as np
import psutil
import pytest

from benchmarks import harness, kills
from benchmarks.harness import A123, cycling, group, labrig, status_of, truth, wait_for
from labrig.recording.status import read_status
from labrig.settings.cell import load_cell
from tests.support import events, posix_only, web_server

RUN = Path("r.h5")
finds_the_watchdog = pytest.mark.skipif(
    psutil.WINDOWS, reason="looks for the watchdog among the runner's children"
)


def running(*steps):
    protocol = harness.write_protocol(Path("p.toml"), *steps)
    options = ("--rig=rig.toml", "--out", RUN, "--no-dashboard", "--soc=0.5")
    return harness.started(Path("out.txt"), "run", protocol, A123, *options)


def interpreter(command):
    """The process that runs labrig's code. On Windows it is behind two launchers."""
    process = psutil.Process(command.pid)
    for _ in range(2 if psutil.WINDOWS else 0):
        process = max(process.children(), key=psutil.Process.create_time)
    return process


def currents_after(folder, seconds):
    """The truth from now on, once so many simulated seconds have passed."""
    first = len(truth(folder))
    wait_for(lambda: len(truth(folder)) > first + seconds)
    return truth(folder)[first:, 1]


@pytest.fixture
def without_nohup():
    """A runner that inherits an ignored SIGHUP goes on ignoring it."""
    before = signal.signal(signal.SIGHUP, signal.SIG_DFL)
    yield
    signal.signal(signal.SIGHUP, before)


@posix_only
@pytest.mark.usefixtures("without_nohup")
@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM", "SIGHUP"])
def test_a_signal_ends_the_run_safely_however_often_it_comes(tmp_path, name):
    with harness.simulator(tmp_path, "--speed=5"), running(cycling(9000)) as runner:
        harness.wait_for_current(RUN)
        wait_for(lambda: runner.send_signal(getattr(signal, name)) or Path("r.html").exists())
        runner.wait(60)
        assert not currents_after(tmp_path, 2).any()
    assert status_of(RUN) == "aborted" and "the chamber is set to 20 °C" in events(RUN)
    assert sorted(path.name for path in Path().glob("r.*")) == ["r.h5", "r.html", "r.log"]


@posix_only
@pytest.mark.usefixtures("without_nohup")
def test_a_closed_terminal_ends_the_run_safely():
    protocol = harness.write_protocol(Path("p.toml"), cycling(9000))
    ours, theirs = os.openpty()
    options = ("--sim", "--speed=30", "--no-dashboard", "--out", RUN)
    command = [harness.LABRIG, "run", protocol, A123, *options]
    environment = os.environ | {"TERM": "xterm"}
    with subprocess.Popen(command, stdout=theirs, stderr=theirs, env=environment) as runner:
        os.close(theirs)
        shown = b""
        while not re.search(rb"Estimated core[^\n]*W/m", shown):
            shown += os.read(ours, 65536)
        os.close(ours)
        runner.send_signal(signal.SIGHUP)
    assert (runner.returncode, status_of(RUN)) == (130, "aborted")


def test_the_watchdog_makes_the_rig_safe_and_tells_someone(tmp_path):
    with web_server() as (address, received), harness.simulator(tmp_path) as rig:
        rig.write_text(f'{rig.read_text()}\n[notify]\nurls = ["json://{address}"]\n')
        with running(cycling(9000)) as runner:
            harness.wait_for_current(RUN)
            assert "left alone" in labrig("recover", RUN)
            kills.kill(runner.pid, with_helpers=False)
        wait_for(lambda: received)
        assert not currents_after(tmp_path, 1)[1:].any()
    message = json.loads(received[0][1])["message"]
    assert message == "the runner died; the current is off; the chamber is set to 20 °C"
    assert read_status(RUN)["status"] == status_of(RUN) == "recovered"
    assert group(RUN, "electrical")["current"].any()


def test_the_watchdog_kills_a_hung_runner(tmp_path):
    with harness.simulator(tmp_path), running(cycling(9000)) as runner:
        harness.wait_for_current(RUN)
        interpreter(runner).suspend()
        wait_for(lambda: read_status(RUN)["stale"])
        wait_for(lambda: "hung, and was killed; the current is off" in Path("r.log").read_text())
        assert runner.wait(10) != 0


@finds_the_watchdog
@pytest.mark.parametrize(
    "step",
    [
        cycling(9000),
        "discharge, c_rate = 1, duration_s = 900",
        "charge, c_rate = 2, until_voltage_V = 3.34, taper_c_rate = 0.01",
    ],
)
def test_with_the_watchdog_dead_too_the_instrument_stops_by_itself(tmp_path, step):
    with harness.simulator(tmp_path, "--speed=20"), running(step) as runner:
        harness.wait_for_current(RUN)
        kills.kill(runner.pid, with_helpers=True)
        assert not currents_after(tmp_path, 60)[30:].any()


def test_status_pause_resume_and_stop_from_another_terminal(tmp_path, cli):
    with harness.simulator(tmp_path, "--speed=10"), running(cycling(9000)) as runner:
        harness.wait_for_current(RUN)
        assert cli("status", "--json").json["step"]["type"] == "drive_cycle"
        second = ("run", "p.toml", A123, "--rig=rig.toml", "--out=2.h5", "--no-dashboard")
        assert "in use by another" in cli(*second, code=2).err
        assert "paused" in cli("pause").out
        assert not currents_after(tmp_path, 10)[1:].any()
        cli("resume", RUN)
        harness.wait_for_current(RUN)
        assert "aborted" in cli("stop").out
        assert runner.wait(60) == 130
    assert cli("status").out == "No run is going.\n"
    assert "not running" in cli("pause", RUN, code=2).err


@finds_the_watchdog
def test_a_killed_drive_cycle_resumes_from_its_block(tmp_path):
    hold = "equilibrate, temperature_degC = 23, hold_s = 30, drift_K_min = 5"
    with harness.simulator(tmp_path, "--speed=200"):
        with running(hold, cycling(720)) as runner:
            wait_for(
                lambda: read_status(RUN)["step"]["number"] + read_status(RUN)["progress"] > 2.85
            )
            helpers = kills.kill(runner.pid, with_helpers=False)
        wait_for(lambda: kills.gone(helpers))
        assert not currents_after(tmp_path, 100)[1:].any()
        labrig("run", "--resume", RUN, "--no-dashboard")
    assert status_of(RUN) == "completed" and "returning to equilibrium at 23 °C" in events(RUN)
    assert 590 <= np.count_nonzero(truth(tmp_path)[:, 1]) <= 700
    assert not harness.disordered(RUN)


@finds_the_watchdog
def test_a_sweep_killed_at_its_fourth_temperature_resumes_there(tmp_path, cli, run):
    step = "calibration_sweep, temperatures_degC = [23, 26, 29, 32, 35]"
    # Real equilibrium, so that a reading delayed on a busy machine is still the right one.
    step += ", drift_K_min = 0.02, hold_s = 120"
    whole = run(step).rename("whole.h5")
    Path("truth.csv").unlink()
    with harness.simulator(tmp_path, "--speed=600"):
        with running(step) as runner:
            wait_for(lambda: "(4 of 5)" in read_status(RUN)["step"]["detail"])
            helpers = kills.kill(runner.pid, with_helpers=False)
        wait_for(lambda: kills.gone(helpers))
        labrig("run", "--resume", RUN, "--no-dashboard")
    assert group(RUN, "sweep")["setpoint"].tolist() == np.repeat([23, 26, 29, 32, 35], 5).tolist()
    curves = []
    for file in (RUN, whole):
        noise = cli("calibrate", file, A123, "--out=c.toml", "--json").json["residual_K"]
        curves.append(load_cell("c.toml").calibration)
    # The fits may choose different parts of Z, so average the points' own noise away first.
    sweep = group(whole, "sweep")
    means = [sweep[name].reshape(5, 5).mean(axis=1) for name in ("frequency", "real", "imag")]
    resumed, uninterrupted = (
        [curve.temperature(curve.select(*point)) for point in zip(*means, strict=True)]
        for curve in curves
    )
    assert resumed == pytest.approx(uninterrupted, abs=2 * noise)


@pytest.mark.skipif(not hasattr(psutil.Process, "rlimit"), reason="needs Linux's file size limit")
def test_a_disk_that_refuses_every_write_ends_the_run_under_that_cause(tmp_path):
    with harness.simulator(tmp_path, "--speed=10"), running(cycling(9000)) as runner:
        harness.wait_for_current(RUN)
        psutil.Process(runner.pid).rlimit(psutil.RLIMIT_FSIZE, (20_000, 20_000))
        assert runner.wait(60) == 3
        assert not currents_after(tmp_path, 2).any()
    assert "cannot record any more" in read_status(RUN)["message"] and status_of(RUN) == "failed"
    assert group(RUN, "electrical")["current"].any()


@finds_the_watchdog
def test_the_watchdog_recovery_and_resume_cover_three_channels(tmp_path):
    result = kills.three_channels(tmp_path, count=1)
    assert result["problems"] == [] and result["seconds_of_current_beyond_the_step"]["least"] >= -3
    assert "the runner died; the current is off" in Path("0/runs/c/01-p.log").read_text("utf-8")
