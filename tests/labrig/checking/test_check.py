import contextlib
import io
import itertools
from pathlib import Path

import pytest
import tomlkit

from labrig.checking.dummy_load import Load, check_dummy_load
from labrig.running.simulation import Simulation, simulate
from labrig.settings.cell import load_cell
from labrig.settings.rig import make_rig
from mock_instruments.faults import CHOICES

UNCERTAIN = ("phase_unit", "phase_sign", "amplitude", "eis_time")


@contextlib.contextmanager
def rig(*switches, faults=(), speed=20.0, **tables):
    simulation = Simulation(speed, faults, ["timeout_s=0.5", *switches])
    with simulate(simulation, load_cell("a123-26650"), 0.5) as simulated:
        for kind, changes in tables.items():
            simulated.settings[kind] |= changes
        Path("rig.toml").write_text(tomlkit.dumps(simulated.settings))
        yield simulated


def test_a_sound_rig_is_read_and_left_as_it_was(cli):
    with rig() as simulated:
        out = cli("check", "--rig=rig.toml").out
        world = simulated.world
        assert (world.cell.soc, world.air.setpoint, world.air.running) == (0.5, 23, False)
    assert out.count(": ok") == 3 and "HCP-1005" in out and "voltage_V 3.29" in out


@pytest.mark.parametrize(
    ("setup", "kind", "words"),
    [
        ({"faults": ["ignored-setpoint@0"]}, "chamber", "remote"),
        ({"faults": ["chamber-fault@0"]}, "chamber", "limiter"),
        ({"faults": ["open-thermocouple=core@0"]}, "logger", "open thermocouple: core"),
        ({"chamber": {"address": 1}}, "chamber", "`baud` and `address`"),
        ({"chamber": {"port": "no-such-port"}}, "chamber", "Check `port`"),
        ({"logger": {"core": 201}}, "logger", "slot"),
        ({"potentiostat": {"channel": 2}}, "potentiostat", "counts from 1"),
    ],
)
def test_each_failure_has_its_cause_and_remedy(cli, setup, kind, words):
    with rig(**setup):
        found = cli("check", "--rig=rig.toml", "--json", code=3).json["instruments"]
    (failed,) = [item for item in found if item["problem"]]
    assert failed["instrument"] == kind and words in failed["problem"] + failed["remedy"]


@pytest.mark.parametrize(("content", "words"), [(None, "is missing"), (b"MZ", "-bit library")])
def test_a_missing_or_unfit_library(cli, content, words):
    if content:
        Path("EClib64.dll").write_bytes(content)
    Path("rig.toml").write_text(
        '[potentiostat]\ndriver="biologic"\naddress="127.0.0.1"\nlibrary="."'
    )
    assert words in cli("check", "--rig=rig.toml", code=3).out


@pytest.mark.parametrize(
    "position", list(itertools.product(*map(CHOICES.get, UNCERTAIN))), ids="/".join
)
def test_the_dummy_load_finds_each_position_of_the_switches(position):
    unit, sign, amplitude, eis_time = position
    duration, latency, cap, odd = (
        (0.44, 0.04, 20, "false") if sign == "1" else (0.75, 0.3, 6, "true")
    )
    switches = [f"{name}={value}" for name, value in zip(UNCERTAIN, position, strict=True)]
    switches += [f"eis_duration_s={duration}", f"latency_s={latency}", f"chain_cap={cap}"]
    switches += [f"{name}={odd}" for name in ("start_race", "stale_timebase", "old_library")]
    wrong = {"amplitude": "rms", "phase_unit": "deg"} if eis_time == "total" else {}
    with rig("load=dummy", *switches, speed=None, potentiostat=wrong) as simulated:
        made = make_rig(simulated.settings, "rig")
        with contextlib.closing(made.make("potentiostat", simulated.clock)) as potentiostat:
            potentiostat.connect()
            result = check_dummy_load(made, potentiostat, Load(0.1, 1, 1e-3), simulated.clock)
    assert result["settings"] == {
        "phase_unit": unit,
        "phase_sign": int(sign),
        "amplitude": amplitude,
        "eis_duration_s": pytest.approx(duration, abs=0.03),
        "max_chain": min(cap, 8),
    }
    assert result["measured"]["reload_latency_s"] == pytest.approx(latency)


def test_the_dummy_load_needs_confirmation_and_refuses_a_cell(cli, monkeypatch):
    monkeypatch.setattr("sys.stdin", io.StringIO("\ny\n"))
    with rig() as simulated:
        assert "not confirmed" in cli("check", "--rig=rig.toml", "--dummy-load", code=2).err
        assert "no dummy load" in cli("check", "--rig=rig.toml", "--dummy-load", code=2).err
        assert simulated.world.cell.soc == 0.5
