"""Rows of a run into the estimator. Live runs and replays both come through here."""

import math
from collections import deque
from collections.abc import Iterator, Sequence
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from estimators.estimate import Estimate
from estimators.gauge import UNKNOWN_SOC_STD
from estimators.impedance import ImpedanceModel, Zero, same_frequency
from estimators.stream import NEEDS_IMPEDANCE, StreamEstimator
from labrig.recording.schema import STREAMS
from labrig.settings.cell import Cell

Row = Sequence[float]

ORDER = ("impedance", "soc", "zero", "electrical", "chamber", "trust", "ends", "temperature")
"""The streams that the estimator uses, in the order in which rows of the same time arrive."""
_EQUILIBRIUM = 120.0
"""Seconds before an equilibrium is declared in which its impedance points were taken."""
_STANDS_IN_AFTER = 5.0
"""Seconds for which a voltage or an ambient reading is not replaced by another source."""
_SLOWEST_SCAN = 45.0
"""Seconds for which a logger's ambient reading stands, if no later scan has come without one."""
_estimate_row = attrgetter(*STREAMS["estimate"])
_field_row = attrgetter(*STREAMS["field"])


class Zeroing(NamedTuple):
    """What an equilibrium found."""

    row: tuple[float, ...]
    """For the `zero` stream. It holds the measured points, so it suits any calibration."""
    warning: str
    """Empty unless the shift says that the cell needs calibrating again."""


class _Point(NamedTuple):
    time: float
    frequency: float
    real: float
    imag: float


class Feed:
    """A method for each stream, named after it, that returns the estimates a row completes."""

    def __init__(self, estimator: StreamEstimator) -> None:
        self.calibration = estimator.cell.impedance
        """As the latest equilibrium has zeroed it."""
        self._estimator = estimator
        self._voltage_time, self._voltage = -math.inf, math.nan
        self._ambient_time = self._scan_time = self._cell_reading_time = -math.inf
        self._points: deque[_Point] = deque(maxlen=200)
        self._distrusted: set[str] = set()

    @property
    def counted_soc(self) -> float:
        """As counted, or NaN while it is not known."""
        gauge = self._estimator.gauge
        return gauge.soc if gauge.soc_std < UNKNOWN_SOC_STD else math.nan

    def take(self, stream: str, row: Row) -> list[Estimate]:
        """Any row of any stream. Give all that are recorded, and a replay will agree."""
        return getattr(self, stream)(row) if stream in ORDER else []

    def finish(self) -> list[Estimate]:
        return self._estimator.finish()

    def electrical(self, row: Row) -> list[Estimate]:
        time, current, voltage = row
        if not math.isnan(voltage):
            self._voltage_time, self._voltage = time, voltage
            if math.isnan(current):
                return []
        elif time - self._voltage_time < _STANDS_IN_AFTER:
            voltage = self._voltage
        return self._estimator.add_electrical(time, current, voltage)

    def impedance(self, row: Row) -> list[Estimate]:
        self._points.append(point := _Point(*row[:4]))
        return self._estimator.add_impedance(*point)

    def chamber(self, row: Row) -> list[Estimate]:
        """The chamber's own sensor stands in while there is no ambient thermocouple."""
        time, _, temperature = row
        patience = _SLOWEST_SCAN if self._scan_time == self._ambient_time else _STANDS_IN_AFTER
        if time - self._ambient_time < patience:
            return []
        return self._estimator.add_temperature(time, temperature)

    def temperature(self, row: Row) -> list[Estimate]:
        time, core, surface, ambient = row
        self._scan_time = time
        if not math.isnan(ambient):
            self._ambient_time = time
        self._read(time, "core", core)
        self._read(time, "surface", surface)
        return self._estimator.add_temperature(time, ambient)

    def ends(self, row: Row) -> list[Estimate]:
        time, top, bottom = row
        self._read(time, "top", top)
        self._read(time, "bottom", bottom)
        return []

    def trust(self, row: Row) -> list[Estimate]:
        places = zip(("core", "surface", "top", "bottom"), row[1:], strict=True)
        self._distrusted = {place for place, trusted in places if not trusted}
        return []

    def zero(self, row: Row) -> list[Estimate]:
        if self.calibration and (zero := zero_of(self.calibration, row)):
            self.calibration = self.calibration.zeroed(zero)
            self._estimator.set_zero(row[0], zero)
        return []

    def equilibrium(self, time: float, temperature: float) -> Zeroing | None:
        """The cell is at `temperature` throughout, and its impedance has just been measured.

        Nothing changes until the result's row is given to `take`.
        """
        if self.calibration is None:
            return None
        if time - self._cell_reading_time > _EQUILIBRIUM:
            # Then `temperature` is the air's, whose sensor may differ from the calibration's.
            temperature += self._estimator.cell.thermocouples.ambient_offset
        main = self._latest_point(time, self.calibration.frequency)
        reference = self._latest_point(time, self.calibration.reference_frequency)
        measured = (self._estimator.gauge.soc, *main, *reference)
        zero = zero_of(self.calibration, (time, temperature, math.nan, *measured))
        if zero is None:
            return None
        row = (time, temperature, zero.shift, *measured)
        return Zeroing(row, self.calibration.stale(zero.shift, temperature))

    def soc(self, row: Row) -> list[Estimate]:
        self._estimator.set_soc(*row)
        return []

    def _read(self, time: float, place: str, temperature: float) -> None:
        if not math.isnan(temperature) and place not in self._distrusted:
            self._cell_reading_time = time
            self._estimator.add_reading(time, place, temperature)

    def _latest_point(self, time: float, frequency: float | None) -> list[float]:
        """Frequency, real and imag: the medians of the last few points there, or NaN."""
        points = [
            (point.frequency, point.real, point.imag)
            for point in self._points
            if frequency and same_frequency(point.frequency, frequency)
            if time - point.time < _EQUILIBRIUM and math.isfinite(point.real + point.imag)
        ]
        return list(map(float, np.median(points[-5:], axis=0))) if points else [math.nan] * 3


def zero_of(calibration: ImpedanceModel, row: Row) -> Zero | None:
    _, temperature, _, soc, *points = row
    if not math.isfinite(temperature):
        return None
    return calibration.find_zero(temperature, [points[:3], points[3:]], soc)


def rows_of(estimate: Estimate) -> Iterator[tuple[str, Row]]:
    """All that a run file records of an estimate, as (stream, row)."""
    yield "estimate", _estimate_row(estimate)
    if not math.isnan(estimate.top):
        yield "field", _field_row(estimate)
    for point in estimate.section or ():
        yield "section", (estimate.time, *point)
    if estimate.contradiction:
        yield "doubt", (estimate.time, estimate.contradiction)


def missing_models(cell: Cell, method: str, use_surface: bool = False) -> str:
    """What keeps `method` from running on this cell; empty if nothing does."""
    if not cell.has_thermal_model and method != "qa":
        return "the cell file has no complete [thermal] table; `labrig identify` fits one"
    if cell.settings.impedance is None and method in NEEDS_IMPEDANCE:
        if use_surface and method == "joint":
            return ""
        return "the cell file has no [impedance] table; `labrig calibrate` fits one"
    return ""
