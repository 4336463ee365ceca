"""What impedance points say of the temperature, with no filter between."""

from drivers import ImpedanceSample
from estimators.impedance import ImpedanceModel
from labrig.safety.findings import UNKNOWN, Hold, Reading
from labrig.safety.temperature import too_hot

_CONFIRMED = 3
"""Points in a row. One or two may be wild."""
_SURPRISE = 3.0
"""Kelvin above the estimated mean."""
_WARY_FOR = 300.0
_ALLOWANCE = 8.0
"""Kelvin that such a cell may gain between two points without breaking the limit on its rise."""
_LARGEST_DOUBT = 5.0
_SOURCE = "the mean temperature by impedance (plus its standard error)"


class ImpedanceWatch:
    """The filter rejects a point that is far off, and a sudden fault begins with such points."""

    def __init__(self, calibration: ImpedanceModel | None, limit: float) -> None:
        self.calibration = calibration
        self.time = self._surprised_at = self._confirmed_at = float("-inf")
        self.unexplained = UNKNOWN
        """The latest point, if it is much hotter than the estimate."""
        self._limit = limit
        self._hot = self._surprises = 0

    def check(self, sample: ImpedanceSample, soc: float | None, estimated_mean: float) -> str:
        calibration = self.calibration
        value = calibration and calibration.select(sample.frequency, sample.real, sample.imag)
        if calibration is None or value is None:
            return ""
        self.time, mean = sample.time, calibration.read(value, soc)
        doubt = min(calibration.doubt(mean, soc), _LARGEST_DOUBT)
        reading = Reading(mean + doubt, _SOURCE)
        cause = too_hot(reading, self._limit)
        surprising = bool(cause) or mean - estimated_mean > _SURPRISE + doubt
        self._hot = self._hot + 1 if cause else 0
        self._surprises = self._surprises + 1 if surprising else 0
        self.unexplained = reading if surprising else UNKNOWN
        self._surprised_at = self.time if surprising else self._surprised_at
        self._confirmed_at = self.time if self._surprises > 1 else self._confirmed_at
        if self._hot >= _CONFIRMED:
            return cause
        return ""

    def wary(self, now: float) -> bool:
        """The filter may have taken a fault's first points for a step, and lag behind the rest."""
        return now - self._surprised_at < _WARY_FOR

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
