import subprocess
import sys
from pathlib import Path

import h5py
import pytest

import labrig
from benchmarks.harness import group, status_of, wait_for
from labrig.recording import hdf5
from labrig.recording.access import reading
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
