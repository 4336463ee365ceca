"""A cell's live estimator. Whatever it does, the recording goes on."""

import math
from collections.abc import Callable, Sequence

from estimators.estimate import Estimate
from estimators.impedance import ImpedanceModel
from estimators.stream import Options, StreamEstimator
from labrig.analysis.feed import Feed, Zeroing, missing_models
from labrig.running import orders
from labrig.settings.cell import Cell

_LAG = 10.0
"""Seconds for which the estimator waits for a late instrument."""
_QUIET = 600.0
"""Seconds without its cause before a warning is given again."""
_DISAGREEING = (
    "impedance and model keep disagreeing: the cooling has changed, the cell heats itself, or the "
    "calibration has shifted, which an equilibrate step would show"
)
_OUT_OF_RANGE = "the estimate is outside the calibrated temperature range"
_CONTRADICTED = "a thermocouple contradicts the estimate, so its band has been widened"


class LiveEstimator:
    """`event` takes a level and a message. `has_air` says whether anything gives the ambient."""

    def __init__(
        self,
        cell: Cell,
        options: orders.Options,
        has_air: bool,
        slack: float,
        event: Callable[[str, str], None],
    ) -> None:
        self.off = missing_models(cell, options.method, options.use_surface)
        """Why there is no estimate; empty if there is one."""
        if not has_air:
            self.off = self.off or "the rig gives no ambient temperature; set ambient_degC"
        chosen = Options(
            options.method, use_surface=options.use_surface, soc=math.nan, max_lag=_LAG + slack
        )
        self._feed = Feed(StreamEstimator(cell.model, chosen))
        self._event = event
        self._warned: dict[str, float] = {}

    @property
    def calibration(self) -> ImpedanceModel | None:
        """As it was last zeroed."""
        return self._feed.calibration

    def take(self, stream: str, row: Sequence[float]) -> list[Estimate]:
        """The estimates that a recorded row completes."""
        if self.off and stream not in ("impedance", "soc", "zero"):
            return []
        try:
            estimates = self._feed.take(stream, row)
            if any(e.settled and not math.isfinite(e.core + e.core_std) for e in estimates):
                raise ArithmeticError("the estimate is not a number")
        except Exception as error:
            self._fail(error)
            return []
        return [] if self.off else estimates

    def equilibrium(self, time: float, temperature: float) -> Zeroing | None:
        try:
            return self._feed.equilibrium(time, temperature)
        except Exception as error:
            self._fail(error)
            return None

    def caution(self, estimate: Estimate) -> None:
        for level, message, applies in (
            ("fault", _DISAGREEING, estimate.disagreeing),
            ("warning", _CONTRADICTED, estimate.contradiction > 0),
            ("warning", _OUT_OF_RANGE, estimate.settled and not estimate.in_range),
        ):
            if applies:
                if estimate.time - self._warned.get(message, -math.inf) > _QUIET:
                    self._event(level, message)
                self._warned[message] = estimate.time

    def _fail(self, error: Exception) -> None:
        if not self.off:
            self.off = f"it failed with {error!r}"
            self._event("fault", f"the estimator is off: {self.off}")
