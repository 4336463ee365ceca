"""Samples in, estimates out: the one path that live runs and recorded files both take."""

import math
from dataclasses import dataclass, replace
from typing import Protocol

from estimators.cell_model import CellModel
from estimators.estimate import BAND, Estimate
from estimators.gauge import Gauge
from estimators.impedance import Zero
from estimators.joint import JointFilter
from estimators.paper import TUNINGS, DualFilter, QuadraticAssumption
from estimators.ticks import RESTART_GAP, Tick, Ticker

METHODS = ("joint", "open-loop", *TUNINGS, "qa")
NEEDS_IMPEDANCE = ("joint", "ekf", "dekf", "qa")
NEEDS_SURFACE = ("kf", "dkf", "qa")

_LEAST_STD = 0.05
"""K, the noise of the thermocouples that any model was fitted to."""


class Filter(Protocol):
    def step(self, tick: Tick) -> Estimate: ...


@dataclass(frozen=True)
class Options:
    method: str = "joint"
    initial_temperature: float | None = None
    """The first ambient reading if None."""
    initial_h: float | None = None
    ambient: float | None = None
    use_surface: bool = False
    smooth: bool = False
    soc: float = 0.5
    """NaN if it is not known."""
    max_lag: float = 10.0

    @property
    def measures_surface(self) -> bool:
        """Then `joint` can do without impedance."""
        return self.use_surface and self.method == "joint"


def make_filter(cell: CellModel, options: Options, temperature: float) -> Filter:
    method, calibration = options.method, cell.impedance
    if calibration is None and method in NEEDS_IMPEDANCE and not options.measures_surface:
        raise ValueError(f"method {method} needs an impedance calibration")
    h = options.initial_h or cell.field.convection
    if method == "joint":
        surface, smooth = options.use_surface, options.smooth
        return JointFilter(cell, temperature, h, use_surface=surface, smoothing=smooth)
    if method == "open-loop":
        return JointFilter(replace(cell, impedance=None), temperature, h)
    if calibration and method == "qa":
        return _Radial(QuadraticAssumption(calibration), cell)
    h = options.initial_h or cell.h
    return _Radial(DualFilter(cell.thermal, calibration, TUNINGS[method], temperature, h), cell)


class _Radial:
    """Fills in what the paper's filters do not give, and lets no band be narrower than the fit."""

    def __init__(self, inner: Filter, cell: CellModel) -> None:
        self._inner = inner
        self._least_std = max(cell.residuals.gradient / 2, _LEAST_STD)

    def step(self, tick: Tick) -> Estimate:
        estimate = self._inner.step(tick)
        std, hottest = max(estimate.core_std, self._least_std), max(estimate.core, estimate.surface)
        return estimate._replace(
            core_std=std,
            hottest=hottest,
            hottest_std=std,
            ceiling=hottest + BAND * std,
            surface_std=std,
        )


class StreamEstimator:
    """Each `add_` call returns the estimates, one a second, that its sample completes.

    With `Options.smooth` they are held back and come, smoothed, from `finish`.
    """

    def __init__(self, cell: CellModel, options: Options) -> None:
        self.cell, self._options = cell, options
        heat = replace(cell.heat, learns=options.method in ("joint", "open-loop"))
        self._ticker = Ticker(heat, options.soc, options.ambient, options.max_lag)
        self._filter: Filter | None = None
        self._zero: Zero | None = None
        self._time = -math.inf

    @property
    def gauge(self) -> Gauge:
        return self._ticker.gauge

    def set_soc(self, time: float, soc: float) -> None:
        self._ticker.set_soc(time, soc)

    def set_zero(self, time: float, zero: Zero) -> None:
        self._ticker.set_zero(time, zero)

    def add_reading(self, time: float, place: str, temperature: float) -> None:
        """Of a thermocouple on the cell. Give it before the ambient of the same time."""
        self._ticker.add_reading(time, place, temperature)

    def add_electrical(self, time: float, current: float, voltage: float) -> list[Estimate]:
        """A row closes the interval before it. A NaN current marks that interval as a gap."""
        return self._run(self._ticker.add_electrical(time, current, voltage))

    def add_impedance(
        self, time: float, frequency: float, real: float, imag: float
    ) -> list[Estimate]:
        """Points at other frequencies than the calibration's are ignored."""
        calibration = self.cell.impedance
        value = calibration.select(frequency, real, imag) if calibration else None
        return [] if value is None else self._run(self._ticker.add_impedance(time, value))

    def add_temperature(
        self, time: float, ambient: float, surface: float = math.nan
    ) -> list[Estimate]:
        self._ticker.add_reading(time, "surface", surface)
        return self._run(self._ticker.add_ambient(time, ambient))

    def finish(self) -> list[Estimate]:
        return self._run(self._ticker.finish()) + self._backward_pass()

    def _run(self, ticks: list[Tick]) -> list[Estimate]:
        estimates = []
        for tick in ticks:
            if self._filter is None or tick.time - self._time > RESTART_GAP - 1:
                given = self._options.initial_temperature if self._filter is None else None
                estimates += self._backward_pass()
                air = tick.ambient + self.cell.thermocouples.ambient_offset
                zeroed = self.cell.impedance and self.cell.impedance.zeroed(self._zero)
                cell = replace(self.cell, impedance=zeroed)
                self._filter = make_filter(cell, self._options, air if given is None else given)
            self._zero = tick.zero or self._zero
            self._time = tick.time
            estimate = self._filter.step(tick)
            if not self._options.smooth:
                estimates.append(estimate)
        return estimates

    def _backward_pass(self) -> list[Estimate]:
        if self._options.smooth and isinstance(self._filter, JointFilter):
            return self._filter.smoothed()
        return []
