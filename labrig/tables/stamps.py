"""Date-time stamps and clock times as seconds."""

import re
from collections.abc import Sequence
from datetime import date
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from labrig.tables.numbers import Array, BadCell

DAY = 86400.0
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_STAMP = re.compile(
    r"(?P<date>.*?)[\sT,]*(?<![0-9])(?P<h>[0-9]{1,5}):(?P<m>[0-5][0-9])"
    r"(?::(?P<s>[0-5][0-9]|60))?(?:[.,:](?P<fraction>[0-9]+))?\s*(?P<half>[AP]M)?"
    r"\s*(?:Z|UTC|(?P<zone>[+-][0-9]{2}):?(?P<zone_minutes>[0-9]{2})?)?",
    re.IGNORECASE,
)


class Stamps(NamedTuple):
    elapsed: Array
    origins: tuple[float, ...]
    """What the first stamp may be, in seconds since 1970, or since midnight if it has no date."""
    dated: bool
    guessed: bool = False
    """Day and month were told apart only by which leaves no gap of weeks."""


def is_stamp(cell: str) -> bool:
    return len(cell) < 60 and bool(_STAMP.fullmatch(cell.strip()))


@lru_cache(1024)
def _day(text: str, day_first: bool) -> float:
    """Seconds from 1970 to the date; NaN if it is none in this order."""
    numbers = re.findall("[0-9]+", text)
    named = [index for index, month in enumerate(_MONTHS, start=1) if month in text.lower()]
    try:
        if len(named) == 1:
            (day, year), month = sorted(map(int, numbers), key=lambda n: n > 31), named[0]
        elif len(numbers[0]) == 4:
            year, month, day = map(int, numbers)
        elif day_first or "." in text:
            day, month, year = map(int, numbers)
        else:
            month, day, year = map(int, numbers)
        return (date(year + 2000 * (year < 100), month, day) - date(1970, 1, 1)).days * DAY
    except (ValueError, IndexError, OverflowError):
        return float("nan")


def _time_of_day(index: int, cell: str) -> tuple[str, float]:
    found = _STAMP.fullmatch(cell.strip()) if len(cell) < 60 else None
    if not found:
        raise BadCell(index, f"{cell[:40]!r} is not a time like the others")
    parts = [int(found[name] or 0) for name in "hms"]
    if found["s"] is None and found["fraction"] and not found["date"]:
        parts = [0, *parts[:2]]
    elif found["s"] is None and not (found["date"] or found["half"]):
        raise BadCell(index, f"{cell!r} could be hours or minutes", "Save times as hh:mm:ss.")
    if found["half"]:
        parts[0] = parts[0] % 12 + 12 * (found["half"].upper() == "PM")
    seconds = 3600 * parts[0] + 60 * parts[1] + parts[2] + float(f"0.{found['fraction'] or 0}")
    if zone := found["zone"]:
        seconds -= 3600 * int(zone) + 60 * int(zone[0] + (found["zone_minutes"] or "0"))
    return found["date"], seconds


def parse_stamps(cells: Sequence[str]) -> Stamps:
    dates, times = zip(*[_time_of_day(*item) for item in enumerate(cells)], strict=True)
    seconds = np.array(times)
    if not any(dates):
        seconds += DAY * np.cumsum(np.diff(seconds, prepend=seconds[0]) < -DAY / 2)
        return Stamps((seconds - seconds[0]).round(9), (seconds[0],), False)
    orders = [np.array([_day(text, first) for text in dates]) for first in (False, True)]
    possible = sorted((days for days in orders if not np.isnan(days).any()), key=np.ptp)
    if not possible:
        index = max(int(np.argmax(np.isnan(days))) for days in orders)
        raise BadCell(index, f"{cells[index]!r} has no valid date", "Save dates as 2026-12-21.")
    days = possible[0]
    differ = not np.array_equal(days - days[0], possible[-1] - possible[-1][0])
    if differ and np.abs(np.diff(days)).max() > 14 * DAY:
        raise BadCell(
            0, f"in {cells[0]!r} the day or the month may be first", "Save dates as 2026-12-21."
        )
    origins = tuple(float(order[0] + seconds[0]) for order in ([days] if differ else possible))
    return Stamps((days - days[0] + seconds - seconds[0]).round(9), origins, True, differ)
