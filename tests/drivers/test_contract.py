"""What every driver of a kind must do. A new driver joins by adding a line to its list."""

import math

import pytest

from drivers import CurrentSteps, HoldVoltage, InstrumentError, MeasureImpedance, OpenCircuit
from labrig.checking.trials import try_chain
from mock_instruments.faults import CHOICES, LINK_FAULTS
from tests.support import instrument, posix_only

POTENTIOSTATS = [f"potentiostat={name}" for name in CHOICES["potentiostat"]]
CHAMBERS = [f"chamber={name}" for name in CHOICES["chamber"] if name != "none"]
LOGGERS = [f"logger={name}" for name in CHOICES["logger"] if name != "none"]
SERIAL = pytest.param("link=pty", marks=posix_only)


@pytest.mark.parametrize("switch", POTENTIOSTATS)
def test_potentiostat(switch):
    with instrument("potentiostat", switch) as (potentiostat, world, clock):
        assert potentiostat.connect() and potentiostat.max_current >= 30
        pulses = CurrentSteps(((10.0, 2.0), (-4.0, 1.0)), 2.0, 4.0)
        trial = try_chain(potentiostat, [OpenCircuit(1), MeasureImpedance(215, 0.2), pulses], clock)
        times = [row.time for row in trial.rows]
        assert trial.completed and times == sorted(set(times)) and trial.points[0].imag < 0
        charge = sum(
            row.current * (row.time - t) for row, t in zip(trial.rows[1:], times, strict=False)
        )
        assert charge == pytest.approx(16, abs=0.1)
        assert (world.cell.soc - 0.5) * 2.3 * 3600 == pytest.approx(16, abs=0.01)

        held = try_chain(potentiostat, [HoldVoltage(3.35, 2, 0.1, 20)], clock)
        assert max(row.voltage for row in held.rows) == pytest.approx(3.35, abs=0.003)
        assert not try_chain(potentiostat, [CurrentSteps(((20.0, 9),), 2, 3.4)], clock).completed

        for ending in (potentiostat.stop, lambda: clock.sleep(20)):
            potentiostat.start([CurrentSteps(((1.0, 20.0),), 2.0, 4.0)])
            clock.sleep(1)
            potentiostat.connect()
            assert potentiostat.poll().running and world.channel.current == 1
            ending()
            world.catch_up()
            assert world.channel.current == 0


@pytest.mark.parametrize("switch", [*CHAMBERS, SERIAL, "acknowledge=false"])
def test_chamber(switch):
    faults = ["ignored-setpoint@100", "chamber-fault@200"]
    with instrument("chamber", switch, faults=faults) as (chamber, world, clock):
        assert chamber.connect()
        chamber.stop()
        assert not world.air.running and not chamber.read().running
        chamber.set_temperature(-10.5)
        clock.sleep(100)
        state = chamber.read()
        assert (state.setpoint, state.running, state.fault) == (-10.5, True, "")
        assert state.temperature == pytest.approx(world.air.temperature, abs=0.051)
        with pytest.raises(InstrumentError):
            chamber.set_temperature(30)
        clock.sleep(101)
        assert (state := chamber.read()).fault or not state.running


@pytest.mark.parametrize("switch", [*LOGGERS, SERIAL])
def test_logger(switch):
    switches = (switch, "temperature_degC=-5", "thermocouples=surface")
    with instrument("logger", *switches) as (logger, _, clock):
        assert logger.connect() and logger.roles == ("surface", "ambient")
        assert logger.read() == pytest.approx((clock.now(), math.nan, -5, -5), abs=0.1, nan_ok=True)


@pytest.mark.parametrize("fault", LINK_FAULTS)
@pytest.mark.parametrize(
    ("kind", "switch"),
    [
        ("chamber", "chamber=vt4002"),
        ("chamber", "chamber=simserv"),
        ("logger", "logger=34972A"),
        ("logger", "logger=tc08"),
        pytest.param("chamber", "link=pty", marks=posix_only),
        pytest.param("logger", "link=pty", marks=posix_only),
    ],
)
def test_a_bad_reply_is_an_error_and_is_never_taken_for_the_next(kind, switch, fault):
    with instrument(kind, switch, faults=[f"{kind}-{fault}@10+10"]) as (made, world, clock):
        made.connect()
        clock.sleep(11)
        with pytest.raises(InstrumentError):
            made.read()
        with world.lock:
            world.air.running, world.air.setpoint = True, 40.0
            clock.sleep(600)
        made.connect()
        air = made.read()[2 if kind == "chamber" else 3]
        assert air == pytest.approx(40, abs=0.3)
