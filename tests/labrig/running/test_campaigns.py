import json
from pathlib import Path

import h5py
import numpy as np
import pytest

from benchmarks import harness
from benchmarks.harness import A123, FAST, cycling, group, rms, status_of, truth, write_protocol
from tests.support import web_server

REPLAY_TOLERANCE = 1e-4
"""`estimate --out` writes four decimals."""


def replay_error(cli, run):
    cli("estimate", run, A123, "--out=again.csv")
    again, live = np.loadtxt("again.csv", delimiter=",", skiprows=1), group(run, "estimate")
    return np.abs(np.interp(live["time"], again[:, 0], again[:, 1]) - live["core"]).max()


def test_the_example_drive_cycle(cli, shared, tmp_path):
    protocol, run = shared / "examples" / "drive-cycle.toml", Path("r.h5")
    result = cli("run", protocol, A123, *FAST, "--out", run, "--truth=truth.csv", "--json")
    assert result.json == [{"run": "r.h5", "status": "completed", "message": ""}]
    assert harness.block_periods(run) == pytest.approx([24] * 144, abs=0.25)
    (start, end), live = harness.step_span(run, "drive_cycle"), group(run, "estimate")
    error = live["core"] - np.interp(live["time"], *truth(tmp_path)[:, [0, 3]].T)
    assert rms(error[(live["time"] > start + 1200) & (live["time"] < end)]) < 0.5
    assert replay_error(cli, run) < REPLAY_TOLERANCE


def test_a_run_on_a_separate_simulator_replays_and_notifies_and_keeps_no_secret(cli, tmp_path):
    protocol = write_protocol(tmp_path / "p.toml", cycling(240), top='name = "Friday"')
    with web_server() as (address, received), web_server(lambda _: (500, b"")) as (broken, _):
        with harness.simulator(tmp_path, "--speed=60", "--fault=open-thermocouple=core@0") as rig:
            urls = [f"json://{broken}/SECRET", f"json://user:SECRET@{address}/hook"]
            rig.write_text(
                f"{rig.read_text()}\n[notify]\nurls = {json.dumps(urls)}\nheartbeat_s = 1"
            )
            result = cli("run", protocol, A123, "--rig", rig, "--out=r.h5", "--trace")
    titles = {json.loads(body)["title"] for _, body in received}
    assert titles == {"labrig: fault in Friday", "labrig: heartbeat", "labrig: Friday completed"}
    assert "address 1 did not take" in Path("r.log").read_text("utf-8")
    assert "BL_StartChannel" in Path("labrig-trace.log").read_text("utf-8")
    for file in ("r.h5", "r.log", "r.html", "labrig-trace.log"):
        assert (
            b"user:SECRET" not in Path(file).read_bytes()
            and broken.encode() not in Path(file).read_bytes()
        )
    assert "SECRET" not in result.out + result.err
    assert replay_error(cli, Path("r.h5")) < 0.05


def test_a_tripped_campaign_starts_nothing_further_and_can_be_resumed(cli, tmp_path):
    steps = ["charge, c_rate = 1, duration_s = 36", cycling(96), "rest, duration_s = 5"]
    protocols = [
        write_protocol(tmp_path / f"{n}.toml", s) for n, s in zip("abc", steps, strict=True)
    ]
    cli("run", *protocols, A123, *FAST, "--out=runs", "--fault=chamber-fault@90", code=4)
    assert [status_of(run) for run in sorted(Path("runs").glob("*.h5"))] == ["completed", "tripped"]
    assert group(Path("runs/02-b.h5"), "soc")["soc"][0] == pytest.approx(0.51, abs=1e-3)
    for protocol in protocols:
        protocol.unlink()
    cli("run", "--resume=runs", "--no-dashboard")
    assert [status_of(run) for run in Path("runs").glob("*.h5")] == ["completed"] * 3
    assert "nothing to resume" in cli("run", "--resume=runs", code=2).err


def test_the_file_is_as_the_contract_says_and_is_never_overwritten(run):
    before = (file := run(cycling(48))).read_bytes()
    assert run(cycling(24), code=2).read_bytes() == before
    columns = {
        "electrical": "time current voltage",
        "impedance": "time frequency real imag",
        "temperature": "time core surface ambient",
        "chamber": "time setpoint temperature",
        "estimate": "time core surface mean core_std h",
        "events": "time level message",
    }
    with h5py.File(file) as h5:
        for stream, names in columns.items():
            for name in names.split():
                assert h5[stream][name].ndim == 1 and len(h5[stream][name]) > 0
                assert h5[stream][name].attrs["units"]
        assert h5.attrs["format_version"] == 2 and h5.attrs["start_time"].endswith("+00:00")
        assert "HCP-1005" in h5["setup/instruments"].asstr()[()]
        assert {"rig", "cell", "protocol"} <= set(h5["setup"]) and len(
            h5["profiles/1/current"]
        ) == 600
