import shutil
import subprocess
import sys
from pathlib import Path
from unittest import mock

import h5py
import numpy as np
import pytest

import labrig
from benchmarks.harness import group, status_of, wait_for
from labrig.recording import access, hdf5
from labrig.recording.access import reading, recover
from labrig.recording.journal import Journal
from labrig.recording.ownership import try_lock
from labrig.recording.recorder import Recorder
from labrig.recording.schema import Header

RUN = Path("r.h5")
DIES = """
import os, pathlib
from labrig.recording.recorder import Recorder
from labrig.recording.schema import Header
recorder = Recorder(pathlib.Path("r.h5"), Header("", ""), lambda: {"status": "running"})
for index in range(20_000):
    recorder.add("electrical", (index, 1.0, 3.3))
recorder._closing.set()
recorder._thread.join()
recorder._flush()
os._exit(1)
"""


@pytest.mark.parametrize("left", [None, b"", b"\x89HDF\r\n\x1a\n torn"])
def test_the_journal_restores_the_file_whatever_a_crash_left_of_it(cli, left):
    subprocess.run([sys.executable, "-c", DIES])
    RUN.unlink() if left is None else RUN.write_bytes(left)
    assert "has been recovered" in cli("export", RUN, "--out=r.csv").err
    assert status_of(RUN) == "recovered" and not list(Path().glob("r.h5.*"))
    assert group(RUN, "electrical")["time"].tolist() == list(range(20_000))


def test_a_live_run_is_read_from_its_journal_and_left_alone(cli):
    state = {"status": "running"}
    recorder = Recorder(RUN, Header("", ""), lambda: state)
    recorder.add("electrical", (0.0, 1.0, 3.3))
    wait_for(lambda: len(labrig.open_run(RUN).table("electrical")))
    assert "left alone" in cli("recover", RUN).out
    recorder.add("electrical", (1.0, 2.0, 3.4))
    state["status"] = "completed"
    recorder.close()
    assert group(RUN, "electrical")["current"].tolist() == [1, 2]


def test_a_live_run_whose_journal_is_out_of_sight_is_left_alone(cli):
    recorded(100)
    Path("r.h5.journal").unlink()
    before, lock = RUN.read_bytes(), try_lock(Path("r.h5.lock"))
    assert "is running, and was left alone" in cli("recover", RUN).out
    assert RUN.read_bytes() == before
    lock.release()
    assert cli("status", RUN, "--json").json["status"] == "recovered"
    assert times() == list(range(100))


@pytest.mark.parametrize("with_journal", [True, False])
def test_a_dead_run_that_cannot_be_rewritten_is_still_seen_as_dead(cli, monkeypatch, with_journal):
    _, file = recorded(100)
    if not with_journal:
        Path("r.h5.journal").unlink()
    monkeypatch.setattr(access, "_rebuilding", mock.Mock(side_effect=PermissionError("held open")))
    assert cli("status", RUN, "--json").json["status"] == "recovered"
    assert "r.h5 cannot be recovered: held open" in cli("recover", RUN, code=2).err
    assert RUN.read_bytes() == file


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda file: file[:20_000], "cut short, at 20000 of"),
        (lambda file: file[:5], "is damaged"),
        (lambda file: b"", "it is empty"),
        (lambda file: bytes(len(file)), "begins with zeros"),
        (lambda file: file.replace(b'{"status"', b"????????!"), "is damaged"),
    ],
)
def test_a_damaged_file_with_no_journal_is_named_as_such_and_left_alone(cli, spoil, cause):
    _, file = recorded(1233, "completed")
    Path("r.h5.journal").unlink()
    RUN.write_bytes(spoil(file))
    error = cli("recover", RUN, code=2).err
    assert cause in error and "labrig import" not in error and RUN.read_bytes() == spoil(file)


def test_the_journal_stays_until_the_file_is_verified(monkeypatch):
    recorder = Recorder(RUN, Header("", ""), lambda: {"status": "completed"})
    recorder.add("electrical", (0.0, 1.0, 3.3))
    with monkeypatch.context() as patch:
        patch.setattr(hdf5, "matches", lambda *_: False)
        with pytest.raises(OSError, match="does not read back"):
            recorder.close()
    assert Path("r.h5.journal").exists()
    with reading(RUN) as source:
        assert (source.count("electrical"), source.progress()["status"]) == (1, "completed")


@pytest.mark.parametrize(("version", "cause"), [(None, "not a labrig run"), (3, "Upgrade labrig")])
def test_foreign_and_future_files_are_named_as_such(cli, version, cause):
    with h5py.File(RUN, "w") as file:
        file.attrs.update({"format_version": version} if version else {})
    assert cause in cli("report", RUN, code=2).err


def recorded(rows, status="running", start="2026-01-01"):
    """A journal of so many electrical rows beside RUN, and the file that it would give."""
    Path("r.h5.journal").unlink(missing_ok=True)
    journal = Journal(Path("r.h5.journal"), create=True)
    progress = {"status": status, "time_s": rows, "checkpoint": {"step": rows}}
    journal.write({}, progress, Header(start, ""))
    for first in range(0, rows, 100):
        time = np.arange(first, min(first + 100, rows), dtype=float)
        journal.write({"electrical": np.column_stack([time, -time, time + 3])})
    hdf5.write(RUN, journal, progress, anew=True)
    journal.close()
    return Path("r.h5.journal").read_bytes(), RUN.read_bytes()


def lay_out(journal, file):
    Path("r.h5.journal").write_bytes(journal)
    RUN.write_bytes(file)


def times():
    return group(RUN, "electrical")["time"].tolist()


@pytest.mark.parametrize("status", ["running", "completed"])
def test_an_older_journal_never_cuts_the_file(cli, status):
    (old, _), (_, file) = recorded(169), recorded(1233, status)
    lay_out(old, file)
    assert "older than the file" in cli("recover", RUN).err
    assert times() == list(range(1233)) and Path("r.h5.journal.kept").read_bytes() == old
    with reading(RUN) as source:
        assert source.progress()["checkpoint"] == {"step": 1233}
    assert status_of(RUN) == ("completed" if status == "completed" else "recovered")
    assert (RUN.read_bytes() == file) == (status == "completed")


@pytest.mark.parametrize(
    "spoil",
    [
        lambda journal: b"not a database" * 999,
        lambda journal: journal[: len(journal) // 2],
        lambda journal: journal[:9000] + bytes(9000) + journal[18000:],
        lambda journal: bytes(len(journal)),
    ],
)
def test_a_damaged_journal_does_not_cost_a_readable_file(cli, spoil):
    journal, file = recorded(1233)
    lay_out(spoil(journal), file)
    cli("recover", RUN)
    assert times() == list(range(1233)) and status_of(RUN) == "recovered"
    assert Path("r.h5.journal.kept").read_bytes() == spoil(journal)


def test_a_hole_in_the_journal_is_filled_from_the_file_and_its_end_is_still_used():
    (_, file), (journal, _) = recorded(1000), recorded(3000)
    spot = journal.index(np.array([450.0, -450.0, 453.0]).tobytes()) // 4096 * 4096
    lay_out(journal[:spot] + bytes(4096) + journal[spot + 4096 :], file)
    recover(RUN)
    assert times() == list(range(3000))


def test_garbage_in_the_journal_does_not_replace_sound_rows():
    (_, file), (journal, _) = recorded(1000), recorded(1500)
    lay_out(journal.replace(np.array([450.0, -450.0, 453.0]).tobytes(), b"\xff" * 24), file)
    recover(RUN)
    assert times() == list(range(1500))


def test_a_half_copied_file_is_kept_beside_what_an_older_journal_gives():
    (old, _), (_, file) = recorded(169), recorded(30_000)
    lay_out(old, half := file[: len(file) * 2 // 3])
    recover(RUN)
    assert times()[:169] == list(range(169)) and Path("r.h5.kept").read_bytes() == half


def test_zeros_among_the_files_strings_do_not_hang_recovery():
    journal, file = recorded(500)
    heap = file.index(b"GCOL") + 16
    lay_out(journal, file[:heap] + bytes(512) + file[heap + 512 :])
    subprocess.run([sys.executable, "-m", "labrig", "recover", RUN], timeout=60, check=True)
    assert times() == list(range(500)) and status_of(RUN) == "recovered"


def test_the_journal_of_another_run_is_not_mixed_in():
    (other, _), (_, file) = recorded(2000, start="2025-05-05"), recorded(500, "completed")
    lay_out(other, file)
    recover(RUN)
    assert RUN.read_bytes() == file and Path("r.h5.journal.kept").read_bytes() == other


def test_with_both_unreadable_both_are_left_alone(cli):
    lay_out(b"junk" * 999, b"torn" * 999)
    assert "both were left" in cli("recover", RUN, code=2).err
    assert RUN.read_bytes() == b"torn" * 999 and Path("r.h5.journal").read_bytes() == b"junk" * 999


def test_a_journal_copied_without_its_newest_part_loses_nothing_of_the_file():
    recorder = Recorder(RUN, Header("", ""), lambda: {"status": "running"})
    for index in range(500):
        recorder.add("electrical", (index, 1.0, 3.3))
    wait_for(lambda: len(labrig.open_run(RUN).table("electrical")) == 500)
    Path("copy").mkdir()
    shutil.copy("r.h5.journal", "copy")
    recorder.close()
    shutil.copy(RUN, "copy")
    with reading(Path("copy/r.h5")) as source:
        assert (source.count("electrical"), source.progress()["status"]) == (500, "recovered")
