"""Files that version 2 wrote. They are never regenerated: every later release must open them."""

import shutil
from pathlib import Path

import h5py
import numpy as np

import labrig
from benchmarks.harness import status_of
from labrig.settings.rig import load_rig
from tests.support import ROOT

VERSION_2 = ROOT / "tests" / "version-2"


def test_the_run_file_opens_whole(cli):
    run = labrig.open_run(shutil.copy(VERSION_2 / "run.h5", "run.h5"))
    with h5py.File(VERSION_2 / "run.h5") as file:
        streams = set(file) - {"setup", "profiles"}
        assert file.attrs["format_version"] == 2
        assert streams >= {"ends", "field", "section", "doubt", "zero", "trust"}
        for stream in streams:
            for name, dataset in file[stream].items():
                stored = (dataset.asstr() if dataset.dtype == object else dataset)[:]
                assert len(stored)
                np.testing.assert_array_equal(run.table(stream)[name], stored)
    assert (run.status()["status"], run.status()["sample"]) == ("tripped", "no. 7")
    cli("report", "run.h5")
    assert "Written by version 2" in Path("run.html").read_text("utf-8")
    cli("export", "run.h5", "--out=run.csv")
    cli("estimate", "run.h5", "--cell", VERSION_2 / "cell.toml", "--out=again.csv")
    again = np.genfromtxt("again.csv", delimiter=",", skip_header=1)
    assert abs(again[-1, 1] - run.table("estimate")["core"].iloc[-1]) < 1.0
    cli("run", "--resume=run.h5", "--no-dashboard")
    assert run.status()["status"] == "completed"


def test_the_campaign_of_two_cells_is_resumed(cli):
    shutil.unpack_archive(VERSION_2 / "campaign.zip")
    assert cli("status", "pair", "--json").json["status"] == "tripped"
    cli("run", "--resume=pair", "--no-dashboard")
    assert [status_of(run) for run in Path().glob("pair/*/*.h5")] == ["completed"] * 4


def test_the_settings_files_open(cli):
    plan = cli("plan", VERSION_2 / "protocol.toml", "--cell", VERSION_2 / "cell.toml", "--json")
    assert len(plan.json["protocols"][0]["steps"]) == 3
    right = load_rig(VERSION_2 / "rig.toml").for_channel("right").tables
    assert (right["potentiostat"]["channel"], right["logger"]["surface"]) == (2, 106)
