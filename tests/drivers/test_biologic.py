import ctypes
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
from labrig.checking.trials import try_chain
from tests.support import instrument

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
