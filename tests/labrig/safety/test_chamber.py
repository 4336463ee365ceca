"""The chamber and the links."""

import math

import pytest

from drivers import ChamberSample
from labrig.safety import Hold, RigGuard
from labrig.settings.rig import Safety
from tests.labrig.safety.desk import Desk, data_sheet


def rig_guard(**safety):
    return RigGuard([data_sheet()], Safety(**safety), 0.0, print)


def followed(air, seconds):
    """A guard that has seen the air of a chamber set to 0 °C, and when it tripped."""
    rig = rig_guard()
    for time in range(0, seconds, 2):
        rig.chamber(ChamberSample(time, 0.0, air(time) + 0.7 * math.sin(time / 7)), 0.0)
        if rig.cause:
            break
    return rig.cause, time


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        ("chamber-fault", "the chamber reports a fault: overheated"),
        ("chamber-stopped", "the chamber has stopped"),
        ("turned-dial=-15", "the chamber's setpoint changed from 23 to -15 °C"),
    ],
)
def test_a_chamber_that_disobeys_stops_the_current_at_once(fault, cause):
    desk = Desk(data_sheet(), f"{fault}@20").run(60, 1)
    assert desk.guard.cause == cause and desk.guard.spreads
    assert desk.currents[19] and not any(desk.currents[20:])


def test_one_odd_reply_is_no_trip():
    rig = rig_guard()
    for time, setpoint in enumerate([20, 0, 20, 0, 20]):
        rig.chamber(ChamberSample(time, setpoint, 20), 20)
    assert not rig.cause and not rig.hold(4)


def test_a_chamber_that_was_never_commanded_may_be_off_or_set_by_hand():
    rig = rig_guard()
    for time in range(1000):
        rig.chamber(ChamberSample(time, 5 + time // 100, 23, running=False), None)
    assert not rig.cause


def test_air_over_the_cell_s_limit_trips_by_either_sensor():
    by_chamber, by_logger = rig_guard(), rig_guard()
    for time in range(20):
        by_chamber.chamber(ChamberSample(time, 54, 50 + 0.3 * time), 54)
        by_logger.ambient(time, 50 + 0.3 * time)
    assert "the chamber's air is at 55.1 °C, over the limit" in by_chamber.cause
    assert "the ambient thermocouple is at 55.1 °C, over the limit" in by_logger.cause


@pytest.mark.parametrize("air", [-20, 5, 45])
def test_a_door_that_is_open_for_20_s_holds_the_current(air):
    desk = Desk(data_sheet(), "open-door@30", air=air).run(200, -1)
    assert not desk.guard.cause and not desk.warnings and all(desk.currents[150:])
    pairs = zip(desk.truths, desk.currents[1:], strict=False)
    assert max(abs(truth.ambient - air) for truth, amperes in pairs if amperes) < 5.1


def test_a_door_that_is_left_open_trips():
    desk = Desk(data_sheet(), "open-door@30+inf", air=5).run(900, -1)
    assert "gets no nearer" in desk.guard.cause and desk.time < 200


@pytest.mark.parametrize(
    ("air", "cause"),
    [
        (lambda time: 25, "gets no nearer"),
        (lambda time: time / 100, "gets no nearer"),
        (lambda time: min(time, 12 + 5 * math.sin(time / 30)), "an hour after it left"),
        (lambda time: max(25 - time / 100, 0), ""),
        (lambda time: max(25 - time / 30, 0) + 20 * (300 < time < 1300) * (1.3 - time / 1e3), ""),
        (lambda time: (time > 100) * max(32 - time * 3.5 / 60, 0), ""),
    ],
    ids=["stalled", "drifting", "swinging", "slow", "door on the way", "slow after the door"],
)
def test_the_air_may_be_far_from_its_setpoint_only_while_it_approaches(air, cause):
    found, _ = followed(air, 4000)
    assert cause in found and bool(found) == bool(cause)


def test_a_silent_instrument_holds_the_current_and_then_trips():
    rig = rig_guard(stale_s=10, give_up_s=30)
    rig.expect(["chamber"], 100.0)
    rig.check(129.0)
    assert not rig.cause and rig.hold(129.0) == Hold("waiting", "no data from the chamber")
    rig.heard("chamber", 129.0)
    assert not rig.hold(139.0) and rig.hold(140.0)
    rig.check(160.0)
    assert "nothing from the chamber for 31 s" in rig.cause


def test_with_no_sensor_the_air_is_the_rig_file_s():
    assert math.isnan(rig_guard().air(0))
    assert RigGuard([data_sheet()], Safety(), 0.0, print, 21.0).air(0) == 21
