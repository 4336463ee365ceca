"""Waiting for thermal equilibrium, and the calibration sweep that is built on it."""

import math
from collections import deque
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from drivers import ImpedanceSample, OpenCircuit
from protocols.bench import Bench, StepFailed, SweepPoint
from protocols.charging import set_soc
from protocols.resting import measure
from protocols.steps import CalibrationSweep, Equilibrate, SetSoc, Settling

USUAL_SECONDS = 2700.0
"""What a plan allows for one equilibration."""

_INTERVAL = 10.0
_UNCALIBRATED_SENSITIVITY = 0.01
"""Relative change of impedance taken as one kelvin before there is a calibration."""

_ZEROING_DRIFT = 0.03
"""K/min. Times a cell's time constant of ten minutes, this leaves 0.3 K."""
_ZEROING_HOLD = 120.0
"""Seconds, which span a few periods of a chamber's ripple."""
_OFFSET = 1.5
"""Kelvin by which sound sensors on a cell and in its air may differ at equilibrium."""
_OFFSET_IF_ALIVE = 4.0
"""The same for a thermocouple that has followed the air. A chamber's own sensor can be far off."""
_FOLLOWED = 2.0
"""Kelvin by which it has then come nearer to the air."""
_LAG_MINUTES = 15.0
"""Times the drift that a rule allows, this is how far the cell may still be from the air."""
_MOVED = 0.5
"""Kelvin."""

Report = Callable[[float, str], None]


class Settled(NamedTuple):
    reached: bool
    temperature: float
    """By the cell's thermocouples, or else the air's, with the chamber's ripple averaged out."""
    disputed: bool = False
    """It is the air's, and the cell's thermocouples say otherwise. Either may be wrong."""


class _Reading(NamedTuple):
    time: float
    value: complex
    """Moves by about one for each kelvin of the cell."""
    ambient: float
    chamber: float


def drift(time: np.ndarray, values: np.ndarray) -> float:
    """K/min over the window, or half that of its later half if more: a turning point is no rest."""

    def slope(first: int) -> float:
        t = time[first:] - time[first:].mean()
        return float(abs(t @ (values[first:] - values[first:].mean())) / (t @ t)) * 60

    return max(slope(0), slope(len(time) // 2) / 2)


def settle(
    rule: Settling,
    setpoint: float | None,
    bench: Bench,
    report: Report,
    amplitude: float | None = None,
) -> Settled:
    """Judged by the cell's thermocouples, or else by impedance. A pause stops the time-out.

    Thermocouples that come to rest away from the air say nothing, and impedance takes over
    until they move.
    """
    if setpoint is not None:
        bench.set_temperature(setpoint)
    bench.settle_estimate()
    start, by_impedance = bench.now() - bench.held, False
    first = disputed = math.nan
    probe = bench.cell.point(amplitude=amplitude)
    window: deque[_Reading] = deque()
    reference: ImpedanceSample | None = None
    while (elapsed := bench.now() - bench.held - start) < rule.timeout_s:
        bench.play([OpenCircuit(min(_INTERVAL, rule.hold_s / 6))])
        cell, ambient, chamber = bench.temperatures()
        first = cell if math.isnan(first) else first
        if by_impedance != (math.isnan(cell) or abs(cell - disputed) < _MOVED):
            by_impedance = not by_impedance
            window.clear()
        value = complex(cell)
        if by_impedance:
            point = measure(bench, probe)
            reference = reference or point
            value = _as_kelvin(bench, point, reference)
        if not math.isnan(abs(value) + (0.0 if setpoint is None else chamber)):
            window.append(_Reading(bench.now(), value, ambient, chamber))
        while len(window) > 4 and window[-1].time - window[1].time >= rule.hold_s:
            window.popleft()
        detail = "waiting"
        if len(window) >= 4:
            time, values, ambients, chambers = (
                np.array(column) for column in zip(*window, strict=True)
            )
            rate = drift(time, values)
            temperature = float(ambients.mean()) if by_impedance else _latest(time, values.real)
            there = setpoint is None or abs(chambers.mean() - setpoint) <= rule.tolerance_K
            if there and rate <= rule.drift_K_min and time[-1] - time[0] >= rule.hold_s:
                measured = cell if by_impedance else temperature
                if not _apart(first, measured, [ambients, chambers], rule):
                    return Settled(True, temperature)
                if by_impedance:
                    bench.warn(
                        f"the cell has settled, but reads {cell:.1f} °C in air at "
                        f"{temperature:.1f} °C; the air's is taken, and no sweep is fitted here. "
                        "Check the thermocouples"
                    )
                    return Settled(True, temperature, disputed=True)
                disputed = temperature
            detail = f"drift {rate:.3f} K/min, {rule.drift_K_min:g} wanted"
        report(min(elapsed / USUAL_SECONDS, 0.95), detail)
    cell, ambient, _ = bench.temperatures()
    return Settled(False, ambient if by_impedance else cell)


def _apart(first: float, cell: float, airs: list[np.ndarray], rule: Settling) -> bool:
    """Whether no sensor of the air bears the cell's reading out. False if either is unknown.

    `first` is the reading with which the wait began. The air may still have been on its way in the
    first half of the window.
    """
    means = [float(air[len(air) // 2 :].mean()) for air in airs]
    known = [air for air in means if not math.isnan(cell - air)]
    air = min(known, key=lambda air: abs(cell - air), default=cell)
    offset = _OFFSET_IF_ALIVE if abs(first - air) - abs(cell - air) > _FOLLOWED else _OFFSET
    return abs(cell - air) > offset + _LAG_MINUTES * rule.drift_K_min


def _latest(time: np.ndarray, values: np.ndarray) -> float:
    """Where a straight line through the window ends."""
    return float(np.polyfit(time - time[-1], values, 1)[1])


def _as_kelvin(bench: Bench, point: ImpedanceSample, reference: ImpedanceSample) -> complex:
    """Something that moves by about one for each kelvin."""
    if not math.isnan(bench.impedance_temperature(reference)):
        return bench.impedance_temperature(point)
    scale = math.hypot(reference.real, reference.imag) * _UNCALIBRATED_SENSITIVITY
    return complex(point.real, point.imag) / (scale or math.nan)


def equilibrate(step: Equilibrate, bench: Bench, report: Report) -> None:
    settled = settle(step, step.temperature_degC, bench, report)
    message = f"no equilibrium within {step.timeout_s:g} s"
    if settled.reached:
        _announce(settled, step, bench)
    elif step.on_timeout == "stop":
        raise StepFailed(
            f'{message}; raise timeout_s or drift_K_min, or set on_timeout = "continue"'
        )
    else:
        bench.warn(f"{message}; going on")


def _announce(settled: Settled, rule: Settling, bench: Bench) -> None:
    """A loose rule lets the core lag its surface, so that is no equilibrium to zero on."""
    strict = rule.drift_K_min <= _ZEROING_DRIFT and rule.hold_s >= _ZEROING_HOLD
    if strict and math.isfinite(settled.temperature):
        bench.at_equilibrium(settled.temperature)


def mildest(step: CalibrationSweep) -> float:
    """The sweep's temperature nearest 25 °C: charge is never moved at its cold end."""
    return min(step.temperatures_degC, key=lambda temperature: abs(temperature - 25))


def sweep(step: CalibrationSweep, bench: Bench, state: Mapping[str, float]) -> None:
    socs: list[float | None] = [*(step.socs or [])] or [None]
    stops = [(soc, temperature) for soc in socs for temperature in step.temperatures_degC]
    for index in range(int(state.get("stop", 0)), len(stops)):
        soc, setpoint = stops[index]

        def report(fraction: float, detail: str, index: int = index) -> None:
            label = f"{stops[index][1]:g} °C ({index + 1} of {len(stops)}): {detail}"
            bench.checkpoint({"stop": index}, (index + fraction) / len(stops), label)

        report(0.0, "starting")
        if soc is not None and not (bench.soc_known and abs(bench.soc - soc) < 0.01):
            settle(Settling(drift_K_min=0.2), mildest(step), bench, report, step.amplitude_App)
            set_soc(SetSoc(soc=soc, c_rate=step.c_rate), bench, report)
        settled = settle(step, setpoint, bench, report, step.amplitude_App)
        if not settled.reached:
            bench.warn(f"{setpoint:g} °C never settled; its points are marked and not fitted")
        points = []
        for frequency in (step.frequencies_Hz or [bench.cell.frequency]) * step.repeats:
            z = measure(bench, bench.cell.point(frequency, step.amplitude_App))
            points.append(
                SweepPoint(
                    time=z.time,
                    setpoint=setpoint,
                    temperature=settled.temperature,
                    soc=bench.soc,
                    frequency=z.frequency,
                    real=z.real,
                    imag=z.imag,
                    settled=settled.reached and not settled.disputed,
                )
            )
        bench.record_sweep(points)
        if settled.reached:
            _announce(settled, step, bench)
