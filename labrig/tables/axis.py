"""A table's time, from its counter, its wall clock, or both."""

import contextlib
import math
import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from labrig.tables.heading import Heading
from labrig.tables.labels import MAPPED
from labrig.tables.numbers import Array, BadCell, is_number, texts
from labrig.tables.stamps import DAY, HOUR, is_dated, is_stamp, parse_stamps
from labrig.tables.wall_clock import WallClock

_UNIX_TIMES = (5e8, 5e9)
_SPREADSHEET_DAYS = (3e4, 8e4)
_SPREADSHEET_1970 = 25569
_UNITS = {"ms": 1e-3, "s": 1.0, "min": 60.0, "h": HOUR, "d": DAY}
_TELLING_SPAN = 30.0
"""Seconds of whole-second stamps that show a counter's unit."""
_LATEST_FIRST_ROW = 60.0
"""Seconds. A time in h:m:s that starts later is counted from its first row."""
_TELLING_TICKS = 20
"""So many ticks of the wall clock can overrule the unit that a header states."""
_JITTER = 1.0
"""Seconds by which a cycler's time may step back where two records cross."""

Numbers = Callable[[str], Array]
"""Gives a quantity's cells as they are written, in no particular unit."""


class Undecided(Exception):
    """More rows are needed to tell how the table is to be read."""


class TimeAxis:
    """Takes a table piece by piece. The first piece settles how it is read.

    A counter is preferred, as it is finer than a stamp and knows no summer time. The stamps give
    its origin, its unit if it states none, and its place each time that it starts again.
    """

    def __init__(self, heading: Heading) -> None:
        self._heading = heading
        self._counter = next((q for q in ("time", "steptime") if q in heading.columns), "")
        self.origins: tuple[float, ...] = ()
        """What time zero may be, as in `WallClock`; empty if the file does not say."""
        self.dated = False
        self.zone: float | None = None
        """Seconds from UTC to the lab's clock, if the origins are in UTC."""
        self.descending = False
        self.unit = ""
        """The counter's, if it was found from the stamps."""
        self.notes: list[tuple[int, str]] = []
        """What was assumed in the latest piece, by row."""
        self._wall: WallClock | None = None
        self._wall_factor = 0.0
        """Seconds in a unit of the stamps, if they are numbers."""
        self._wall_zero = 0.0
        self._factor = 1.0
        self.in_text = False
        """The counter is written as h:m:s."""
        self._lost_hours: float | None = None
        """Seconds, if a spreadsheet has saved the counter as minutes and seconds alone."""
        self._restarts = self._counter == "steptime"
        self._offset = 0.0
        self._first_time = math.nan
        self._last_count = self._last_wall = self._last_time = math.nan

    def read(self, cells: Mapping[str, Any], numbers: Numbers, may_wait: bool) -> Array:
        self.notes = []
        first = math.isnan(self._first_time)
        if first:
            self._choose_clocks(cells)
        wall = self._wall_time(cells, numbers)
        if self._counter:
            count = self._count(cells, numbers)
            if first:
                self._settle_counter(count, wall, may_wait)
            time = self._counted(count * self._factor, wall)
        else:
            assert wall is not None
            time = wall + self._offset
            if len(time) > 9 and first and np.mean(np.diff(time) == 0) > 0.45:
                cause = "the stamps are too coarse to tell the rows apart"
                raise BadCell(1, cause, "Save them with more digits.")
        if first:
            self._first_time = time[0]
        if self._wall and (self._wall.dated or self._counter or not self._offset):
            self.origins = tuple(origin - self._first_time for origin in self._wall.origins)
            self.dated, self.zone = self._wall.dated, self._wall.zone
        return self._in_order(time)

    def _choose_clocks(self, cells: Mapping[str, Any]) -> None:
        heading = self._heading
        month_first = heading.maker.month_first
        first = {quantity: texts(column[:1])[0] for quantity, column in cells.items()}
        self.in_text = ":" in first.get(self._counter, "")
        if re.fullmatch(r"\s*\d+:\d\d[.,]\d+\s*", first.get("time", "")):
            self._lost_hours = 0.0
        stamp = texts(self._stamps(cells)[:1])[0] if "stamp" in cells else ""
        if not self._counter:
            self._wall = WallClock(stamp or first["date"], month_first)
        elif is_stamp(stamp):
            with contextlib.suppress(BadCell):
                self._wall = WallClock(stamp, month_first)
        elif is_number(stamp):
            self._wall_factor = math.nan
        elif self.in_text and self._counter == "time":
            self._wall = WallClock(first["time"], month_first, not heading.counts_elapsed_time)
            self._counter = ""
        if self._wall and not self._counter and not self._wall.dated:
            (since_midnight,) = self._wall.origins
            self._offset = since_midnight if since_midnight < _LATEST_FIRST_ROW else 0.0

    def _stamps(self, cells: Mapping[str, Any]) -> Any:
        if self.in_text and not self._counter:
            return cells["time"]
        stamps = cells.get("stamp", cells.get("date"))
        if "date" in cells and "stamp" in cells and not is_dated(texts(stamps[:1])[0]):
            days = pc.replace_substring_regex(cells["date"], " 0?0:00(:00)?$", "")
            return pc.binary_join_element_wise(days, stamps.cast(pa.string()), " ")
        return stamps

    def _wall_time(self, cells: Mapping[str, Any], numbers: Numbers) -> Array | None:
        """Seconds since the first stamp. Beside a counter, unreadable stamps are done without."""
        try:
            if self._wall:
                elapsed = self._wall.read(self._stamps(cells))
                self.notes += self._wall.notes if not self._counter or self._restarts else []
                return elapsed
            return self._numeric_stamps(numbers("stamp")) if self._wall_factor else None
        except BadCell:
            if not self._counter:
                raise
            self._wall, self._wall_factor = None, 0.0
            return None

    def _numeric_stamps(self, values: Array) -> Array:
        if math.isnan(self._wall_factor):
            self._wall_zero = values[0]
            if _UNIX_TIMES[0] < values[0] < _UNIX_TIMES[1]:
                self._wall_factor = 1.0
            elif _SPREADSHEET_DAYS[0] < values[0] < _SPREADSHEET_DAYS[1]:
                self._wall_factor = DAY
        if math.isnan(self._wall_factor) or np.isnan(values).any():
            raise BadCell(0, "this is no stamp")
        return (values - self._wall_zero) * self._wall_factor

    def _count(self, cells: Mapping[str, Any], numbers: Numbers) -> Array:
        if self.in_text:
            stamps = parse_stamps(cells[self._counter])
            if any(stamps.dates):
                index = int(np.argmax(np.array(stamps.dates, bool)[stamps.which]))
                raise BadCell(index, "this is a date, among durations")
            return self._with_hours(stamps.seconds)
        values = numbers(self._counter)
        if np.isnan(values).any():
            raise BadCell(int(np.argmax(np.isnan(values))), "the time is missing")
        return values

    def _with_hours(self, seconds: Array) -> Array:
        if self._lost_hours is None:
            return seconds
        steps = np.diff(seconds, prepend=self._last_count - self._lost_hours)
        hours: Array = self._lost_hours + HOUR * np.cumsum(steps < -HOUR / 2)
        self._lost_hours = hours[-1]
        return seconds + hours

    def _settle_counter(self, count: Array, wall: Array | None, may_wait: bool) -> None:
        if not self.in_text:
            self._factor = self._seconds_in_unit(count, wall, may_wait)
        start = count[0] * self._factor
        if self._factor == DAY and _SPREADSHEET_DAYS[0] < count[0] < _SPREADSHEET_DAYS[1]:
            self._offset, self.origins = -start, (start - _SPREADSHEET_1970 * DAY,)
            self.dated = True
        elif _UNIX_TIMES[0] < start < _UNIX_TIMES[1]:
            self._offset, self.origins, self.dated, self.zone = -start, (start,), True, 0.0
        elif self.in_text and start >= _LATEST_FIRST_ROW and self._counter == "time":
            self._offset = -start
        elif self._wall_factor:
            days = _SPREADSHEET_1970 if self._wall_factor == DAY else 0
            self.origins, self.dated = ((self._wall_zero - days) * self._wall_factor - start,), True
            self.zone = None if days else 0.0
        else:
            self._origin_above_header(start)

    def _seconds_in_unit(self, count: Array, wall: Array | None, may_wait: bool) -> float:
        column = self._heading.columns[self._counter]
        if column.scale:
            shown = "" if wall is None or column.rank == MAPPED else self._proven_unit(count, wall)
            if not shown or _UNITS[shown] == column.scale[0]:
                return column.scale[0]
            self.unit = shown
            self.notes.append((-1, f"the stamps show that {column.header!r} counts in {shown}"))
            return _UNITS[shown]
        if column.unit:
            advice = "Write the header like 'Test Time / s'."
            raise BadCell(-1, f"{column.unit!r} is no unit of time", advice)
        if wall is not None:
            if may_wait and wall[-1] < _TELLING_SPAN:
                raise Undecided
            self.unit = _unit_by_stamps(count, wall)
        if self.unit:
            return _UNITS[self.unit]
        if _SPREADSHEET_DAYS[0] < count[0] < _SPREADSHEET_DAYS[1] and (
            np.ptp(count) < 0.01 * len(count)
        ):
            advice = f'If so, give --column "time/d={column.header}".'
            raise BadCell(0, "this may be a spreadsheet's day number", advice)
        self.unit = "ms" if _UNIX_TIMES[0] < count[0] / 1000 < _UNIX_TIMES[1] else "s"
        self.notes.append((-1, f"{column.header!r} has no unit, and is read in {self.unit}"))
        return _UNITS[self.unit]

    def _proven_unit(self, count: Array, wall: Array) -> str:
        """One in which the counter also spans what the stamps do. Digatron's `#s` may be ms."""
        tick = max(self._wall.resolution if self._wall else 1.0, 1.0)
        unit = _unit_by_stamps(count, wall) if wall[-1] >= _TELLING_TICKS * tick else ""
        counted = np.maximum(np.diff(count), 0).sum()
        return unit if unit and math.isclose(counted * _UNITS[unit], wall[-1], rel_tol=0.1) else ""

    def _origin_above_header(self, start: float) -> None:
        """The time counts from the test's start, unless it is too small for this part of it."""
        month_first = self._heading.maker.month_first
        clocks = [WallClock(text, month_first) for text in self._heading.starts if is_dated(text)]
        known = [tuple(o for o in clock.origins if not math.isnan(o)) for clock in clocks]
        if known := sorted(filter(None, known)):
            fitting = [origins for origins in known if origins[0] + start > known[-1][0] - _JITTER]
            self.origins, self.dated = (fitting or known)[0], True

    def _counted(self, count: Array, wall: Array | None) -> Array:
        if math.isnan(self._last_count):
            self._last_count, self._last_wall = count[0], 0.0
            steps = np.diff(count)
            self.descending = _descends(steps)
        time = count + self._offset
        if (wall is not None or self._restarts) and not self.descending:
            time = self._across_restarts(count, wall)
        if not np.abs(time).max() < _UNIX_TIMES[0]:
            raise BadCell(int(np.argmax(np.abs(time))), "this time is over 15 years")
        if wall is not None:
            self._compare(time, wall)
            self._last_wall = wall[-1]
        self._last_count = count[-1]
        return time

    def _across_restarts(self, count: Array, wall: Array | None) -> Array:
        """A step begins where the one before ended, unless the stamps say otherwise."""
        steps = np.diff(count, prepend=self._last_count)
        again = (steps < -_JITTER) | ((steps < 0) & (count < _JITTER))
        resolution = self._wall.resolution if self._wall else 1.0
        if again.any() and not self._restarts:
            note = "the time starts again, so the stamps are used to carry it on"
            self.notes.append((int(np.argmax(again)), note))
        if wall is not None:
            unseen = np.abs(np.diff(wall, prepend=self._last_wall) - steps) > resolution + _JITTER
            again |= unseen & (self._restarts | (np.cumsum(again) > 0))
        self._restarts |= bool(again.any())
        zero = count[0] + self._offset if math.isnan(self._first_time) else self._first_time
        offsets = [self._offset]
        for index in np.flatnonzero(again).tolist():
            ended = offsets[-1] + (count[index - 1] if index else self._last_count)
            stamped = ended if wall is None else zero + wall[index] - count[index]
            agreed = abs(stamped - ended) <= resolution
            offsets.append(ended if agreed else max(stamped, ended - count[index]))
        self._offset = offsets[-1]
        time: Array = count + np.array(offsets)[np.cumsum(again)]
        return np.where(time == count, time, time.round(9))

    def _compare(self, time: Array, wall: Array) -> None:
        passed = time - (time[0] if math.isnan(self._first_time) else self._first_time)
        slack = 2 * (self._wall.resolution if self._wall else 1.0) + 30 + 0.02 * np.abs(passed)
        apart = np.abs(wall - passed)
        if (wrong := (apart > slack) & (np.abs(apart - HOUR) > slack)).any():
            counter, stamp = (self._heading.columns[q].header for q in (self._counter, "stamp"))
            note = (
                f"{counter!r} and {stamp!r} disagree from here on, as after a pause or with a "
                f'wrong unit; the first is used, unless you give --column "time={stamp}"'
            )
            self.notes.append((int(np.argmax(wrong)), note))

    def _in_order(self, time: Array) -> Array:
        before = time[0] if math.isnan(self._last_time) else self._last_time
        steps = np.diff(time, prepend=before)
        if math.isnan(self._last_time) and not self._counter:
            self.descending = _descends(steps[1:])
        if self.descending and steps.max() > 0:
            raise BadCell(int(np.argmax(steps > 0)), "time turns round", "Sort or split the file.")
        if not self.descending and steps.min() < 0:
            held = np.maximum.accumulate(np.maximum(time, before))
            allowed = _JITTER if self._heading.maker.name else 0.0
            if (wrong := held - time > allowed).any():
                index = int(np.argmax(wrong))
                raise self._going_back(index, held[index], time[index])
            note = "time steps back by under a second, and is held until it has caught up"
            self.notes.append((int(np.argmax(steps < 0)), note))
            time = held
        self._last_time = time[-1]
        return time

    def _going_back(self, index: int, before: float, after: float) -> BadCell:
        cause = f"time goes back by {before - after:g} s"
        if after - self._first_time > 0.1 * (before - self._first_time):
            return BadCell(index, cause, "Check the rows around it, or split the file there.")
        return BadCell(
            index,
            f"{cause}, to where it began, as the time of a step or of a second test does",
            'If it counts within each step, give --column "step time=HEADER". Else split the file.',
        )


def _descends(steps: Array) -> bool:
    return bool(len(steps) > 1 and steps.max() <= 0 and np.mean(steps < 0) > 0.5)


def _unit_by_stamps(count: Array, wall: Array) -> str:
    """The unit in which the counter keeps pace with the stamps; empty if there is none."""
    counted = np.cumsum(np.maximum(np.diff(count, prepend=count[0]), 0))
    _, marks = np.unique(wall // _TELLING_SPAN, return_index=True)
    marks = np.sort(marks) if len(marks) > 1 else np.array([0, len(wall) - 1])
    seconds, units = np.diff(wall[marks]), np.diff(counted[marks])
    telling = (seconds >= 2) & (units > 0)
    if not telling.any():
        return ""
    ratio = np.median(seconds[telling] / units[telling])
    return next((name for name, factor in _UNITS.items() if 0.5 < ratio / factor < 2), "")
