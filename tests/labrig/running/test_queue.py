"""Changes to a running campaign's queue, made as another terminal would make them."""

from pathlib import Path

import pytest

from benchmarks.harness import wait_for, write_protocol
from labrig.recording import campaigns
from labrig.recording.ownership import publishing_page
from labrig.viewing.watched import Watched
from tests.labrig.running.lab import OUT, discharge, lab

DONE = ["completed"]


def extra(step, name="extra"):
    return write_protocol(Path(f"{name}.toml"), step)


def test_a_protocol_is_added_and_another_removed_while_the_first_runs(cli):
    seen = {}

    def change():
        cli("queue", "add", extra(discharge(7)))
        cli("queue", "remove", 2, OUT)
        seen["listed"] = cli("queue", "list", "--json").json
        seen["refused"] = cli("queue", "remove", 1, code=2).err

    with lab(names="ab") as rig:
        rig.at(10, change)
        protocols = (discharge(20), discharge(100), "rest, duration_s = 5")
        assert rig.run(*protocols) == {"a": DONE * 3, "b": DONE * 3}
        assert [rig.coulombs_out(name) for name in "ab"] == pytest.approx([270, 270], abs=1)
    listed = [(run["number"], run["name"], run["state"]) for run in seen["listed"]["queue"]]
    assert listed == [(1, "p1", "running"), (2, "p3", "waiting"), (3, "extra", "waiting")]
    assert "already started" in seen["refused"]
    assert sorted(run.name for run in OUT.glob("b/*.h5")) == ["01-p1.h5", "02-p3.h5", "03-extra.h5"]
    assert "not running" in cli("queue", "add", "extra.toml", OUT, code=2).err


def test_a_change_that_plan_would_refuse_leaves_the_queue_as_it_was(cli):
    refusals = []

    def change():
        for step in (discharge(5, amperes=500), discharge(300), "dance"):
            refusals.append(cli("queue", "add", extra(step), code=2).err)
        refusals.append(cli("queue", "remove", 2, code=2).err)
        refusals.append(cli("queue", "remove", 9, code=2).err)
        campaigns.request(OUT, "stop")

    with lab() as rig:
        rig.at(5, change)
        rig.run(discharge(300), "charge, current_A = 2, duration_s = 1500", discharge(300))
    causes = ("current_max_A", "would span", "unknown type", "would span", "no run 9")
    assert all(cause in text for cause, text in zip(causes, refusals, strict=True)), refusals
    assert [run["name"] for run in campaigns.read_campaign(OUT)["queue"]] == ["p1", "p2", "p3"]


def test_a_changed_queue_survives_a_stop_and_the_loss_of_its_files(cli):
    def change():
        cli("queue", "add", extra(discharge(7)))
        cli("queue", "remove", 2)
        Path("extra.toml").unlink()
        campaigns.request(OUT, "stop")

    with lab() as rig:
        rig.at(10, change)
        assert rig.run(discharge(20), discharge(100)) == ["aborted"]
        assert rig.resume() == DONE * 2
        assert rig.coulombs_out() == pytest.approx(270, abs=3)


def test_status_gives_the_place_in_the_campaign_the_time_left_and_the_page(cli):
    seen = {}

    def look():
        wait_for(lambda: cli("status", "--json").json["time_s"] > rig.clock.now() - 20)
        wait_for(lambda: cli("status", "--json").json["time_s"] > 8)
        with publishing_page(OUT, "http://127.0.0.1:1/?token=t"):
            seen["text"], seen["state"] = cli("status").out, cli("status", OUT, "--json").json
        seen["later"] = cli("status").out

    with lab() as rig:
        rig.at(20, look)
        rig.run("rest, duration_s = 5", "rest, duration_s = 30", "rest, duration_s = 60")
        took = rig.clock.now() - 3 - 20
    assert "run 2 of 3" in seen["text"] and "http://127.0.0.1:1/?token=t" in seen["text"]
    assert "token" not in seen["later"]
    assert seen["state"]["campaign"]["time_left_s"] == pytest.approx(took, abs=15)


def test_the_queue_says_how_each_run_ended_for_each_cell(cli):
    with lab(names="ab", faults=["chamber-fault@60"]) as rig:
        rig.at(30, lambda: campaigns.request(OUT / "b", "stop"))
        rig.run(discharge(5), discharge(200, 2), discharge(5))
    queue = Watched(OUT).overview()["queue"]
    assert [(run["state"], run["endings"]) for run in queue] == [
        ("done", {"a": "completed", "b": "completed"}),
        ("done", {"a": "tripped", "b": "aborted"}),
        ("waiting", {}),
    ]
    first, second, _ = cli("queue", "list", OUT).out.splitlines()[1:]
    assert first.endswith("  completed") and second.endswith("  a: tripped, b: aborted")


def test_a_stop_between_two_runs_is_not_the_ending_of_either():
    with lab() as rig:
        rig.run(discharge(5), discharge(5), report=lambda _: campaigns.request(OUT, "stop"))
    campaign = campaigns.read_campaign(OUT)
    assert campaign["status"] == "aborted"
    assert [run["endings"] for run in campaign["queue"]] == [{"": "completed"}, {}]


def test_one_run_file_has_no_queue(cli):
    refusals = []
    with lab() as rig:
        rig.at(5, lambda: refusals.append(cli("queue", "add", extra(discharge(7)), code=2).err))
        assert rig.carry_out(rig.orders(discharge(10), out=Path("r.h5"))) == DONE
    assert "--out is a folder" in refusals[0]


@pytest.mark.parametrize("text", ["", "[]", '{"labrig_campaign": 1, "channels": [{"name": ".."}]}'])
def test_a_damaged_record_costs_neither_the_status_nor_the_resume(cli, text):
    with lab() as rig:
        rig.at(8, lambda: campaigns.request(OUT, "stop"))
        rig.run(discharge(10), discharge(5))
        (OUT / "campaign.json").write_text(text)
        assert cli("status", OUT, "--json").json["status"] == "aborted"
        assert rig.resume() == DONE * 2
        assert rig.coulombs_out() == pytest.approx(150, abs=3)
