"""Faults of the instruments, the PC and our own parts."""

import sqlite3
import time
from pathlib import Path

import numpy as np
import pytest

from benchmarks import faults
from benchmarks.harness import cycling, disordered, group, status_of, truth
from estimators.joint import JointFilter
from labrig.recording import recorder
from labrig.recording.journal import Journal
from labrig.running import abilities
from labrig.running.run import Run
from labrig.viewing import wording
from tests.support import events


@pytest.mark.parametrize(
    ("seed", "channels", "harmless"),
    [*[(seed, 1, False) for seed in (1, 3, 7, 9, 23)], (4, 1, True), (40, 1, True), (10, 3, False)],
)
def test_random_faults(seed, channels, harmless, tmp_path):
    assert faults.one_run(seed, tmp_path, channels, harmless).violations == []


def test_a_silent_chamber_holds_the_current_off_until_it_is_back(run, tmp_path):
    file = run(cycling(96), options=["--fault=chamber-dropped@20+40"])
    currents = truth(tmp_path)[:, 1]
    assert currents[10:25].any() and not currents[33:60].any() and currents[70:].any()
    assert events(file).count("chamber:") == 1 and "the chamber answers again" in events(file)


def test_lost_rows_are_recorded_as_a_gap(run):
    file = run(cycling(96), options=["--fault=full-buffer@10+8"])
    assert np.isnan(group(file, "electrical")["current"]).any() and "gap of" in events(file)


def test_a_fault_in_the_estimator_or_the_terminal_never_stops_the_recording(run, monkeypatch):
    def broken(*_):
        raise ValueError("broken")

    monkeypatch.setattr(JointFilter, "step", broken)
    monkeypatch.setattr(wording, "one_line", broken)
    file = run(cycling(72))
    assert "the estimator is off" in events(file) and group(file, "electrical")["time"][-1] > 72


def test_an_error_of_our_own_stops_the_current_and_closes_the_file(run, monkeypatch, tmp_path):
    attend = Run._attend
    monkeypatch.setattr(Run, "_attend", lambda r: attend(r) or 0 / (r._acquisition.now() < 12))
    file = run(cycling(72), code=3)
    assert status_of(file) == "failed" and "ZeroDivisionError" in Path("r.log").read_text("utf-8")
    assert truth(tmp_path)[8, 1] and group(file, "electrical")["current"][-1] == 0


def test_a_jump_of_the_wall_clock_changes_nothing(run, monkeypatch):
    real, jumps = time.time, iter([86400, -86400] * 100_000)
    monkeypatch.setattr(time, "time", lambda: real() + next(jumps))
    file = run(cycling(72))
    assert not disordered(file) and group(file, "electrical")["time"][-1] < 80


def test_too_little_disk_space_refuses_the_start(run, monkeypatch):
    monkeypatch.setattr(abilities, "free_space", lambda _: 60e6)
    assert not run(cycling(72), code=2).exists()


def test_a_disk_that_fills_stops_the_run_while_the_file_can_be_closed(run, monkeypatch):
    monkeypatch.setattr(recorder, "free_space", lambda _: 1e6)
    file = run(cycling(1e6), code=3)
    assert status_of(file) == "failed" and "disk is nearly full" in events(file)


def test_rows_that_a_full_disk_refused_are_written_from_the_reserve(run, monkeypatch):
    write = Journal.write

    def full(journal, rows, *more):
        if rows and Path("r.h5.reserve").exists():
            raise sqlite3.OperationalError("database or disk is full")
        write(journal, rows, *more)

    monkeypatch.setattr(Journal, "write", full)
    file = run(cycling(1e6), code=3)
    rows = group(file, "electrical")
    assert rows["time"][0] < 2 and np.diff(rows["time"]).max() < 2 and rows["current"][-1] == 0


@pytest.mark.parametrize(
    "switches",
    [
        ["logger=none"],
        ["logger=none", "chamber=none"],
        ["chamber=none", "logger=tc08", "potentiostat=vmp-300p"],
    ],
)
def test_a_rig_runs_whatever_it_can(run, tmp_path, switches):
    file = run(cycling(240), options=[f"--set={switch}" for switch in switches])
    assert group(file, "estimate")["core"][-1] == pytest.approx(truth(tmp_path)[-2, 3], abs=0.5)
    assert group(file, "temperature")["ambient"][-1] == pytest.approx(23, abs=0.2)
