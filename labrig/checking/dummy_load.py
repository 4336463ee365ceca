"""Settles, on a known RC load, what the potentiostat's documentation leaves uncertain."""

import cmath
import math
import statistics
from dataclasses import dataclass
from typing import Any

from drivers import (
    Clock,
    CurrentSteps,
    HoldVoltage,
    InstrumentError,
    MeasureImpedance,
    OpenCircuit,
    Potentiostat,
)
from drivers.biologic.techniques import STEPS_PER_TECHNIQUE
from labrig.checking.noise import noise_on_load
from labrig.checking.trials import BUG_REPORT, Trial, rest, try_chain
from labrig.errors import InputError
from labrig.settings.cell import Cell
from labrig.settings.rig import Rig

_AMPLITUDE_APP = 0.1
_PULSE_A = 0.2
_STEP_S = 0.1
_REST_S = 3.5
"""Longer than any impedance point, so that the origin of the point's time is clear."""
_QUIET_FREQUENCY = 2000.0
"""Noise is measured up here, where the load's impedance comes nearest to a cell's."""
_PHASE_UNITS = {"rad": 1.0, "deg": math.pi / 180}
_NEAR_ZERO_VOLTS = (
    "A booster may not work near 0 V, which is where a dummy load lies; if all else is right, "
    "try the channel without its booster."
)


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


def check_dummy_load(
    rig: Rig, potentiostat: Potentiostat, load: Load, clock: Clock, cell: Cell | None = None
) -> dict[str, Any]:
    """`settings` for the rig file, what was `measured` on the way, and `advice` on the amplitude.

    Whether the instrument's amplitude is a peak cannot be seen from here: it reports the number
    that it was sent. The impedance does not depend on it.
    """
    if not 5 <= load.corner <= 5000 or load.parallel < load.series:
        raise InputError("the load must have R2 above R1, and 1 / (2 pi R2 C) from 5 to 5000 Hz")
    if abs(voltage := rest(potentiostat, clock).rows[-1].voltage) > 0.1:
        raise InputError(
            f"there are {voltage:.2f} V on the leads, so this is no dummy load",
            "Disconnect the cell.",
        )
    config = rig.driver_settings("potentiostat")[1]
    try:
        settings, measured = _impedance(potentiostat, load, clock)
        settings["max_chain"] = _longest_chain(potentiostat, config.max_chain, clock)
        pulses = _Pulses(potentiostat, load, clock)
        measured["reload_latency_s"] = pulses.prove_polarity()
        settings["link_s"] = pulses.measure_link(config.link_s)
        pulses.prove_limits()
        pulses.prove_hold()
        noise = noise_on_load(potentiostat, cell, max(load.corner, _QUIET_FREQUENCY), clock)
    except InstrumentError as error:
        raise InstrumentError(str(error), f"{error.remedy} {_NEAR_ZERO_VOLTS}".strip()) from error
    measured |= dict.fromkeys(("charge_count", "limit_trip", "voltage_hold"), "works")
    return {"settings": settings, "measured": measured | noise.figures, "advice": noise.advice}


def _impedance(
    potentiostat: Potentiostat, load: Load, clock: Clock
) -> tuple[dict[str, Any], dict[str, Any]]:
    point = MeasureImpedance(round(load.corner), _AMPLITUDE_APP)
    trials = [try_chain(potentiostat, [OpenCircuit(_REST_S), point], clock) for _ in range(3)]
    if not all(trial.points for trial in trials):
        raise InstrumentError("the channel gives no impedance point", BUG_REPORT)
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
    overhead = statistics.median(
        trial.points[0].time - trial.started - _REST_S - point.duration for trial in trials
    )
    duration = round(min(max(overhead, 0.0), 3.0), 2)
    measured = {
        "modulus_ohm": modulus,
        "expected_modulus_ohm": abs(expected),
        "raw_phase": sample.raw_phase,
    }
    return {"phase_unit": unit, "phase_sign": sign, "eis_duration_s": duration}, measured


def _longest_chain(potentiostat: Potentiostat, wanted: int, clock: Clock) -> int:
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


class _Pulses:
    """Trials with direct current. `current` is within the voltage limits, and twice it beyond."""

    def __init__(self, potentiostat: Potentiostat, load: Load, clock: Clock) -> None:
        self._potentiostat, self._clock = potentiostat, clock
        self._resistance = load.series + load.parallel
        self._current = min(_PULSE_A, 1.0 / self._resistance) / 2
        self._limit = 1.5 * self._current * self._resistance

    def prove_polarity(self) -> float:
        """Returns the time that a block takes to load and start."""
        block = self._play([(self._current, _STEP_S)] * STEPS_PER_TECHNIQUE)
        peak = max(block.rows, key=lambda row: abs(row.current))
        if not block.completed or not 0.7 < peak.voltage / (self._current * self._resistance) < 1.3:
            raise InstrumentError(
                f"{peak.current:.3f} A gave {peak.voltage:.3f} V on {self._resistance:g} ohm",
                "Check the leads and their polarity.",
            )
        return round(block.latency, 3)

    def measure_link(self, assumed: float) -> float:
        """The time between two techniques. On the way, the rows must give the charge asked for."""
        pattern = [(self._current, _STEP_S), (self._current / 2, _STEP_S)]
        overruns = []
        for techniques in (1, 2):
            steps = pattern * (techniques * STEPS_PER_TECHNIQUE // len(pattern))
            trial, asked = self._play(steps), sum(current * held for current, held in steps)
            flowing = [i for i, row in enumerate(trial.rows) if row.current]
            if not flowing or abs(trial.charge / asked - 1) > 0.25:
                raise InstrumentError(
                    f"the recorded rows add up to {trial.charge:.3g} A s, not {asked:.3g}",
                    BUG_REPORT,
                )
            lasted = trial.rows[flowing[-1]].time - trial.rows[flowing[0] - 1].time
            overruns.append(lasted - len(steps) * _STEP_S)
        return round(min(max(assumed + overruns[1] - overruns[0], 0.0), 0.02), 4)

    def prove_limits(self) -> None:
        for current in (self._current, -self._current):
            trial = self._play([(current, 0.5), (2 * current, 2.0)])
            if trial.completed or trial.rows[-1].time - trial.started > 1.5:
                raise InstrumentError(
                    "the instrument's voltage limit did not end the pulse", "Do not connect a cell."
                )

    def prove_hold(self) -> None:
        """A hold must outlast the rise of its current, and end on a current that is too small."""
        voltage = self._current * self._resistance
        for floor, lasts in ((0.5, True), (1.5, False)):
            hold = HoldVoltage(voltage, 2.0, floor * self._current, 2 * self._current)
            if try_chain(self._potentiostat, [hold], self._clock).completed != lasts:
                what = "ends too soon" if lasts else "does not end on its current limit"
                raise InstrumentError(f"a voltage hold {what}", f"Charge no cell. {BUG_REPORT}")

    def _play(self, steps: list[tuple[float, float]]) -> Trial:
        pulses = CurrentSteps(tuple(steps), -self._limit, self._limit)
        return try_chain(self._potentiostat, [pulses], self._clock)
