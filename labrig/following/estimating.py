"""Gives the estimator the rows in the order of their times, however they arrived.

Its results are then those of `labrig estimate` on the finished files.
"""

import math
from collections.abc import Callable, Set
from dataclasses import replace

from estimators.estimate import Estimate
from estimators.stream import Options, StreamEstimator
from estimators.ticks import RESTART_GAP
from labrig.analysis.feed import Feed, missing_models
from labrig.analysis.replay import starting_soc
from labrig.following.backlog import Backlog
from labrig.following.files import Event
from labrig.recording.schema import Header, InMemory
from labrig.settings.cell import Cell

_NO_AMBIENT = "there is no ambient temperature; give --ambient, --column ambient=HEADER or --rig"


class Estimating:
    """`soc` is the user's, and `usual_ambient` stands in if nothing measures the air.

    `counted` is told the time and the counted state of charge as the estimates are made.
    """

    def __init__(
        self,
        cell: Cell,
        options: Options,
        soc: float | None,
        usual_ambient: float | None,
        event: Event,
        counted: Callable[[float, float], None],
    ) -> None:
        self._cell, self._options, self._soc = cell, options, soc
        self._usual_ambient, self._event, self._counted = usual_ambient, event, counted
        self.backlog = Backlog()
        self.off = missing_models(cell, options.method, options.use_surface)
        """Why there is no estimate; empty if there is one."""
        self.behind = False
        """More rows are due than the last call took."""
        self._feed: Feed | None = None

    @property
    def soc(self) -> float:
        return self._feed.counted_soc if self._feed else math.nan

    def advance(self, complete: float, quantities: Set[str], air_is_silent: bool) -> list[Estimate]:
        """Every row before the time `complete` has arrived, or is waited for no longer."""
        self.behind = False
        if not self.backlog.earliest < complete:
            return []
        if not self._feed and self.off in ("", _NO_AMBIENT):
            self._begin(quantities)
        if self.off == _NO_AMBIENT:
            return []
        rows = self.backlog.take_in_order(complete)
        self.behind = self.backlog.earliest < complete
        if self._soc is not None:
            rows = [(stream, row) for stream, row in rows if stream != "soc"]
        if air_is_silent and rows:
            # A row with no reading, so that the estimator does not wait for one.
            rows.append(("temperature", [rows[-1][1][0], math.nan, math.nan, math.nan]))
        if not self._feed:
            return []
        estimates: list[Estimate] = []
        try:
            for stream, row in rows:
                if new := self._feed.take(stream, row):
                    estimates += new
                    self._counted(new[-1].time, self.soc)
        except Exception as error:  # The recording goes on whatever the estimator does.
            self._feed, self.off = None, f"it failed with {error!r}"
            self._event("fault", f"the estimator is off: {self.off}")
        return estimates

    def finish(self) -> list[Estimate]:
        return self._feed.finish() if self._feed else []

    def _begin(self, quantities: Set[str]) -> None:
        ambient = self._options.ambient
        if ambient is None and quantities.isdisjoint(("ambient", "chamber")):
            ambient = self._usual_ambient
            if ambient is None:
                if not self.off:
                    self._event("warning", f"the estimator is off: {_NO_AMBIENT}")
                self.off = _NO_AMBIENT
                return
        first_rows = InMemory(Header("", ""), self.backlog.first_pieces(), "")
        soc = starting_soc(
            first_rows, self._cell.model.heat, self._soc, lambda text: self._event("warning", text)
        )
        options = replace(self._options, ambient=ambient, soc=soc, max_lag=RESTART_GAP)
        self._feed, self.off = Feed(StreamEstimator(self._cell.model, options)), ""
