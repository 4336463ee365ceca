"""What one impedance point says of the cell's temperature, and how far to trust it.

The feature is a curve of temperature, shifted in kelvin by the state of charge. `read`, `expected`
and `doubt` are that whole model. `predict` and `temperature` are the bare parabola of Richardson
and Howey, 1 / (feature + offset) = a1 + a2 T + a3 T², which their filters use.
"""

import math
import statistics
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, NamedTuple

from estimators.curve import Curve, DecayCurve, Parabola, continued
from estimators.estimate import KELVIN
from estimators.heat import lookup

Feature = Literal["real", "minus_imag"]
Table = tuple[tuple[float, ...], ...]
"""Rows in ascending order of their first number."""
Pairs = tuple[tuple[float, float], ...]

LABELS: dict[Feature, str] = {"real": "Re Z", "minus_imag": "−Im Z"}
FREQUENCY_TOLERANCE = 0.02
"""Instruments round the frequency they are asked for; this fraction still counts as the same."""
UNSTATED_RANGE = (10.0, 40.0)
"""°C over which a table without a valid range must be monotonic."""
PLAUSIBLE = (-80.0, 250.0)
"""°C outside which a point is no reading of this cell at all."""
USUAL_DECAY = 0.035
"""1/K at which a cell's sensitivity falls with temperature; measured cells give 0.02 to 0.06."""
USUAL_CURVATURE = 0.01
"""K by which impedance reads above the mean temperature, per K² of the field's variance."""

_UNSTATED_NOISE = 0.3
"""K, of one point."""
_UNSTATED_CURVE_STD = 0.1
"""K, of a table that does not say how well it was fitted."""
_EXTRAPOLATION = 0.15
"""K of doubt per kelvin outside the range: real cells are 1.5 to 3 K off, 10 K beyond it."""
SOC_EFFECT = 6.0
"""K of doubt per unit state of charge, for a table with no such term: 2 K at full and empty."""
_UNSTATED_SOC_REACH = 0.15
"""Such a table is taken to hold this far on either side of half charge."""
_RECONNECTED_RESISTANCE = 30e-6
"""Ohm by which contacts differ from one run to the next in the same holder."""
_RECONNECTED_INDUCTANCE = 3e-9
"""Henry by which leads that nobody meant to move do."""
ZERO_STD = 0.25
"""K to which an equilibrium gives the cell's temperature, often by the air's sensor alone."""
_DISTANCE_DOUBT = 0.008
"""The share of a zero's shift that may be wrong for each kelvin from its temperature."""
_SHIFT_DOUBT = 0.04
"""The share of a zero's shift that may not hold at another state of charge."""
_STALE_SHIFT = 2.0
"""K of shift beyond which one equilibrium no longer mends the whole curve."""


class Zero(NamedTuple):
    """What an equilibrium at `temperature` found."""

    temperature: float
    shift: float
    """K by which the calibration read too warm there. The next two account for it."""
    leads: float
    """Ohm that the leads have added to the feature."""
    ageing: float
    """K by which the cell itself seems warmer. A grown resistance makes it negative."""
    std: float
    """K of error that the zero itself has passed on to every reading."""


def feature_of(feature: Feature, real: float, imag: float) -> float:
    return real if feature == "real" else -imag


def same_frequency(measured: float, wanted: float) -> bool:
    return abs(measured - wanted) <= FREQUENCY_TOLERANCE * wanted


def lead_effect(feature: Feature, frequency: float, resistance: float, inductance: float) -> float:
    """Ohm by which such a change of the leads moves the feature. Each feature feels only one."""
    return resistance if feature == "real" else 2 * math.pi * frequency * inductance


@dataclass(frozen=True)
class ImpedanceModel:
    frequency: float
    feature: Feature
    offset: float
    coefficients: tuple[float, float, float]
    valid_range: tuple[float, float] | None = None
    noise: float | None = None
    curve: DecayCurve | None = None
    """The curve itself, where the parabola is only the nearest to it."""
    equilibrium: bool = False
    """The curve owes nothing to a thermal model."""
    curve_std: Pairs = ()
    """Temperature, and the K that the fit left unknown there."""
    soc_shift: Table = ()
    """State of charge, then the K by which the curve reads too warm there: one number, or one
    for each end of the valid range."""
    soc_std: Pairs = ()
    """State of charge, and the further K that the fit left unknown there."""
    reference_frequency: float | None = None
    """So high that the feature there is mostly the leads'."""
    reference: Pairs = ()
    """Temperature, and the feature at the reference frequency."""
    bias: float = 0.0
    """K by which the curve read too warm in the thermal fit's mounting. A zero replaces it."""
    zero: Zero | None = None

    @property
    def label(self) -> str:
        return LABELS[self.feature]

    @property
    def span(self) -> tuple[float, float]:
        return self.valid_range or UNSTATED_RANGE

    @property
    def monotonic(self) -> bool:
        """Whether the parabola has neither its vertex nor a pole within the range."""
        a1, a2, a3 = self.coefficients
        levels = [a1 + a2 * t + a3 * t * t for t in self.span]
        slopes = [a2 + 2 * a3 * t for t in self.span]
        return slopes[0] * slopes[1] > 0 and levels[0] * levels[1] > 0

    def select(self, frequency: float, real: float, imag: float) -> float | None:
        """The feature of a measured point, or None if this calibration cannot use the point."""
        value = feature_of(self.feature, real, imag)
        return value if same_frequency(frequency, self.frequency) and math.isfinite(value) else None

    def read(self, value: float, soc: float | None = None) -> float:
        """The impedance-mean temperature: the uniform one at which the cell gives `value`."""
        apparent = self._curve.temperature(value - self.zero.leads if self.zero else value)
        if self.soc_shift:
            (low, high), (cold, warm) = self.span, self._shifts(soc)
            apparent -= lookup(((low + cold, cold), (high + warm, warm)), apparent)
        return _aged(apparent, -self._ageing) if self.zero else apparent - self.bias

    def expected(self, temperature: float, soc: float | None = None) -> float:
        """The feature of a cell at this uniform temperature: the inverse of `read`."""
        apparent = self._apparent(temperature)
        value = self._curve.value(apparent + self._shift(apparent, soc))
        return value + self.zero.leads if self.zero else value

    def sensitivity(self, temperature: float) -> float:
        """Ohm per kelvin."""
        return self._curve.slope(self._apparent(temperature))

    def noise_kelvin(self, temperature: float) -> float:
        """The scatter from one point to the next, as a temperature."""
        if self.noise is None:
            return _UNSTATED_NOISE
        return min(self.noise / abs(self.sensitivity(temperature)), 20.0)

    @property
    def connection_std(self) -> float:
        """K by which all readings may be off, because the cell was connected anew."""
        if self.zero:
            return self.zero.std
        leads = (_RECONNECTED_RESISTANCE, _RECONNECTED_INDUCTANCE)
        ohm = lead_effect(self.feature, self.frequency, *leads)
        return min(abs(ohm / self.sensitivity(sum(self.span) / 2)), 20.0)

    def curve_doubt(self, temperature: float, soc: float | None, soc_std: float = 0.0) -> float:
        """K of standard deviation from the fit, from state of charge, and from a zero's reach."""
        curve = lookup(self.curve_std or _UNSTATED_CURVE_STD, temperature)
        drift = 0.0
        if self.zero:
            distance = _DISTANCE_DOUBT * (temperature - self.zero.temperature)
            # With no reference frequency, it is a guess how much of the shift is the leads'.
            shift = self.zero.ageing if self.reference_frequency else 2 * self.zero.shift
            drift = shift * math.hypot(distance, _SHIFT_DOUBT)
        return math.hypot(curve, drift, self._soc_doubt(temperature, soc, soc_std))

    def extrapolation_doubt(self, temperature: float) -> float:
        """K of standard deviation outside the calibrated range, or away from a zero out there."""
        outside = self.outside(temperature)
        if self.zero and self.outside(self.zero.temperature):
            outside = min(outside, abs(temperature - self.zero.temperature))
        return _EXTRAPOLATION * outside

    def doubt(self, temperature: float, soc: float | None = None, soc_std: float = 0.0) -> float:
        """The standard deviation, in K, of the error that all readings here share."""
        curve = self.curve_doubt(temperature, soc, soc_std)
        return math.hypot(self.connection_std, curve, self.extrapolation_doubt(temperature))

    def outside(self, temperature: float) -> float:
        """Kelvin by which `temperature` lies outside the calibrated range."""
        if self.valid_range is None:
            return 0.0
        low, high = self.valid_range
        return max(low - temperature, temperature - high, 0.0)

    def find_zero(
        self, temperature: float, points: Iterable[Sequence[float]], soc: float | None = None
    ) -> Zero | None:
        """From (frequency, real, imag) of a cell that is known to be at `temperature` throughout.

        Moved leads add to the feature, whereas ageing slows the cell's reactions as cold would. A
        point at the reference frequency tells them apart. Without one, they share the change.
        """
        model, points = replace(self, zero=None, bias=0.0), list(points)
        measured = self._median(points, self.frequency)
        if measured is None:
            return None
        at_reference = self._median(points, self.reference_frequency)
        if at_reference is None or self.reference_frequency is None:
            leads = (measured - model.expected(temperature, soc)) / 2
        else:
            # Resistance is the same at both frequencies, and reactance in proportion to them.
            ratio = 1.0 if self.feature == "real" else self.frequency / self.reference_frequency
            leads = ratio * (at_reference - lookup(self.reference, temperature))
        apparent = model.read(measured - leads, soc)
        if not PLAUSIBLE[0] < apparent < PLAUSIBLE[1]:
            leads, apparent = measured - model.expected(temperature, soc), temperature
        shift = min(max(model.read(measured, soc), PLAUSIBLE[0]), PLAUSIBLE[1]) - temperature
        # A difference that the curve's and the sensor's own errors could make is mostly theirs.
        ageing, doubt = apparent - temperature, model.curve_doubt(temperature, soc)
        share = ageing**2 / (ageing**2 + 4 * (doubt**2 + ZERO_STD**2))
        return Zero(temperature, shift, leads, share * ageing, math.hypot(ZERO_STD, share * doubt))

    def zeroed(self, zero: Zero | None) -> "ImpedanceModel":
        return replace(self, zero=zero)

    def stale(self, shift: float, temperature: float) -> str:
        """A warning if the cell has moved too far from its calibration; else empty."""
        if abs(shift) <= _STALE_SHIFT:
            return ""
        return (
            f"at equilibrium at {temperature:.1f} °C the impedance read "
            f"{abs(shift):.1f} K too {'warm' if shift > 0 else 'cold'}: the cell has "
            "aged or its leads have moved. One equilibrium corrects that only near its own "
            "temperature, so recalibrate"
        )

    def predict(self, mean: float, spread: float = 0.0) -> tuple[float, float, float]:
        """The parabola's feature for a field's mean and variance, and its derivatives by both."""
        a1, a2, a3 = self.coefficients
        inverse = 1 / (a1 + a2 * mean + a3 * (mean * mean + spread))
        return inverse - self.offset, -inverse * inverse * (a2 + 2 * a3 * mean), -(inverse**2) * a3

    def temperature(self, value: float) -> float:
        """Where the parabola gives `value`, on the valid range's branch. NaN if nowhere."""
        a1, a2, a3 = self.coefficients
        centre = sum(self.span) / 2
        level, slope = a1 + a2 * centre + a3 * centre**2, a2 + 2 * a3 * centre
        if (value + self.offset) * level <= 0:
            return math.nan
        rise = 1 / (value + self.offset) - level
        discriminant = slope * slope + 4 * a3 * rise
        if discriminant < 0 or slope == 0:
            return math.nan
        return centre + 2 * rise / (slope + math.copysign(math.sqrt(discriminant), slope))

    def uneven_effect(self, temperature: float) -> float:
        """K by which `read` lies above the mean temperature, per K² of the field's variance."""
        return USUAL_CURVATURE if self.curve else self.curvature(temperature)[0]

    def curvature(self, temperature: float) -> tuple[float, float]:
        """Impedance-mean minus mean temperature per K² of variance, and its derivative."""
        _, a2, a3 = self.coefficients
        low, high = self.span
        # Where a3 opposes the slope, the vertex lies above the range and must not be approached.
        reach = 30.0 if a3 * (a2 + 2 * a3 * high) > 0 else 0.0
        bounded = min(max(temperature, low), high + reach)
        value = a3 / (a2 + 2 * a3 * bounded)
        return value, -2 * value * value * (bounded == temperature)

    @property
    def _ageing(self) -> float:
        """As a change of 1 / T, which is the same at every temperature by Arrhenius's law."""
        if self.zero is None:
            return 0.0
        kelvin = self.zero.temperature + KELVIN
        return 1 / (kelvin + self.zero.ageing) - 1 / kelvin

    def _apparent(self, temperature: float) -> float:
        return _aged(temperature, self._ageing) if self.zero else temperature + self.bias

    @cached_property
    def _curve(self) -> Curve:
        return continued(self.curve or Parabola(self.offset, self.coefficients), self.span)

    @cached_property
    def _shift_tables(self) -> list[Pairs]:
        """At the coldest and the warmest calibrated temperature."""
        return [tuple((row[0], row[column]) for row in self.soc_shift) for column in (1, -1)]

    def _shifts(self, soc: float | None) -> list[float]:
        """An unknown state of charge gets the table's median."""
        if soc is None or math.isnan(soc):
            return [statistics.median(shift for _, shift in rows) for rows in self._shift_tables]
        return [lookup(rows, soc) for rows in self._shift_tables]

    def _shift(self, temperature: float, soc: float | None) -> float:
        if not self.soc_shift:
            return 0.0
        (low, high), (cold, warm) = self.span, self._shifts(soc)
        return lookup(((low, cold), (high, warm)), temperature)

    def _soc_doubt(self, temperature: float, soc: float | None, soc_std: float) -> float:
        if soc is None or math.isnan(soc):
            socs = [row[0] for row in self.soc_shift]
        elif not (self.soc_std or self.soc_shift):
            return SOC_EFFECT * max(min(abs(soc - 0.5), 0.5) - _UNSTATED_SOC_REACH, 0.0)
        elif not soc_std:
            return lookup(self.soc_std or 0.0, soc)
        else:
            # These three have the mean and the standard deviation that were given.
            socs = [soc + step * math.sqrt(1.5) * soc_std for step in (-1, 0, 1)]
        used = self._shift(temperature, soc)
        variances = [
            (self._shift(temperature, other) - used) ** 2 + lookup(self.soc_std or 0.0, other) ** 2
            for other in socs
        ]
        return math.sqrt(statistics.fmean(variances)) if variances else 0.0

    def _median(self, points: Sequence[Sequence[float]], frequency: float | None) -> float | None:
        values = [
            feature_of(self.feature, real, imag)
            for measured, real, imag in points
            if frequency and same_frequency(measured, frequency) and math.isfinite(real + imag)
        ]
        return statistics.median(values) if values else None


def _aged(temperature: float, change: float) -> float:
    """With `change` added to its reciprocal. Beyond all reason it is left as it is."""
    if not 2 * PLAUSIBLE[0] < temperature < 2 * PLAUSIBLE[1]:
        return temperature
    return 1 / max(1 / (temperature + KELVIN) + change, 1e-4) - KELVIN
