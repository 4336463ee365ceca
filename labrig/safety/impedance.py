"""What impedance points say of the temperature, with no filter between."""

import math

from drivers import ImpedanceSample
from labrig.safety.core_bound import above_the_mean
from labrig.safety.findings import UNKNOWN, Hold, Reading, highest
from labrig.safety.temperature import too_hot
from labrig.settings.cell import Cell

_CONFIRMED = 3
"""Points in a row. One or two may be wild."""
_SURPRISE = 3.0
"""Kelvin above the estimated mean."""
_LARGEST_DOUBT = 5.0
"""Kelvin. Far beyond its range a curve is so doubtful that any point would be too hot."""
_WARY_FOR = 300.0
_ALLOWANCE = 8.0
"""Kelvin that a cell may gain between two points without breaking the limit on its rise."""
_SOURCE = "the core by impedance alone"


class ImpedanceWatch:
    """A filter rejects the first points of a sudden fault, and can explain a slow one away.

    Here a point is the mean temperature, plus its standard error. The core lies above that as it
    would in a steady state.
    """

    def __init__(self, cell: Cell) -> None:
        self.calibration = cell.calibration
        self.time = self._surprised_at = self._confirmed_at = -math.inf
        self._limit = cell.settings.limits.temperature_max_degC
        self._above_the_mean = above_the_mean(cell)
        self._core = UNKNOWN
        self._hot = self._surprises = 0

    @property
    def unexplained(self) -> Reading:
        """The latest point, if it is much hotter than the estimate."""
        return self._core if self._surprises else UNKNOWN

    def check(
        self, sample: ImpedanceSample, soc: float | None, air: float, estimated: float
    ) -> str:
        """`estimated` is the filter's mean temperature, or NaN."""
        if (calibration := self.calibration) is None:
            return ""
        if (value := calibration.select(sample.frequency, sample.real, sample.imag)) is None:
            return ""
        self.time, read = sample.time, calibration.read(value, soc)
        doubt = min(calibration.doubt(read, soc), _LARGEST_DOUBT)
        rise = read - air if read > air else 0.0
        self._core = Reading(read + doubt + self._above_the_mean * rise, _SOURCE)
        cause = too_hot(self._core, self._limit)
        self._hot = self._hot + 1 if cause else 0
        self._note(surprising=bool(cause) or read - estimated > _SURPRISE + doubt)
        if self._hot >= _CONFIRMED:
            return cause
        return ""

    def wary(self, now: float) -> bool:
        """The filter may have taken a fault's first points for a step, and lag behind the rest."""
        return now - self._surprised_at < _WARY_FOR

    def with_points(self, hottest: Reading) -> Reading:
        return highest([hottest, self._core])

    def with_allowance(self, now: float, hottest: Reading) -> Reading:
        """A cell that heats itself goes on doing so between points, at a rate not yet known."""
        if now - self._confirmed_at < _WARY_FOR:
            source = f"{hottest.source}, with {_ALLOWANCE:g} K allowed for unexplained heat,"
            return Reading(hottest.value + _ALLOWANCE, source)
        return hottest

    def hold(self) -> Hold | None:
        if self._hot or 0 < self._surprises < _CONFIRMED:
            return Hold("waiting", "an impedance point is unexpectedly hot, and is taken again")
        return None

    def _note(self, surprising: bool) -> None:
        self._surprises = self._surprises + 1 if surprising else 0
        if surprising:
            self._surprised_at = self.time
        if self._surprises > 1:
            self._confirmed_at = self.time
