"""Several cells in one chamber."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from benchmarks import harness
from benchmarks.harness import FAST, cycling, group, status_of, write_protocol
from labrig.errors import InputError
from labrig.recording import campaigns
from labrig.running.orders import Start
from labrig.settings.rig import make_rig
from tests.labrig.running.lab import OUT, discharge, lab, settle_at

DONE = ["completed"]


def test_each_cell_has_its_own_files_charge_and_thermocouples(cli):
    write_protocol(Path("p.toml"), "discharge, c_rate = 1, duration_s = 36")
    cells = ("--channel=lfp=a123-26650", "--channel=m50=lg-m50", "--soc=0.8", "--soc=lfp=0.4")
    more = ("--sample=m50=no. 7", "--fault=internal-heating=3@0:lfp", "--set=sensors=ideal")
    results = cli("run", "p.toml", *cells, *FAST, *more, "--out=runs", "--truth=t.csv", "--json")
    assert {each["channel"]: each["status"] for each in results.json} == dict.fromkeys(
        ("lfp", "m50"), "completed"
    )
    statuses = cli("status", "runs", "--json").json["runs"]
    assert [status["soc"] for status in statuses] == pytest.approx([0.39, 0.79], abs=1e-3)
    assert [status["sample"] for status in statuses] == ["", "no. 7"]
    for name, amperes in (("lfp", 2.3), ("m50", 5.0)):
        run, true = OUT / name / "01-p.h5", np.loadtxt(f"t-{name}.csv", delimiter=",", skiprows=1)
        assert true[:, 1].min() == pytest.approx(-amperes, abs=0.01)
        assert group(run, "electrical")["current"].min() == pytest.approx(-amperes, abs=0.02)
        assert group(run, "temperature")["core"][-1] == pytest.approx(true[-1, 3], abs=0.1)
        assert run.with_suffix(".html").exists()


def test_the_chamber_waits_for_the_slowest_cell():
    with lab(names="ab") as rig:
        down = "discharge, current_A = 10, until_soc = 0.48"
        orders = rig.orders([settle_at(23), down, settle_at(30)])
        fuller = replace(orders.cells[1], start=Start(0.56, True), planned_soc=0.56)
        assert rig.carry_out(replace(orders, cells=[orders.cells[0], fuller])) == {
            "a": DONE,
            "b": DONE,
        }
        last = {name: np.flatnonzero(rig.truth("current", name))[-1] for name in "ab"}
        assert last["b"] > last["a"] + 40
        assert last["b"] <= rig.setpoints.index(30) <= last["b"] + 6


def test_cells_that_want_different_temperatures_are_served_in_turn():
    with lab(names="ab") as rig:
        orders = rig.orders([settle_at(24), discharge(10), settle_at(26)])
        own = rig.experiments("b", [[settle_at(30), discharge(10), settle_at(26)]])
        rig.carry_out(
            replace(orders, cells=[orders.cells[0], replace(orders.cells[1], experiments=own)])
        )
        for name, wanted in (("a", 24), ("b", 30)):
            seconds = np.flatnonzero(rig.truth("current", name))
            assert len(seconds) == 10 and {rig.setpoints[s] for s in seconds} == {wanted}


def test_a_simulation_of_several_cells_repeats_exactly():
    recorded = []
    for out in (Path("one"), Path("two")):
        with lab(names="abc") as rig:
            rig.carry_out(rig.orders(cycling(48), out=out))
        runs = [out / name / "01-p1.h5" for name in "abc"]
        recorded.append([group(run, s) for run in runs for s in ("electrical", "temperature")])
        assert all(harness.block_periods(run) == pytest.approx(24, abs=0.1) for run in runs)
    np.testing.assert_equal(*recorded)


def test_a_fault_of_one_cell_stops_it_alone_and_it_catches_up_on_resuming():
    protocols = ([settle_at(23), discharge(200, amperes=2)], discharge(10, amperes=2))
    with lab(names="abc", faults=["open-lead@60+140:b"]) as rig:
        rig.settings["safety"] = {"give_up_s": 30}
        assert rig.run(*protocols) == {"a": DONE * 2, "b": ["failed"], "c": DONE * 2}
        assert rig.is_safe() and 20 not in rig.setpoints[:230]
        assert "labrig: p1 failed on b" in rig.titles
        for name in "ac":
            rows = group(OUT / name / "01-p1.h5", "electrical")
            assert rig.coulombs_out(name) == pytest.approx(420, abs=1)
            assert np.isfinite(rows["current"]).all() and np.diff(rows["time"]).max() < 2
        assert campaigns.read_campaign(OUT)["status"] == "failed"
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr("labrig.running.run.Run._has_strayed", lambda _: False)
            assert rig.resume() == {"b": DONE * 2}
        assert rig.coulombs_out("a") == pytest.approx(420, abs=1)
    assert [status_of(run) for run in OUT.glob("*/*.h5")] == DONE * 6
    assert campaigns.read_campaign(OUT)["status"] == "completed"


@pytest.mark.parametrize("fault", ["internal-heating=40@10:b", "chamber-fault@20"])
def test_a_hot_cell_or_a_shared_cause_stops_them_all(fault):
    with lab(names="abc", faults=[fault]) as rig:
        assert rig.run(discharge(600, amperes=2)) == {name: ["tripped"] for name in "abc"}
        a, b, c = (np.flatnonzero(rig.truth("current", name))[-1] for name in "abc")
        tripped = group(OUT / "b" / "01-p1.h5", "events")["time"][-1]
        assert max(a, b, c) <= tripped + 1 < 70 and rig.is_safe()


def test_a_cell_that_overheats_after_its_own_end_still_stops_the_others():
    with lab(names="ab", faults=["internal-heating=40@30:b"]) as rig:
        rig.at(10, lambda: campaigns.request(OUT / "b", "stop"))
        assert rig.run(discharge(600, amperes=2)) == {"a": ["tripped"], "b": ["aborted"]}
        assert not rig.truth("current", "b")[12:].any()
        assert rig.truth("current", "a")[25] and not rig.truth("current", "a")[90:].any()


def test_a_warm_cell_that_has_ended_raises_no_false_alarm():
    with lab("thermocouples=none", "temperature_degC=42", names="ab") as rig:
        rig.at(100, lambda: campaigns.request(OUT / "b", "stop"))
        protocols = ([discharge(120, amperes=20), "rest, duration_s = 400"], discharge(5))
        assert rig.run(*protocols) == {"a": DONE * 2, "b": ["aborted"]}


def test_a_cell_that_waited_for_another_to_catch_up_starts_with_a_sound_estimate():
    def stop_after_a(run):
        if run.parent.name == "a":
            campaigns.request(OUT, "stop")

    with lab("thermocouples=none", names="ab") as rig:
        rig.at(15, lambda: campaigns.request(OUT / "b", "stop"))
        rig.run("rest, duration_s = 90", discharge(30), report=stop_after_a)
        assert rig.resume() == {"b": DONE * 2, "a": DONE}
        starts = [np.flatnonzero(rig.truth("current", name) < -9)[0] for name in "ab"]
        core = rig.truth("core", "a")[-4]
    assert starts[0] > 150 and abs(starts[0] - starts[1]) < 30
    assert group(OUT / "a" / "02-p2.h5", "estimate")["core"][-1] == pytest.approx(core, abs=1)


def test_one_cell_can_go_on_out_of_a_pause_of_all():
    with lab(names="ab") as rig:
        rig.at(8, lambda: campaigns.request(OUT, "pause"))
        rig.at(15, lambda: campaigns.request(OUT / "a", "resume"))
        rig.at(25, lambda: campaigns.request(OUT, "resume"))
        assert rig.run(discharge(20)) == {"a": DONE, "b": DONE}
        a, b = (rig.truth("current", name) for name in "ab")
        assert not a[10:14].any() and a[18:24].all() and not b[10:24].any()
        assert [rig.coulombs_out(name) for name in "ab"] == pytest.approx([200, 200], abs=3)


def test_only_the_named_cells_are_resumed():
    with lab(names="ab") as rig:
        rig.at(10, lambda: campaigns.request(OUT, "stop"))
        rig.run(discharge(20))
        stopped_at = rig.coulombs_out("b")
        assert rig.resume(channels=["a"]) == {"a": DONE}
        assert rig.coulombs_out("b") == stopped_at
        assert campaigns.read_campaign(OUT)["status"] == "aborted"
        (OUT / "campaign.json").unlink()
        assert rig.resume(OUT / "b") == {"b": DONE}
        assert [rig.coulombs_out(name) for name in "ab"] == pytest.approx([200, 200], abs=3)


def test_a_temperature_that_one_cell_cannot_take_is_refused(cli):
    write_protocol(Path("p.toml"), settle_at(57))
    cells = ("--channel=a=lg-m50", "--channel=b=a123-26650")
    assert "b: p.toml, step 1" in cli("run", "p.toml", *cells, *FAST, "--out=runs", code=2).err


RIG = {
    "potentiostat": {"driver": "biologic", "address": "127.0.0.1"},
    "logger": {"driver": "pico-tc08", "ambient": 1},
    "channels": {"a": {"channel": 1, "surface": 2}},
}


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"b": {"channel": 1}}, "channels.a and channels.b both use potentiostat channel 1"),
        ({"b": {"channel": 2, "top": 2}}, "channels.a.surface and channels.b.top both use"),
        ({"b": {"channel": 2, "core": 1}}, "logger.ambient and channels.b.core both use"),
        ({"A": {"channel": 2}}, "both use the folder a"),
        ({"aux": {"channel": 2}}, "cannot name a channel"),
        ({"b": {"surface": 3}}, "channels.b.channel: this key is missing"),
        ({"b": {"channel": 2, "surfce": 3}}, "did you mean surface"),
    ],
)
def test_a_rig_file_that_crosses_its_wires_is_refused(change, cause):
    with pytest.raises(InputError, match=cause):
        make_rig(RIG | {"channels": RIG["channels"] | change}, "rig.toml")
