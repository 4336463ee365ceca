"""How much one impedance point scatters, in kelvin, and what amplitude would do better."""

import math
import statistics
from dataclasses import dataclass
from itertools import pairwise

from drivers import Clock, InstrumentError, MeasureImpedance, Potentiostat
from estimators.impedance import feature_of
from labrig.checking.trials import BUG_REPORT, try_chain
from labrig.settings.cell import Cell, load_cell

USUAL_AMPLITUDE = 0.2
"""Amperes from peak to peak, as in a step that names none."""
REFERENCE_CELL = "a123-26650"
"""Lends its calibration where there is none."""
_POINTS = 24
"""Enough to know a standard deviation within about a fifth."""
_GOOD_ENOUGH_K = 0.2
_AIM_K = 0.15
_LINEAR_RESPONSE_V = 0.02
"""From peak to peak. Beyond it a cell's impedance starts to depend on the amplitude."""
_REFERENCE_MODULUS_OHM = 0.01
"""Of the reference cell at 215 Hz and room temperature."""
_ROOM_DEGC = 23.0


@dataclass(frozen=True)
class Noise:
    amplitude: float
    ohm: float
    kelvin: float
    advised_amplitude: float
    advice: str

    @property
    def figures(self) -> dict[str, float]:
        return {
            "amplitude_App": self.amplitude,
            "noise_uohm": 1e6 * self.ohm,
            "noise_K": self.kelvin,
            "advised_amplitude_App": self.advised_amplitude,
        }


def noise_on_cell(potentiostat: Potentiostat, cell: Cell, amplitude: float, clock: Clock) -> Noise:
    largest = _largest_amplitude(potentiostat, cell)
    amplitude = min(amplitude, largest)
    points = _measure(potentiostat, MeasureImpedance(cell.ratings.frequency, amplitude), clock)
    mean = sum(points) / len(points)
    if model := cell.calibration:
        values = [feature_of(model.feature, z.real, z.imag) for z in points]
        temperature, (low, high) = model.read(statistics.fmean(values)), model.span
        temperature = _ROOM_DEGC if math.isnan(temperature) else min(max(temperature, low), high)
        ohm, per_kelvin, basis = _scatter(values), _sensitivity(cell, temperature), ""
    else:
        ohm = _scatter([z.imag for z in points])
        per_kelvin = _sensitivity(load_cell(REFERENCE_CELL)) * abs(mean) / _REFERENCE_MODULUS_OHM
        basis = "The cell has no calibration, so the kelvins are a typical cell's. "
    largest = min(largest, _LINEAR_RESPONSE_V / abs(mean))
    return _judge(amplitude, ohm, ohm / per_kelvin, largest, basis)


def noise_on_load(
    potentiostat: Potentiostat, cell: Cell | None, frequency: float, clock: Clock
) -> Noise:
    """What a dummy load's scatter would mean on `cell`.

    The load is far above any cell's impedance, so the noise of the current counts for more on it.
    """
    if cell is None or cell.calibration is None:
        cell = load_cell(REFERENCE_CELL)
    points = _measure(potentiostat, MeasureImpedance(frequency, USUAL_AMPLITUDE), clock)
    ohm = max(_scatter([z.real for z in points]), _scatter([z.imag for z in points]))
    largest = min(
        _largest_amplitude(potentiostat, cell), _LINEAR_RESPONSE_V / _REFERENCE_MODULUS_OHM
    )
    basis = (
        f"The kelvins are for the cell {cell.settings.name!r}, and likely too high: "
        "`labrig check --cell` measures them on the cell itself. "
    )
    return _judge(USUAL_AMPLITUDE, ohm, ohm / _sensitivity(cell), largest, basis)


def _measure(potentiostat: Potentiostat, point: MeasureImpedance, clock: Clock) -> list[complex]:
    found = [p for _ in range(_POINTS) for p in try_chain(potentiostat, [point], clock).points]
    points = [complex(p.real, p.imag) for p in found if math.isfinite(p.real + p.imag)]
    if len(points) < _POINTS / 2:
        raise InstrumentError(
            f"only {len(points)} of {_POINTS} impedance points are numbers",
            f"Check the leads. {BUG_REPORT}",
        )
    return points


def _scatter(values: list[float]) -> float:
    """From differences between neighbours, which a slow drift does not enlarge."""
    return math.sqrt(statistics.fmean((b - a) ** 2 for a, b in pairwise(values)) / 2)


def _sensitivity(cell: Cell, temperature: float = _ROOM_DEGC) -> float:
    """Ohm per kelvin."""
    assert cell.calibration
    return abs(cell.calibration.sensitivity(temperature))


def _largest_amplitude(potentiostat: Potentiostat, cell: Cell) -> float:
    """The sine's peak stays within half of what cell and instrument allow."""
    ratings = cell.ratings
    limits = (ratings.continuous_limit(charging) for charging in (True, False))
    return min(*limits, potentiostat.max_current)


def _judge(amplitude: float, ohm: float, kelvin: float, largest: float, basis: str) -> Noise:
    """The noise is the instrument's, so it falls in proportion as the amplitude rises."""
    if amplitude > largest:
        advised = largest
    elif kelvin <= _GOOD_ENOUGH_K:
        advised = amplitude
    else:
        advised = min(amplitude * kelvin / _AIM_K, largest)
    advised = float(f"{advised:.2g}")
    expected = kelvin * amplitude / advised
    if math.isclose(advised, amplitude, rel_tol=0.05):
        advice = f"Keep amplitude_App = {amplitude:g}."
    else:
        advice = f"Give the steps amplitude_App = {advised:g}, for about {expected:.2g} K."
    if expected > 1.5 * _GOOD_ENOUGH_K:
        advice += " No more is advisable, so shorten and twist the leads, or lower `bandwidth`."
    return Noise(amplitude, ohm, kelvin, advised, basis + advice)
