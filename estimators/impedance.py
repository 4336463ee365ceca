"""Impedance against temperature: 1 / (feature + offset) = a1 + a2 T + a3 T²."""

import math
from dataclasses import dataclass
from typing import Literal

Feature = Literal["real", "minus_imag"]

FREQUENCY_TOLERANCE = 0.02
"""Instruments round the frequency they are asked for; this fraction still counts as the same."""

_UNSTATED_RANGE = (10.0, 40.0)
_UNSTATED_NOISE_K = 0.3


@dataclass(frozen=True)
class ImpedanceModel:
    frequency: float
    feature: Feature
    offset: float
    coefficients: tuple[float, float, float]
    valid_range: tuple[float, float] | None = None
    noise: float | None = None

    def select(self, frequency: float, real: float, imag: float) -> float | None:
        """The feature of a measured point, or None if this calibration cannot use the point."""
        value = real if self.feature == "real" else -imag
        matches = abs(frequency - self.frequency) <= FREQUENCY_TOLERANCE * self.frequency
        return value if matches and math.isfinite(value) else None

    def predict(self, mean: float, spread: float = 0.0) -> tuple[float, float, float]:
        """The feature of a field with this mean and variance, and its derivatives by both."""
        a1, a2, a3 = self.coefficients
        inverse = 1 / (a1 + a2 * mean + a3 * (mean * mean + spread))
        return inverse - self.offset, -inverse * inverse * (a2 + 2 * a3 * mean), -(inverse**2) * a3

    def temperature(self, value: float) -> float:
        """The impedance-mean temperature: the uniform one that gives `value`. NaN if none does.

        Of the parabola's two branches this takes the one that the valid range lies on.
        """
        a1, a2, a3 = self.coefficients
        centre = sum(self.valid_range or _UNSTATED_RANGE) / 2
        level, slope = a1 + a2 * centre + a3 * centre**2, a2 + 2 * a3 * centre
        if (value + self.offset) * level <= 0:
            return math.nan
        rise = 1 / (value + self.offset) - level
        discriminant = slope * slope + 4 * a3 * rise
        if discriminant < 0 or slope == 0:
            return math.nan
        return centre + 2 * rise / (slope + math.copysign(math.sqrt(discriminant), slope))

    def curvature(self, temperature: float) -> tuple[float, float]:
        """Impedance-mean minus mean temperature per K² of variance, and its derivative."""
        _, a2, a3 = self.coefficients
        low, high = self.valid_range or _UNSTATED_RANGE
        bounded = min(max(temperature, low), high + 30)
        value = a3 / (a2 + 2 * a3 * bounded)
        return value, -2 * value * value * (bounded == temperature)

    def noise_kelvin(self, temperature: float) -> float:
        """The standard deviation of one point, as a temperature."""
        if self.noise is None:
            return _UNSTATED_NOISE_K
        return min(self.noise / max(abs(self.predict(temperature)[1]), 1e-15), 20.0)

    def outside(self, temperature: float) -> float:
        """Kelvin by which `temperature` lies outside the calibrated range."""
        if self.valid_range is None:
            return 0.0
        low, high = self.valid_range
        return max(low - temperature, temperature - high, 0.0)
