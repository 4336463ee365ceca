"""Files that version 1 wrote. They are never regenerated: every release must open them."""

import shutil
from pathlib import Path

import h5py
import numpy as np

import labrig
from benchmarks.harness import disordered, group, status_of
from labrig.settings.rig import load_rig
from tests.support import VERSION_1


def test_the_run_file_opens_whole(cli):
    run = labrig.open_run(shutil.copy(VERSION_1 / "run.h5", "run.h5"))
    with h5py.File(VERSION_1 / "run.h5") as file:
        for stream in set(file) - {"setup", "profiles"}:
            for name, dataset in file[stream].items():
                stored = (dataset.asstr() if dataset.dtype == object else dataset)[:]
                assert len(stored)
                np.testing.assert_array_equal(run.table(stream)[name], stored)
    assert run.status()["status"] == "tripped"
    cli("report", "run.h5")
    cli("export", "run.h5", "--out=run.csv")
    header = Path("run.csv").read_text("utf-8").partition("\n")[0]
    assert header.endswith("Event Level,Event,State of Charge / 1")
    errors = cli("estimate", "run.h5", "--cell", VERSION_1 / "cell.toml", "--json").json["errors"]
    assert errors["core_rmse_K"] < 0.5 and "Version 1" in Path("run.html").read_text("utf-8")
    cli("run", "--resume=run.h5", "--no-dashboard")
    assert run.status()["status"] == "completed"


def test_the_settings_files_open(cli):
    plan = cli("plan", VERSION_1 / "protocol.toml", "--cell", VERSION_1 / "cell.toml", "--json")
    assert len(plan.json["protocols"][0]["steps"]) == 9
    assert list(load_rig(VERSION_1 / "rig.toml").tables) == ["potentiostat", "chamber", "logger"]


def test_the_journal_of_an_unfinished_campaign_is_recovered_and_resumed(cli):
    """Version 1 was killed 51 s into 70 s at 10 A, with a second protocol still to run."""
    shutil.unpack_archive(VERSION_1 / "unfinished.zip")
    first = Path("unfinished/01-warm-up.h5")
    filed = len(group(first, "electrical")["time"])
    cli("recover", "unfinished")
    rows = group(first, "electrical")
    assert len(rows["time"]) > filed + 30 and rows["time"][-1] > 50 and rows["current"][-1] < -9.9
    assert status_of(first) == "recovered" and not list(Path().glob("unfinished/*.h5.*"))
    cli("run", "--resume=unfinished", "--speed=max", "--no-dashboard")
    assert [status_of(run) for run in Path().glob("unfinished/*.h5")] == ["completed"] * 2
    after = group(first, "electrical")
    np.testing.assert_array_equal(after["voltage"][: len(rows["time"])], rows["voltage"])
    assert np.nanmin(after["current"][len(rows["time"]) :]) < -9.9 and not disordered(first)
