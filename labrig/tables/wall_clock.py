"""A column of stamps as the time that has really passed."""

from datetime import UTC, datetime
from typing import Any

import numpy as np

from labrig.tables.numbers import Array, BadCell, texts
from labrig.tables.stamps import DAY, HOUR, Stamps, midnight, parse_stamp, parse_stamps

_LONGEST_GUESSED_GAP = 14 * DAY
"""If both orders of day and month leave a longer gap, neither is believed."""
_CHANGE_MONTHS = (3, 4, 9, 10, 11)
_SUNDAY = 6
_LATEST_CHANGE_HOUR = 3
_ISO_ADVICE = "Save dates as 2026-12-21."


class WallClock:
    """Takes the column piece by piece. Without `may_change`, a jump of an hour is just that."""

    def __init__(self, first_cell: str, month_first: bool, may_change: bool = True) -> None:
        first = parse_stamp(first_cell)
        self.dated = bool(first.date)
        self.resolution, self.zone = first.resolution, first.zone
        self.notes: list[tuple[int, str]] = []
        """What was assumed in the latest piece, by row."""
        self._first = first
        self._may_change = may_change and first.zone is None
        self._orders: list[bool | None] = [False, True]
        if month_first and not np.isnan(midnight(first.date, None)):
            self._orders = [None]
        self._last = 0.0
        self._last_step = np.nan
        self._correction = 0.0

    @property
    def origins(self) -> tuple[float, ...]:
        """What the first stamp may be, in seconds since 1970, or since midnight if undated."""
        if not self.dated:
            return (self._first.seconds,)
        return tuple(midnight(self._first.date, o) + self._first.seconds for o in self._orders)

    def read(self, cells: Any) -> Array:
        """Seconds since the first stamp."""
        self.notes = []
        stamps = parse_stamps(cells)
        shown = stamps.seconds - self._first.seconds
        if self.dated:
            shown += self._days(stamps, cells)
        elif any(stamps.dates):
            index = int(np.argmax(np.array(stamps.dates, bool)[stamps.which]))
            raise BadCell(index, f"{texts(cells)[index]!r} is not a time like the others")
        steps = np.diff(shown, prepend=self._last)
        corrections = np.zeros(len(shown))
        if not self.dated:
            corrections[steps < -DAY / 2] = DAY
        if self._may_change:
            corrections += self._clock_changes(shown, steps + corrections)
        elapsed = shown + self._correction + np.cumsum(corrections)
        self._last, self._last_step = shown[-1], steps[-1] + corrections[-1]
        self._correction += corrections.sum()
        return np.asarray(elapsed.round(9))

    def _days(self, stamps: Stamps, cells: Any) -> Array:
        """Seconds from the first date to each row's, in the order of day and month that fits."""
        readings = {
            order: np.array([midnight(text, order) for text in stamps.dates])
            - midnight(self._first.date, order)
            for order in self._orders
        }
        possible = [order for order, days in readings.items() if not np.isnan(days).any()]
        if not possible:
            index = max(int(np.argmax(np.isnan(days[stamps.which]))) for days in readings.values())
            raise BadCell(index, f"{texts(cells)[index]!r} has no valid date", _ISO_ADVICE)
        possible.sort(key=lambda order: np.abs(readings[order]).max())
        days: Array = readings[possible[0]][stamps.which]
        if not np.array_equal(readings[possible[0]], readings[possible[-1]]):
            if np.abs(np.diff(days, prepend=0.0)).max() > _LONGEST_GUESSED_GAP:
                cause = f"in {texts(cells)[0]!r} the day or the month may be first"
                raise BadCell(0, cause, _ISO_ADVICE)
            note = "day and month are taken in the order that leaves no gap of weeks"
            self.notes.append((int(np.argmax(days != 0)), note))
            del possible[1:]
        self._orders = possible
        return days

    def _clock_changes(self, shown: Array, steps: Array) -> Array:
        """An hour to add or take away at each row where summer time ended or began."""
        corrections = np.zeros(len(steps))
        back = (steps >= -HOUR) & (steps < -60)
        for index in np.flatnonzero(back | ((steps >= HOUR) & (steps < 2 * HOUR))).tolist():
            usual = steps[index - 1] if index else self._last_step
            left = steps[index] + (HOUR if back[index] else -HOUR)
            regular = 0 <= usual < HOUR / 2 and left <= max(3 * usual, 60)
            at_night = self._is_night_of_change(shown[index] - steps[index])
            if back[index] and (regular or at_night):
                corrections[index] = HOUR
                note = "the stamps go back by one hour, which is taken for a clock change"
            elif regular and at_night:
                corrections[index] = -HOUR
                note = "the stamps jump by one hour, which is taken for a clock change"
            elif regular or (at_night and usual < HOUR / 2):
                note = "the stamps jump by one hour, which is kept; a clock change would explain it"
            else:
                continue
            self.notes.append((index, note))
        return corrections

    def _is_night_of_change(self, shown: float) -> bool:
        if not self.dated:
            return False
        moments = [datetime.fromtimestamp(max(o + shown, 0), UTC) for o in self.origins]
        return any(
            moment.month in _CHANGE_MONTHS
            and moment.weekday() == _SUNDAY
            and moment.hour <= _LATEST_CHANGE_HOUR
            for moment in moments
        )
