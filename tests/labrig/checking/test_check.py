import contextlib
import io
import itertools
from pathlib import Path

import pytest
import tomlkit

from labrig.checking.dummy_load import Load, check_dummy_load
from labrig.checking.instruments import check_rig
from labrig.running.simulation import Simulation, simulate
from labrig.settings.cell import load_cell
from labrig.settings.rig import make_rig
from mock_instruments.cells import DESIGNS
from mock_instruments.faults import CHOICES
from mock_instruments.physics import Cell
from tests.support import simulated_rig

UNCERTAIN = ("phase_unit", "phase_sign", "eis_time")


@contextlib.contextmanager
def rig(*switches, faults=(), speed=20.0, **tables):
    simulation = Simulation(speed, faults, ["timeout_s=0.5", *switches])
    with simulate(simulation, load_cell("a123-26650"), 0.5) as simulated:
        for kind, changes in tables.items():
            simulated.settings[kind] |= changes
        Path("rig.toml").write_text(tomlkit.dumps(simulated.settings))
        yield simulated


def test_a_sound_rig_is_read_and_left_as_it_was(cli):
    with rig("relay_cycles=8999999") as simulated:
        out = cli("check", "--rig=rig.toml").out
        world = simulated.world
        assert (world.cell.soc, world.air.setpoint, world.air.running) == (0.5, 23, False)
    assert out.count(": ok") == 3 and "HCP-1005" in out and "voltage_V 3.29" in out
    assert "relay_cycles 9,000,000" in out and "12 days are left" in out and "less used" in out


@pytest.mark.parametrize("model", ["vt4002", "vt3", "simserv"])
def test_a_stopped_chamber_is_never_started_and_keeps_its_outputs(model, monkeypatch):
    with simulated_rig("chamber", f"chamber={model}") as (_, simulated, clock):
        before = dict(simulated.chamber.values), set(simulated.chamber.outputs)
        started = []
        switch = simulated.chamber._switch
        monkeypatch.setattr(
            simulated.chamber, "_switch", lambda on: (started.append(on), switch(on))
        )
        findings = check_rig(make_rig(simulated.settings, "rig"), clock)
        assert "obeys remote commands" in findings[1].notes and not any(started)
        assert (simulated.chamber.values, simulated.chamber.outputs) == before


def test_every_channel_and_thermocouple_is_read():
    cell = load_cell("a123-26650")
    channels = {"a": (cell, 0.5), "b": (load_cell("lg-m50"), 0.5)}
    with simulate(Simulation(None, [], ["thermocouples=ends"]), cell, 0.5, channels) as simulated:
        a, b, _, logger = check_rig(make_rig(simulated.settings, "rig"), simulated.clock)
    assert (a.channel, b.channel) == ("a", "b")
    assert a.readings["voltage_V"] < 3.4 < b.readings["voltage_V"]
    assert logger.readings["b.top_degC"] == pytest.approx(23, abs=1)


@pytest.mark.parametrize(("factor", "raised"), [(0.5, False), (6, True)])
def test_a_points_noise_is_given_in_kelvin_and_the_advised_amplitude_mends_it(factor, raised):
    cell = load_cell("a123-26650")
    with rig(f"eis_noise={factor}", speed=None) as simulated:
        made, clock = make_rig(simulated.settings, "rig"), simulated.clock
        first = check_rig(made, clock, cell)[0].readings
        second = check_rig(made, clock, cell, first["advised_amplitude_App"])[0].readings
        true_ohm = simulated.world.cell.design.spectrum.noise * factor
    cold, warm = (Cell(DESIGNS["a123-26650"], 0.5, t).impedance(215) for t in (22.5, 23.5))
    per_kelvin = abs(getattr(cold - warm, cell.calibration.feature.removeprefix("minus_")))
    assert first["noise_K"] == pytest.approx(true_ohm / per_kelvin, rel=0.45)
    assert (first["advised_amplitude_App"] > 0.2) == raised and second["noise_K"] < 0.25


def test_no_sine_is_passed_through_a_cell_that_is_not_the_one_named(cli):
    with rig("cell=lg-m50", "soc=0.95"):
        found = cli("check", "--rig=rig.toml", "--cell=a123-26650", "--json", code=3).json
    assert "no current has flowed" in found["instruments"][0]["problem"]


@pytest.mark.parametrize(
    ("setup", "kind", "words"),
    [
        ({"faults": ["ignored-setpoint@0"]}, "chamber", "remote"),
        ({"faults": ["chamber-fault@0"]}, "chamber", "limiter"),
        ({"faults": ["open-thermocouple=core@0"]}, "logger", "open thermocouple: core"),
        ({"chamber": {"address": 1}}, "chamber", "`baud` and `address`"),
        ({"chamber": {"port": "no-such-port"}}, "chamber", "Check `port`"),
        ({"logger": {"core": 401}}, "logger", "slot"),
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
    unit, sign, eis_time = position
    duration, latency, cap, odd = (
        (0.44, 0.04, 20, "false") if sign == "1" else (0.75, 0.3, 6, "true")
    )
    switches = [f"{name}={value}" for name, value in zip(UNCERTAIN, position, strict=True)]
    switches += [f"eis_duration_s={duration}", f"latency_s={latency}", f"chain_cap={cap}"]
    link = 0.003 if unit == "rad" else 0.011
    switches += [f"link_s={link}", f"first_row={'fresh' if odd == 'true' else 'stale'}"]
    quirks = ("start_race", "stale_timebase", "old_library", "closing_row", "flaky_status")
    switches += [f"{name}={odd}" for name in quirks]
    wrong = {"amplitude": "rms", "phase_unit": "deg"} if eis_time == "total" else {}
    with rig("load=dummy", *switches, speed=None, potentiostat=wrong) as simulated:
        made = make_rig(simulated.settings, "rig")
        with contextlib.closing(made.make("potentiostat", simulated.clock)) as potentiostat:
            potentiostat.connect()
            result = check_dummy_load(made, potentiostat, Load(0.1, 1, 1e-3), simulated.clock)
    assert result["settings"] == {
        "phase_unit": unit,
        "phase_sign": int(sign),
        "eis_duration_s": pytest.approx(duration, abs=0.03),
        "max_chain": min(cap, 8),
        "link_s": pytest.approx(link, abs=2e-4),
    }
    assert result["measured"]["reload_latency_s"] == pytest.approx(latency)


def test_the_dummy_load_needs_confirmation_and_refuses_a_cell(cli, monkeypatch):
    monkeypatch.setattr("sys.stdin", io.StringIO("\ny\n"))
    with rig() as simulated:
        assert "not confirmed" in cli("check", "--rig=rig.toml", "--dummy-load", code=2).err
        assert "no dummy load" in cli("check", "--rig=rig.toml", "--dummy-load", code=2).err
        assert simulated.world.cell.soc == 0.5
