import contextlib
import ctypes
import math
import threading

import pytest

from drivers import (
    CurrentSteps,
    HoldVoltage,
    InstrumentError,
    MeasureImpedance,
    OpenCircuit,
    vendor_library,
)
from drivers.biologic import boards, structs
from drivers.biologic.techniques import translate
from drivers.interfaces import CircuitError
from labrig.checking.trials import try_chain
from tests.support import instrument, simulated_rig

POINT = MeasureImpedance(215, 0.2)


@pytest.mark.parametrize(
    ("struct", "size", "offsets"),
    [
        (structs.DeviceInfos, 44, {"FirmwareVersion": 20, "NbOfConnectedPC": 40}),
        (structs.ChannelInfos, 76, {"FirmwareCode": 12, "Zboard": 36, "MemSize": 48, "State": 56}),
        (structs.CurrentValues, 76, {"Ewe": 12, "I": 40, "ElapsedTime": 52, "OptErr": 68}),
        (structs.DataInfos, 40, {"ProcessIndex": 20, "StartTime": 28, "MuxPad": 36}),
        (structs.EccParam, 76, {"ParamType": 64, "ParamVal": 68, "ParamIndex": 72}),
        (structs.EccParams, 4 + vendor_library.BITS // 8, {"pParams": 4}),
    ],
)
def test_struct_layout(struct, size, offsets):
    assert ctypes.sizeof(struct) == size
    assert {name: getattr(struct, name).offset for name in offsets} == offsets


def test_a_block_has_limits_on_every_step_and_ends_at_open_circuit():
    pulses = CurrentSteps(tuple((float(n), 1.0) for n in range(21)), 2.0, 4.0)
    techniques = translate([OpenCircuit(3), POINT, pulses], 0.5, 0.5)
    assert [t.stem for t in techniques] == ["ocv", "geis", "cplimit", "cplimit", "ocv"]
    geis, first = ({(k, i): v for k, v, i in t.parameters} for t in techniques[1:3])
    assert (geis["Amplitude_Current", 0], geis["Frequency_number", 0]) == (0.1, 1)
    assert (first["Step_number", 0], first["N_Cycles", 0]) == (19, 0)
    labels = ("Current_step", "Test1_Config", "Test1_Value", "Test2_Config", "Test2_Value")
    for step in range(20):
        assert [first[k, step] for k in (*labels, "Exit_Cond")] == [step, 1, 2.0, 5, 4.0, 2]


def test_constant_voltage_is_bounded_by_current_on_both_sides():
    hold = {k: v for k, v, _ in translate([HoldVoltage(3.6, 5, 0.1, 3)], 0.5, 0.5)[1].parameters}
    assert [hold[f"Test{n}_{k}"] for n in (1, 2) for k in ("Config", "Value")] == [97, 0.1, 101, 3]


def test_the_range_is_the_smallest_that_holds_the_peak():
    assert [boards.current_range(peak, 4, 10) for peak in (1e-9, 1e-3, 0.1, 0.11)] == [4, 7, 9, 10]


@pytest.mark.parametrize(
    ("switches", "settings"),
    [
        (["start_race=true", "stale_timebase=true", "old_library=true"], {}),
        (["eis_time=technique", "firmware=library"], {}),
        (["phase_unit=deg", "phase_sign=-1"], {"phase_unit": "deg", "phase_sign": -1}),
        (["amplitude=rms"], {"amplitude": "rms"}),
    ],
)
def test_the_documentations_uncertainties_do_not_change_a_point(switches, settings):
    with instrument("potentiostat", *switches, **settings) as (potentiostat, world, clock):
        potentiostat.connect()
        began = clock.now()
        (point,) = try_chain(potentiostat, [OpenCircuit(3), POINT], clock).points
        assert complex(point.real, point.imag) == pytest.approx(world.cell.impedance(215), abs=2e-5)
        assert point.raw_current == pytest.approx(
            0.0707 if "amplitude" in settings else 0.1, rel=0.02
        )
        assert point.time - began == pytest.approx(3.85, abs=0.1)


def test_a_chain_that_could_outlive_the_pc_by_30_s_is_refused():
    with instrument("potentiostat") as (potentiostat, _, _):
        potentiostat.connect()
        with pytest.raises(ValueError):
            potentiostat.start([CurrentSteps(((1.0, 29.0),), 2, 4)])


def test_ec_labs_firmware_is_named_as_the_cause():
    with instrument("potentiostat", "firmware=ec-lab") as (potentiostat, _, _):
        with pytest.raises(InstrumentError) as refusal:
            potentiostat.connect()
        assert "Close EC-Lab" in refusal.value.remedy


def test_a_call_that_timed_out_while_queued_is_never_made():
    worker, release, made = vendor_library.Worker("test"), threading.Event(), []
    for job in (release.wait, lambda: made.append("start")):
        with pytest.raises(InstrumentError, match="did not answer"):
            worker.run(job, 0.01)
    release.set()
    assert worker.run(lambda: made, 30) == []
    worker.close()


def started(potentiostat, clock, *chain):
    potentiostat.connect()
    potentiostat.start(chain or [CurrentSteps(((1.0, 20.0),), 2.0, 4.0)])
    clock.sleep(1)


def polls(potentiostat, clock, seconds):
    found = []
    for _ in range(round(seconds / 0.25)):
        clock.sleep(0.25)
        found.append(potentiostat.poll())
    return found


@pytest.mark.parametrize("fault", ["blank-status@3+1.5", "false-stop@3+1.5"])
def test_a_wrong_status_neither_ends_a_chain_nor_reloads_the_firmware(fault):
    with instrument("potentiostat", faults=[fault]) as (potentiostat, world, clock):
        started(potentiostat, clock)
        assert all(progress.running for progress in polls(potentiostat, clock, 2.5))
        with contextlib.suppress(InstrumentError):
            potentiostat.connect()
        assert all(progress.running for progress in polls(potentiostat, clock, 5))
        assert world.channel.current == 1


def test_status_that_stays_blank_is_an_error_and_confirms_no_stop():
    with instrument("potentiostat", faults=["blank-status@1+inf"]) as (potentiostat, _, clock):
        started(potentiostat, clock)
        with pytest.raises(InstrumentError, match="all zeros"):
            polls(potentiostat, clock, 8)
        with pytest.raises(InstrumentError, match="does not confirm"):
            potentiostat.stop()


def test_a_chain_that_someone_else_stops_is_over_but_not_at_a_limit():
    with instrument("potentiostat") as (potentiostat, world, clock):
        started(potentiostat, clock)
        potentiostat.poll()
        world.channel.stop()
        last = polls(potentiostat, clock, 3)[-1]
        assert (last.running, last.completed, last.at_limit) == (False, False, None)


def test_firmware_from_another_package_is_replaced():
    with instrument("potentiostat", "firmware=outdated") as (potentiostat, _, clock):
        potentiostat.connect()
        assert try_chain(potentiostat, [POINT], clock).points


@pytest.mark.parametrize(
    ("amplifier", "settings", "amperes"),
    [
        ("none", {}, 0.4),
        ("low-current", {}, 0.4),
        ("unknown", {}, 0.4),
        ("unknown", {"booster_A": 15}, 15),
        ("booster", {}, 100),
    ],
)
def test_only_a_known_booster_raises_the_current(amplifier, settings, amperes):
    with instrument("potentiostat", f"amplifier={amplifier}", **settings) as (made, _, clock):
        identity = made.connect()
        assert made.max_current == amperes
        assert ("booster_A" in identity) == (amplifier == "unknown" and not settings)
        pulse = CurrentSteps(((min(amperes, 10.0), 1.0),), 2.0, 4.0)
        assert try_chain(made, [pulse], clock).completed


@pytest.mark.parametrize(
    ("fault", "segment", "words"),
    [
        ("overflow@2", CurrentSteps(((1.0, 20.0),), 2, 4), "beyond the potentiostat's range"),
        ("open-lead@2", CurrentSteps(((1.0, 20.0),), 2, 4), "fuse"),
        ("open-lead@2", HoldVoltage(3.35, 20, -1, 20), "saturated"),
        ("option-error=2@2", OpenCircuit(20), "Open In"),
    ],
)
def test_a_fault_of_the_circuit_is_named_within_seconds(fault, segment, words):
    with instrument("potentiostat", faults=[fault]) as (potentiostat, _, clock):
        started(potentiostat, clock, segment)
        with pytest.raises(CircuitError) as refusal:
            polls(potentiostat, clock, 4)
        assert words in f"{refusal.value} {refusal.value.remedy}"


def test_a_brief_overflow_is_a_warning_and_spoils_the_point():
    with instrument("potentiostat", faults=["overflow@0.3+0.3"]) as (potentiostat, _, clock):
        potentiostat.connect()
        trial = try_chain(potentiostat, [POINT], clock)
        assert len(trial.warnings) == 1 and math.isnan(trial.points[0].real)


def test_an_option_error_is_reported_once_and_cleared():
    with instrument("potentiostat", faults=["option-error@2+0.3"]) as (potentiostat, _, clock):
        started(potentiostat, clock)
        with pytest.raises(InstrumentError, match="option error 101"):
            polls(potentiostat, clock, 1.25)
        clock.sleep(1)
        potentiostat.poll()
        assert potentiostat.poll().running


@pytest.mark.parametrize("first_row", ["stale", "fresh"])
def test_a_hold_outlasts_the_rise_of_its_current_and_ends_on_its_taper(first_row):
    with instrument("potentiostat", f"first_row={first_row}") as (potentiostat, world, clock):
        started(potentiostat, clock, HoldVoltage(3.35, 25, 2.6, 20))
        assert potentiostat.poll().running and world.channel.current > 2.6
        last = polls(potentiostat, clock, 20)[-1]
        assert not last.completed and last.at_limit.current == pytest.approx(2.6, abs=0.05)


def test_a_pulse_that_trips_at_its_edge_is_the_reading_at_the_limit_and_no_row():
    with instrument("potentiostat") as (potentiostat, _, clock):
        started(potentiostat, clock, CurrentSteps(((1.0, 2.0), (30.0, 2.0)), 2.0, 3.5))
        seen = polls(potentiostat, clock, 3)
        assert seen[-1].played == 2 and seen[-1].at_limit.current == pytest.approx(30, abs=0.01)
        assert max(row.current for progress in seen for row in progress.samples) < 1.1


def test_an_unbroken_step_never_drops_its_current_and_ends_on_the_instrument_alone():
    with instrument("potentiostat") as (potentiostat, world, clock):
        currents = []
        started(potentiostat, clock, CurrentSteps(((-4.6, 5000.0),), 3.0, 4.0, unbroken=True))
        world.on_second = lambda truth: currents.append(truth.current)
        clock.sleep(1200)
        world.catch_up()
        assert 500 < currents.index(0) < 900 and not any(currents[currents.index(0) :])
    step = translate([CurrentSteps(((-5.0, 100.0),), 3.0, 4.0, unbroken=True)], 0.5, 0.5)[1]
    assert step.tests == {(1, 3.0), (5, 4.0), (97, -6.0)}


def test_channels_share_one_link_and_leave_each_other_alone():
    with simulated_rig("potentiostat", cells=3) as (first, rig, clock):
        channels = [first.for_channel(number) for number in (1, 2, 3)]
        for number, channel in enumerate(channels, start=1):
            assert f"channel {number}" in channel.connect()
            channel.start([CurrentSteps(((float(number), 10.0),), 2.0, 4.0)])
        assert first._connection._loaded._session == 1
        channels[1].stop()
        channels[1].close()
        first.connect()
        clock.sleep(2)
        assert [channel.poll().running for channel in channels[::2]] == [True, True]
        assert [channel.current for channel in rig.world.channels] == [1, 0, 3]
        assert 1.4 < channels[2].poll().played <= 2
        channels[2].close()
