"""Settles, on a known RC load, what the potentiostat's documentation leaves uncertain."""

import cmath
import math
import statistics
from dataclasses import dataclass
from typing import Any

from drivers import Clock, CurrentSteps, InstrumentError, MeasureImpedance, OpenCircuit
from drivers.biologic.potentiostat import AMPLITUDE_PER_PP
from labrig.checking.instruments import open_circuit_voltage, try_chain
from labrig.errors import InputError
from labrig.settings.rig import Rig

_AMPLITUDE, _PULSE = 0.1, 0.2
_REST = 3.5
"""Longer than any impedance point, so that the origin of the point's time is clear."""
_PHASE_UNITS = {"rad": 1.0, "deg": math.pi / 180}


@dataclass(frozen=True)
class Load:
    series: float
    parallel: float
    capacitance: float

    @property
    def corner(self) -> float:
        """The frequency at which the capacitor carries half the current."""
        return 1 / (2 * math.pi * self.parallel * self.capacitance)

    def impedance(self, frequency: float) -> complex:
        return self.series + self.parallel / complex(1, frequency / self.corner)


def check_dummy_load(rig: Rig, potentiostat: Any, load: Load, clock: Clock) -> dict[str, Any]:
    """`settings` for the rig file, and what was `measured` on the way."""
    if not 5 <= load.corner <= 5000 or load.parallel < load.series:
        raise InputError("the load must have R2 above R1, and 1 / (2 pi R2 C) from 5 to 5000 Hz")
    if abs(voltage := open_circuit_voltage(potentiostat, clock)) > 0.1:
        raise InputError(
            f"there are {voltage:.2f} V on the leads, so this is no dummy load",
            "Disconnect the cell.",
        )
    config = rig.driver_settings("potentiostat")[1]
    point = MeasureImpedance(round(load.corner), _AMPLITUDE)
    trials = [try_chain(potentiostat, [OpenCircuit(_REST), point], clock) for _ in range(3)]
    if not all(trial.points for trial in trials):
        raise InstrumentError(
            "the channel gives no impedance point", "Send a --trace log with a bug report."
        )
    sample = trials[-1].points[0]
    expected, modulus = load.impedance(sample.frequency), math.hypot(sample.real, sample.imag)
    error, unit, sign = min(
        (abs(sign * scale * sample.raw_phase - cmath.phase(expected)), unit, sign)
        for unit, scale in _PHASE_UNITS.items()
        for sign in (1, -1)
    )
    if not (abs(modulus / abs(expected) - 1) < 0.25 and error < 0.25):
        raise InstrumentError(
            f"the load measures {modulus:.3g} ohm at a raw phase of {sample.raw_phase:.3g}, where "
            f"{abs(expected):.3g} ohm at {math.degrees(cmath.phase(expected)):.0f}° is expected",
            "Check the sense leads, or give the load's values with --load.",
        )
    # The peak that flowed, over the number sent, shows what the instrument takes that number for.
    ratio = sample.raw_current / (_AMPLITUDE * AMPLITUDE_PER_PP[config.amplitude])
    amplitude = min(AMPLITUDE_PER_PP, key=lambda name: abs(ratio * AMPLITUDE_PER_PP[name] - 0.5))
    if abs(2 * ratio * AMPLITUDE_PER_PP[amplitude] - 1) > 0.15:
        raise InstrumentError(
            f"the sine's peak is {ratio:.2f} times the number sent, which fits no convention"
        )
    overhead = statistics.median(
        t.points[0].time - t.rows[0].time - _REST - point.duration for t in trials
    )
    settings = {"phase_unit": unit, "phase_sign": sign, "amplitude": amplitude}
    settings |= {"eis_duration_s": round(min(max(overhead, 0.0), 3.0), 2)}
    measured: dict[str, Any] = {
        "modulus_ohm": modulus,
        "expected_modulus_ohm": abs(expected),
        "raw_phase": sample.raw_phase,
    }
    longest = _longest_chain(potentiostat, config.max_chain, clock)
    measured |= {"reload_latency_s": _pulses(potentiostat, load, clock), "limit_trip": "works"}
    return {"settings": settings | {"max_chain": longest}, "measured": measured}


def _longest_chain(potentiostat: Any, wanted: int, clock: Clock) -> int:
    """In techniques, counting the tail that the driver adds."""
    for length in range(wanted, 4, -1):
        try:
            try_chain(potentiostat, [OpenCircuit(0.02)] * (length - 1), clock)
        except InstrumentError as error:
            if getattr(error, "code", None) != -405:
                raise
        else:
            return length
    return 4


def _pulses(potentiostat: Any, load: Load, clock: Clock) -> float:
    """Proves the sign of the current and both voltage limits. Returns a block's reload time."""
    resistance = load.series + load.parallel
    current = min(_PULSE, 1.0 / resistance)
    edge = current * resistance * 0.75
    block = try_chain(potentiostat, [CurrentSteps(((current / 2, 0.05),) * 20, -edge, edge)], clock)
    peak = max(block.rows, key=lambda row: abs(row.current))
    if not block.completed or not 0.7 < peak.voltage / (current / 2 * resistance) < 1.3:
        raise InstrumentError(
            f"{peak.current:.3f} A gave {peak.voltage:.3f} V on {resistance:g} ohm",
            "Check the leads and their polarity.",
        )
    for sign in (1, -1):
        steps = ((sign * current / 2, 0.5), (sign * current, 2.0))
        trial = try_chain(potentiostat, [CurrentSteps(steps, -edge, edge)], clock)
        if trial.completed or trial.rows[-1].time - trial.rows[0].time > 1.5:
            raise InstrumentError(
                "the instrument's voltage limit did not end the pulse", "Do not connect a cell."
            )
    if abs(open_circuit_voltage(potentiostat, clock)) > edge / 4:
        raise InstrumentError(
            "current still flows after the limit tripped", "Do not connect a cell."
        )
    return round(block.latency, 3)
