"""A run's history, cut down to what a plot can show with every peak kept."""

import bisect
import math
from typing import Any

import numpy as np

from estimators.impedance import FREQUENCY_TOLERANCE
from labrig.analysis.summary import SETTLED_STD
from labrig.recording.schema import STREAMS, Rows, Source, as_rows, for_json, last_time, slices

PLOTTED = {
    "estimate": 6,
    "field": 3,
    "temperature": 4,
    "ends": 3,
    "chamber": 3,
    "electrical": 3,
    "impedance": 4,
}
"""Streams, and how many of their columns."""

_BUCKETS = 512
_MOST_EVENTS, _MOST_SWEEP_POINTS = 200, 2000
_BREAK = 30.0


def reduce(rows: Rows, width: float) -> Rows:
    """At most two rows for each `width` seconds, which hold each column's least and greatest.

    Doing it again with twice the width gives the same extremes as doing it once.
    """
    if len(rows) < 3:
        return rows
    first = np.flatnonzero(np.diff(np.floor(rows[:, 0] / width), prepend=-np.inf))
    last = np.append(first[1:], len(rows)) - 1
    low, high = np.fmin.reduceat(rows, first), np.fmax.reduceat(rows, first)
    falling = rows[first] > rows[last]
    pairs = np.stack([np.where(falling, high, low), np.where(falling, low, high)], axis=1)
    return np.asarray(pairs[np.column_stack([np.ones(len(first), bool), last > first])])


def width_for(span: float) -> float:
    return float(2.0 ** math.ceil(math.log2(max(span, 1e-3) / _BUCKETS / 1.5)))


class History:
    """Follows one run in constant memory. Each call reads only rows that it has not seen."""

    def __init__(self, frequency: float | None) -> None:
        self._wanted, self._frequency = frequency or 215.0, math.inf
        self._seen = dict.fromkeys(PLOTTED, 0)
        self._rows = {stream: as_rows(stream, [])[:, :size] for stream, size in PLOTTED.items()}

    def overview(self, source: Source) -> dict[str, Any]:
        width = width_for(last_time(source))
        for stream, seen in self._seen.items():
            self._seen[stream] = count = source.count(stream)
            self._rows[stream] = self._gather(
                source, stream, seen, count, width, self._rows[stream]
            )
        return self._pack(source, self._rows, width)

    def detail(self, source: Source, start: float, end: float) -> dict[str, Any]:
        width, streams = width_for(end - start), {}
        for stream in PLOTTED:

            def time(row: int, stream: str = stream) -> float:
                return float(source.rows(stream, row, row + 1)[0, 0])

            rows = range(source.count(stream))
            first, last = (bisect.bisect(rows, edge, key=time) for edge in (start, end))
            bounds = (max(first - 1, 0), min(last + 1, len(rows)))
            streams[stream] = self._gather(source, stream, *bounds, width, self._rows[stream][:0])
        return self._pack(source, streams, width)

    def _gather(
        self, source: Source, stream: str, start: int, stop: int, width: float, rows: Rows
    ) -> Rows:
        for new in slices(source, stream, start, stop):
            if stream == "impedance":
                rows, new = self._one_frequency(rows, new)
            rows = np.concatenate([rows, reduce(new[:, : rows.shape[1]], width)])
            rows = reduce(rows, width)
        return rows

    def _one_frequency(self, rows: Rows, new: Rows) -> tuple[Rows, Rows]:
        """Of spectra, only the frequency nearest the calibration's is plotted."""
        known = np.append(self._frequency, new[new[:, 1] > 0, 1])
        self._frequency = known[np.argmin(np.abs(np.log(known / self._wanted)))]
        old, added = (
            r[np.abs(r[:, 1] / self._frequency - 1) <= FREQUENCY_TOLERANCE] for r in (rows, new)
        )
        return old, added

    def _pack(self, source: Source, streams: dict[str, Rows], width: float) -> dict[str, Any]:
        packed: dict[str, Any] = {}
        for stream, rows in streams.items():
            steps = np.diff(rows[:, 0])
            if stream != "impedance" and len(steps):
                # A line must not be drawn across time in which nothing was recorded.
                gaps = np.flatnonzero(steps > max(4 * width, _BREAK, 5 * np.median(steps)))
                breaks = np.full((len(gaps), rows.shape[1]), np.nan)
                breaks[:, 0] = rows[gaps, 0]
                rows = np.insert(rows, gaps + 1, breaks, axis=0)
            packed[stream] = _columns(stream, rows.round(9 if stream == "impedance" else 4))
        for stream, most in (("events", _MOST_EVENTS), ("sweep", _MOST_SWEEP_POINTS)):
            packed[stream] = _columns(
                stream, source.rows(stream, max(source.count(stream) - most, 0))
            )
        time, _, _, _, std, _ = self._rows["estimate"].T
        settled = next(iter(time[std < SETTLED_STD].tolist()), None)
        return packed | {"frequency_Hz": for_json(self._frequency), "settled_s": settled}


def _columns(stream: str, rows: Rows) -> dict[str, Any]:
    columns = rows.T if rows.dtype == object else np.where(np.isfinite(rows), rows, None).T  # type: ignore[call-overload]
    return dict(zip(STREAMS[stream], columns.tolist(), strict=False))
