"""A campaign of two cells whose runner has gone, with some of its files lost or damaged."""

import shutil
from pathlib import Path

import pytest

from benchmarks.harness import group, status_of, wait_for
from labrig.errors import InputError
from labrig.recording import campaigns, recorder
from labrig.recording.ownership import announce, beside
from labrig.viewing.watched import Watched
from tests.labrig.running.lab import OUT, discharge, lab

DEAD = Path("dead")
A, B = DEAD / "a/02-p2.h5", DEAD / "b/02-p2.h5"
RECORD = DEAD / "campaign.json"
BOTH_DONE = {"a": ["completed"] * 2, "b": ["completed"] * 2}


@pytest.fixture
def rig(monkeypatch):
    """DEAD is a copy from the middle of the second of three runs, so it has no owner."""
    update_file = recorder.Recorder._update_file
    frozen, filed = [], set()

    def update_once_frozen(self):
        if frozen and self.run not in filed:
            self._flush()
            update_file(self)
            filed.add(self.run)

    def copy():
        frozen.append(True)
        wait_for(lambda: len(filed) == 2)
        shutil.copytree(OUT, DEAD, ignore=shutil.ignore_patterns("*.lock", "*-shm", "*.reserve"))
        (DEAD / "campaign.lock").touch()
        campaigns.request(OUT, "stop")

    monkeypatch.setattr(recorder, "_FILE_EVERY", 0.0)
    monkeypatch.setattr(recorder.Recorder, "_update_file", update_once_frozen)
    with lab(names="ab") as rig:
        rig.at(30, copy)
        rig.run("rest, duration_s = 2", discharge(40, 2), "rest, duration_s = 2")
        yield rig


def lose_journal(run):
    for file in run.parent.glob(f"{run.name}.journal*"):
        file.unlink()


def cut_short(path, size):
    path.write_bytes(path.read_bytes()[:size])


def test_runs_without_their_journals_are_recovered_from_the_files_and_resumed(cli, rig):
    lose_journal(A)
    beside(B, "journal").unlink()
    wal, times = beside(B, "journal-wal").read_bytes(), group(A, "electrical")["time"].tolist()
    result = cli("recover", DEAD)
    assert result.err.count("is missing") == 2 and "--resume dead`" in result.out
    assert [status_of(A), status_of(B)] == ["recovered"] * 2
    assert times and group(A, "electrical")["time"].tolist() == times
    assert rig.resume(DEAD) == BOTH_DONE
    assert beside(B, "journal.kept-wal").read_bytes() == wal


def test_a_file_beyond_recovery_does_not_hold_up_the_other_cell(cli, rig):
    lose_journal(A)
    cut_short(A, 20_000)
    result = cli("recover", DEAD, code=2)
    assert f"{A} is damaged: it is cut short" in result.err and "--channel b`" in result.out
    assert status_of(B) == "recovered" and A.stat().st_size == 20_000
    runs = cli("status", DEAD, "--json", code=2).json["runs"]
    assert [run["status"] for run in runs] == ["unreadable", "recovered"]
    page = Watched(DEAD).overview()
    assert "cut short" in page["channels"][0]["message"]
    assert page["queue"][1]["endings"] == {"a": "unreadable", "b": "recovered"}
    with pytest.raises(InputError, match="cut short") as refusal:
        rig.resume(DEAD)
    assert "`--channel b`" in refusal.value.remedy
    assert rig.resume(DEAD, ["b"]) == {"b": ["completed"] * 2}


def test_a_damaged_earlier_file_and_a_lost_run_are_each_named(cli, rig):
    cut_short(DEAD / "b/01-p1.h5", 100)
    lose_journal(A)
    A.unlink()
    error = cli("recover", DEAD, code=2).err
    assert "01-p1.h5 is damaged" in error and f"{A} and its journal are missing" in error
    assert status_of(B) == "recovered"
    with pytest.raises(InputError, match="are missing"):
        rig.resume(DEAD)


@pytest.mark.parametrize("fault", ["damaged", "missing"])
def test_the_record_is_rebuilt_from_the_other_files(cli, rig, fault):
    def outline():
        queue = campaigns.read_campaign(DEAD)["queue"]
        return [{key: run[key] for key in run.keys() - {"duration_s"}} for run in queue]

    before = outline()
    if fault == "damaged":
        cut_short(RECORD, 50)
    else:
        RECORD.unlink()
        (DEAD / "campaign.lock").unlink(missing_ok=True)  # Windows leaves none.
    assert outline() == before and status_of(A) == "running"
    result = cli("recover", DEAD)
    assert f"{RECORD} is {fault}" in result.err and result.out.count("is whole") == 2
    assert len(cli("status", DEAD, "--json").json["runs"]) == 2
    (DEAD / "a/01-p1.h5").unlink()
    assert rig.resume(DEAD / "a") == {"a": ["completed"] * 2}
    assert rig.resume(DEAD) == {"b": ["completed"] * 2}
    assert sorted(run.name for run in DEAD.glob("a/*.h5")) == ["02-p2.h5", "03-p3.h5"]


def test_damaged_orders_are_named_and_the_runs_own_queue_is_used(rig, capsys):
    (DEAD / "a/campaign.orders").write_text('{"queue": 1}')
    assert rig.resume(DEAD) == BOTH_DONE
    assert "campaign.orders is damaged" in capsys.readouterr().out


def test_a_live_campaign_with_a_damaged_record_and_a_broken_neighbour_can_be_stopped(cli):
    seen = {}

    def meddle():
        cut_short(OUT / "campaign.json", 50)
        seen["refusal"] = cli("queue", "remove", 2, code=2).err
        seen["status"] = cli("status", "--json", code=2).json
        campaigns.request(OUT / "b", "stop")

    for name in ("broken.h5", "broken.h5.journal"):
        Path(name).write_bytes(b"junk" * 999)
    announce(Path("broken.h5"))
    with lab(names="ab") as rig:
        rig.at(10, meddle)
        assert rig.run(discharge(20), discharge(2)) == {"a": ["completed"] * 2, "b": ["aborted"]}
    assert "campaign.json is damaged" in seen["refusal"]
    assert [run["status"] for run in seen["status"]["runs"]] == ["running"] * 2


def test_a_folder_of_campaigns_is_not_taken_for_one_of_cells(cli):
    with lab() as rig:
        rig.carry_out(rig.orders(discharge(2), out=Path("study/first")))
    Path("study/first/campaign.json").unlink()
    assert "there is no run file in study" in cli("status", "study", code=2).err
    assert cli("status", "study/first", "--json").json["status"] == "completed"
    Path("study/campaign.json").write_text("{")
    assert "campaign.json is damaged" in cli("recover", "study", code=2).err
