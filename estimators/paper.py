"""The filters of Richardson and Howey (2015), with the tuning that reproduces their table."""

import math
from dataclasses import dataclass
from typing import Literal

from estimators.estimate import KELVIN, Estimate
from estimators.impedance import ImpedanceModel
from estimators.measurements import (
    Linearised,
    field_spread,
    impedance_measurement,
    surface_measurement,
)
from estimators.thermal import ThermalModel
from estimators.ticks import Tick


@dataclass(frozen=True)
class Tuning:
    measurement: Literal["impedance", "surface"]
    measurement_std: float
    state_noise: float
    h_noise: float | None
    """Variance added to h each second; None keeps h fixed."""


TUNINGS = {
    "ekf": Tuning("impedance", 1e-4, 0.1**2, None),
    "dekf": Tuning("impedance", 1e-4, 0.1**2, 2.5**2),
    "kf": Tuning("surface", 0.05, 1e-6, None),
    "dkf": Tuning("surface", 0.05, 1e-6, 0.01**2),
}

_SMALLEST_H = 0.1


class DualFilter:
    """A Kalman filter on the two states beside a scalar one on h; either may be switched off."""

    def __init__(
        self,
        model: ThermalModel,
        calibration: ImpedanceModel | None,
        tuning: Tuning,
        temperature: float,
        h: float,
    ) -> None:
        self._model, self._calibration, self._tuning = model, calibration, tuning
        self._mean, self._gradient = temperature, 0.0
        self._covariance = (1.0, 0.0, 1.0)
        self._h_variance = 1.0
        self._started = False
        self._first = self._last = -math.inf
        self._set_h(h)

    def step(self, tick: Tick) -> Estimate:
        if self._started:
            self._predict(tick)
        self._started = True
        if self._tuning.measurement == "impedance":
            for value in tick.impedance:
                self._update(value, tick)
        elif self._tuning.measurement == "surface" and "surface" in tick.readings:
            self._update(tick.readings["surface"], tick)
        c0, c1, s0, s1 = self._readout
        p00, p01, p11 = self._covariance
        excess = self._mean - tick.ambient
        return Estimate(
            tick.time,
            tick.ambient + c0 * excess + c1 * self._gradient,
            tick.ambient + s0 * excess + s1 * self._gradient,
            self._mean,
            math.sqrt(max(c0 * c0 * p00 + 2 * c0 * c1 * p01 + c1 * c1 * p11, 0.0)),
            self._h,
            self._calibration is None or self._calibration.outside(self._mean) < 0.5,
            self._last - self._first > 120,
            tick.time - self._last,
        )

    def _set_h(self, h: float) -> None:
        self._h = max(h, _SMALLEST_H)
        self._transition = self._model.transition(self._h)[0]
        self._readout = self._model.readout(self._h)[0]

    def _predict(self, tick: Tick) -> None:
        a, b, c, d, b0, b1 = self._transition
        heat = 0.0 if math.isnan(tick.heat) else tick.heat
        heat += tick.entropic * (self._mean + KELVIN)
        excess = self._mean - tick.ambient
        self._mean = tick.ambient + a * excess + b * self._gradient + b0 * heat
        self._gradient = c * excess + d * self._gradient + b1 * heat
        p00, p01, p11 = self._covariance
        noise = self._tuning.state_noise
        self._covariance = (
            a * a * p00 + 2 * a * b * p01 + b * b * p11 + noise,
            a * c * p00 + (a * d + b * c) * p01 + b * d * p11,
            c * c * p00 + 2 * c * d * p01 + d * d * p11 + noise,
        )
        self._h_variance += self._tuning.h_noise or 0.0

    def _linearise(self, ambient: float) -> Linearised:
        state = (self._model, self._mean, self._gradient, self._h, ambient)
        if self._tuning.measurement == "impedance" and self._calibration:
            return impedance_measurement(self._calibration, self._mean, field_spread(*state))
        return surface_measurement(*state)

    def _update(self, measured: float, tick: Tick) -> None:
        noise = self._tuning.measurement_std**2
        predicted, h0, h1, _ = self._linearise(tick.ambient)
        p00, p01, p11 = self._covariance
        m0, m1 = p00 * h0 + p01 * h1, p01 * h0 + p11 * h1
        total = h0 * m0 + h1 * m1 + noise
        self._mean += m0 / total * (measured - predicted)
        self._gradient += m1 / total * (measured - predicted)
        self._covariance = (p00 - m0 * m0 / total, p01 - m0 * m1 / total, p11 - m1 * m1 / total)
        if self._tuning.h_noise is not None:
            predicted, _, _, slope = self._linearise(tick.ambient)
            gain = self._h_variance * slope / (slope * slope * self._h_variance + noise)
            self._h_variance *= 1 - gain * slope
            self._set_h(self._h + gain * (measured - predicted))
        if self._first == -math.inf:
            self._first = tick.time
        self._last = tick.time


class QuadraticAssumption:
    """No model: a parabolic T(r) through the surface thermocouple that gives the measured Z.

    The result holds from one impedance point to the next.
    """

    def __init__(self, calibration: ImpedanceModel) -> None:
        self._calibration = calibration
        self._surface = math.nan
        self._held = Estimate(0.0, math.nan, math.nan, math.nan, math.nan, math.nan)
        self._last = -math.inf

    def step(self, tick: Tick) -> Estimate:
        self._surface = tick.readings.get("surface", self._surface)
        for value in tick.impedance:
            apparent = mean = self._calibration.temperature(value)
            if math.isnan(apparent + self._surface):
                continue
            for _ in range(4):
                spread = (mean - self._surface) ** 2 / 3
                mean = apparent - self._calibration.curvature(mean)[0] * spread
            std = 2 * self._calibration.noise_kelvin(mean)
            in_range = self._calibration.outside(mean) < 0.5
            core = 2 * mean - self._surface
            self._held = Estimate(0.0, core, self._surface, mean, std, math.nan, in_range, True)
            self._last = tick.time
        return self._held._replace(time=tick.time, age=tick.time - self._last)
