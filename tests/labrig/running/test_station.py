"""What must outlive a run file: requests, the chamber's command, the estimate, the way out."""

import sqlite3
from pathlib import Path

import numpy as np
import pytest

from benchmarks.harness import A123, group, status_of
from labrig.errors import InputError
from labrig.recording import campaigns, hdf5, recorder
from labrig.recording.journal import Journal
from labrig.recording.status import read_status
from labrig.running import rounds
from labrig.running.orders import Sequel
from tests.labrig.running.lab import OUT, discharge, lab, settle_at
from tests.support import events

FIRST, SECOND = OUT / "01-p1.h5", OUT / "02-p2.h5"


def stopper(addressed):
    """Asks for a stop while the first run's report is being written."""
    return lambda run: campaigns.request(addressed, "stop") if run == FIRST else None


@pytest.mark.parametrize("addressed", [OUT, FIRST])
def test_a_stop_between_two_protocols_is_obeyed(addressed):
    with lab() as rig:
        assert rig.run(settle_at(25), discharge(30), report=stopper(addressed)) == [
            "completed",
            "aborted",
        ]
        assert not rig.truth("current").any() and rig.is_safe() and not SECOND.exists()
        assert rig.titles == ["labrig: p1 completed", "labrig: the campaign aborted"]
        assert campaigns.read_campaign(OUT)["status"] == "aborted"


def test_a_stop_while_a_file_is_being_closed_is_obeyed(monkeypatch):
    close = recorder.Recorder.close
    monkeypatch.setattr(
        recorder.Recorder, "close", lambda own: campaigns.request(OUT, "stop") or close(own)
    )
    with lab() as rig:
        assert rig.run("rest, duration_s = 2", discharge(30)) == ["completed", "aborted"]
        assert not rig.truth("current").any()


@pytest.mark.parametrize("names", ["", "ab"])
def test_a_stop_before_the_first_file_is_obeyed(names):
    with lab(names=names) as rig:
        rig.at(0.5, lambda: campaigns.request(OUT, "stop"))
        rig.run(discharge(30))
        assert {result.outcome.status for result in rig.results} == {"aborted"}
        assert all(rig.coulombs_out(name) < 0.1 for name in rig.cells)


def test_a_pause_between_two_protocols_holds_the_second():
    def pause(run):
        if run == FIRST:
            campaigns.request(FIRST, "pause")

    with lab() as rig:
        rig.at(30, lambda: campaigns.request(OUT, "resume"))
        assert rig.run("rest, duration_s = 2", discharge(10), report=pause) == ["completed"] * 2
        assert not rig.truth("current")[:29].any()
        assert rig.coulombs_out() == pytest.approx(100, abs=1)


def test_a_pause_does_not_count_towards_a_time_out():
    with lab() as rig:
        rig.at(10, lambda: campaigns.request(OUT, "pause"))
        rig.at(75, lambda: campaigns.request(OUT, "resume"))
        assert rig.run([f"{settle_at(23)}, timeout_s = 60", discharge(2)]) == ["completed"]
        assert np.flatnonzero(rig.truth("current"))[0] > 75


@pytest.mark.parametrize("faults", [[], ["full-buffer@31+6"], ["potentiostat-silent@31+inf"]])
def test_a_stopped_step_resumes_without_repeating_any_charge(faults):
    with lab(faults=faults) as rig:
        rig.at(33.3, lambda: campaigns.request(OUT, "stop"))
        assert rig.run(discharge(60)) == ["aborted"]
        rig.world.faults.clear()
        assert rig.resume() == ["completed"]
        # What cannot be known, as rows are lost, is counted as played.
        assert 600 - (30 if faults else 3) < rig.coulombs_out() < 603


def test_a_protocol_that_inherits_its_temperature_still_watches_the_chamber():
    with lab(faults=["turned-dial=-15@70"]) as rig:
        charge = "charge, c_rate = 1, duration_s = 300"
        assert rig.run(settle_at(23), charge) == ["completed", "tripped"]
        current = rig.truth("current")
        assert current[60:70].any() and not current[76:].any() and rig.is_safe()


def test_a_campaign_resumed_between_protocols_returns_to_its_temperature():
    with lab("sensors=ideal", "ripple_K=0", "temperature_degC=22") as rig:
        rig.run(settle_at(22), discharge(5), report=stopper(OUT))
        assert rig.is_safe() and rig.resume() == ["completed"]
        assert rig.setpoints[np.flatnonzero(rig.truth("current"))[0]] == 22
        assert rig.coulombs_out() == pytest.approx(50, abs=1)


def test_a_resumed_campaign_with_only_its_fit_left_still_makes_the_chamber_safe():
    def refuse(_):
        raise InputError("the fit explains nothing")

    with lab() as rig:
        rig.carry_out(rig.orders(settle_at(45), command="characterise"), refuse)
        rig.world.air.setpoint = 45  # As a PC that died would have left it.
        rig.resume(follow_up=lambda _: None)
        assert rig.is_safe() and campaigns.read_campaign(OUT)["status"] == "completed"


def test_a_protocol_that_cannot_start_leaves_the_rig_safe_and_someone_told():
    with lab() as rig:
        assert rig.run(settle_at(45), discharge(5), report=lambda _: SECOND.touch()) == [
            "completed",
            "failed",
        ]
        assert 45 in rig.setpoints and rig.is_safe()
        assert "p2 cannot start" in dict(rig.notified)["labrig: the campaign failed"]


def test_a_file_that_cannot_be_finished_leaves_the_rig_safe_and_someone_told(monkeypatch):
    monkeypatch.setattr(hdf5, "matches", lambda *_: False)
    with lab() as rig:
        assert rig.run(settle_at(45), discharge(5)) == ["failed"]
        assert rig.is_safe() and not rig.truth("current").any()
        told = dict(rig.notified)["labrig: p1 failed"]
        assert "does not read back" in told and "disk space" not in told


def test_an_error_of_our_own_between_runs_leaves_the_rig_safe_and_someone_told(monkeypatch):
    monkeypatch.setattr(rounds.Rounds, "_between_rounds", lambda _: 1 / 0)
    with lab() as rig:
        assert rig.run(settle_at(45), discharge(5)) == ["completed", "failed"]
        assert rig.is_safe() and "labrig: the campaign failed" in rig.titles
    assert "ZeroDivisionError" in (OUT / "01-p1.log").read_text("utf-8")


def test_a_chamber_that_cannot_be_made_safe_is_an_alarm_of_its_own():
    with lab(faults=["ignored-setpoint@20"]) as rig:
        rig.run(settle_at(45))
        assert rig.world.air.setpoint == 45 and "labrig: the rig is NOT safe" in rig.titles


def test_a_file_that_a_viewer_holds_open_does_not_end_the_campaign(monkeypatch):
    finish, said = recorder.finish, []

    def held(run, *more, **named):
        if run == FIRST:
            raise PermissionError(13, "it is being used by another process")
        finish(run, *more, **named)

    monkeypatch.setattr(recorder, "finish", held)
    with lab() as rig:
        assert rig.run(discharge(5), discharge(5), say=said.append) == ["completed"] * 2
        assert rig.coulombs_out() == pytest.approx(100, abs=1)
    assert "open in another program" in said[0] and "disk space" not in said[0]
    assert status_of(FIRST) == "completed" and group(FIRST, "electrical")["current"].min() < -9.9
    assert not list(OUT.glob("*.journal"))


@pytest.mark.parametrize("file_too", [False, True])
def test_a_failed_write_is_filed_under_its_own_cause(monkeypatch, file_too):
    write, broken = Journal.write, []

    def failing(journal, *more):
        if broken:
            raise sqlite3.OperationalError("disk I/O error")
        write(journal, *more)

    with monkeypatch.context() as patch, lab() as rig:
        patch.setattr(Journal, "write", failing)
        patch.setattr(hdf5, "matches", (lambda *_: False) if file_too else hdf5.matches)
        rig.at(20, lambda: broken.append(True))
        assert rig.run("rest, duration_s = 1e6") == ["failed"]
        assert rig.is_safe()
        ended = rig.clock.now()
    status = read_status(FIRST)
    assert status["status"] == "failed" and "disk I/O error" in status["message"]
    assert "died" not in events(FIRST)
    if not file_too:
        assert group(FIRST, "electrical")["time"][-1] > ended - 5


def test_the_estimate_goes_on_from_one_file_into_the_next():
    with lab("thermocouples=none") as rig:
        rig.run(discharge(100, amperes=25), discharge(10, amperes=1))
        core, live = rig.truth("core"), group(SECOND, "estimate")
        began = len(core) - 3 - group(SECOND, "electrical")["time"][-1]
    assert core[int(began)] > 27 and live["time"][0] <= 1
    assert live["core"][0] == pytest.approx(core[int(began)], abs=0.7)
    assert live["core_std"][0] == pytest.approx(group(FIRST, "estimate")["core_std"][-1], rel=0.05)
    assert group(SECOND, "steps")["start"][0] < 3


def test_an_equilibrium_zeroes_an_aged_cell_for_later_files_and_their_replays(cli):
    equilibrium = "equilibrate, temperature_degC = 15, hold_s = 120"
    with lab("ageing=1.5", "temperature_degC=15", "ripple_K=0.1") as rig:
        rig.run(equilibrium, "rest, duration_s = 100, eis_every_s = 10")
        core = rig.truth("core")[-1]
    assert group(FIRST, "zero")["shift"][0] < -3 and "recalibrate" in events(FIRST)
    assert group(SECOND, "estimate")["core"][-1] == pytest.approx(core, abs=0.7)
    cli("estimate", SECOND, A123, "--out=again.csv")
    assert np.loadtxt("again.csv", delimiter=",", skiprows=1)[-1, 1] == pytest.approx(core, abs=0.7)


def test_a_follow_up_adds_protocols_once_and_is_asked_again_after_it_failed():
    asked = []

    def follow_up(finished):
        asked.append([run.name for run in finished.runs])
        if len(asked) == 1:
            raise InputError("the fit explains nothing")
        more = rig.experiments("", [discharge(4)]) if len(finished.runs) == 1 else []
        return Sequel(finished.cell.updated("electrical", {"capacity_Ah": 2.0}), more)

    with lab() as rig:
        orders = rig.orders([settle_at(25), discharge(2)], command="characterise")
        assert rig.carry_out(orders, follow_up) == ["completed", "failed"] and rig.is_safe()
        rig.world.air.temperature = 25
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr("labrig.running.run.Run._has_strayed", lambda _: False)
            assert rig.resume(follow_up=follow_up) == ["completed"]
        assert rig.coulombs_out() == pytest.approx(60, abs=1)
    assert asked == [["01-p1.h5"], ["01-p1.h5"], ["01-p1.h5", "02-p1.h5"]]
    assert b"capacity_Ah = 2.0" in Path("runs/02-p1.h5").read_bytes()
    with pytest.raises(InputError, match="nothing to resume"):
        rig.resume()
