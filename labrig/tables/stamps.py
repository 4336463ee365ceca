"""Date-time stamps, times of day and durations, as seconds."""

import contextlib
import re
from datetime import date
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from labrig.tables.numbers import Array, BadCell, texts

HOUR = 3600.0
DAY = 86400.0
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_STAMP = re.compile(
    r"(?P<date>[^:]*?)[\sT,_]*(?<![0-9])(?P<h>[0-9]{1,5}):(?P<m>[0-5]?[0-9](?=:)|[0-5][0-9])"
    r"(?::(?P<s>[0-5]?[0-9]|60))?(?:[.,:](?P<fraction>[0-9]+))?\s*(?P<half>[AP]M)?"
    r"\s*(?P<zoned>Z|UTC|(?P<zone>[+-][0-9]{2}):?(?P<zone_minutes>[0-9]{2})?)?",
    re.IGNORECASE,
)
_DAYS = re.compile(r"([0-9]+) ?(?:d|days?|\.)", re.IGNORECASE)
"""What stands before the hours of a long duration."""
_DAYS_AND_COLON = re.compile(r":?([0-9]+):(?=[0-9]{2}:[0-9]{2}:[0-9]{2}([.,:][0-9]+)?$)")
_BARE_DATE = re.compile(r"[0-9]{1,4}([-/.])([0-9]{1,2}|[a-z]{3})\1[0-9]{1,4}", re.IGNORECASE)
"""Windows programs leave the time out of a stamp at midnight."""


class Stamp(NamedTuple):
    date: str
    """As written; empty if there is none."""
    seconds: float
    """Since that date's midnight, in UTC if a zone is given."""
    resolution: float
    zone: float | None
    """Seconds east of UTC, if it says."""


class Stamps(NamedTuple):
    dates: list[str]
    """Far fewer than there are rows."""
    which: Any
    """For each row, the index of its date."""
    seconds: Array


def _match(cell: str) -> re.Match[str] | None:
    if len(cell) > 60:
        return None
    cell = cell.strip().removeprefix("'")
    if days := _DAYS_AND_COLON.match(cell):
        cell = f"{days[1]}d {cell[days.end() :]}"
    return _STAMP.fullmatch(cell)


def is_stamp(cell: str) -> bool:
    """Whether it is a time, with or without a date or a count of days."""
    found = _match(cell)
    return bool(found and (not found["date"] or _DAYS.fullmatch(found["date"]) or is_dated(cell)))


def is_dated(cell: str) -> bool:
    found = _match(cell)
    return bool(found and len(re.findall("[0-9]+", found["date"])) >= 2)


@lru_cache(1024)
def midnight(text: str, day_first: bool | None) -> float:
    """Seconds from 1970 to the date; NaN if it is none in this order.

    A date with points has the day first, unless `day_first` is None: the month always is.
    """
    numbers = re.findall("[0-9]+", text)
    named = [index for index, month in enumerate(_MONTHS, start=1) if month in text.lower()]
    try:
        if len(named) == 1:
            (day, year), month = sorted(map(int, numbers), key=lambda n: n > 31), named[0]
        elif len(numbers[0]) == 4:
            year, month, day = map(int, numbers)
        elif day_first or (day_first is not None and "." in text):
            day, month, year = map(int, numbers)
        else:
            month, day, year = map(int, numbers)
        return (date(year + 2000 * (year < 100), month, day) - date(1970, 1, 1)).days * DAY
    except (ValueError, IndexError, OverflowError):
        return float("nan")


def parse_stamp(cell: str, index: int = 0) -> Stamp:
    found = _match(f"{cell} 00:00:00" if _BARE_DATE.fullmatch(cell.strip()) else cell)
    if not found:
        raise BadCell(index, f"{cell[:40]!r} is not a time like the others")
    hours, minutes, seconds = (int(found[name] or 0) for name in "hms")
    written, fraction = found["date"], found["fraction"] or ""
    if found["s"] is None and fraction and not written:
        hours, minutes, seconds = 0, hours, minutes
    elif found["s"] is None and not (written or found["half"]):
        raise BadCell(index, f"{cell!r} could be hours or minutes", "Save times as hh:mm:ss.")
    if found["half"]:
        hours = hours % 12 + 12 * (found["half"].upper() == "PM")
    if days := _DAYS.fullmatch(written):
        written, hours = "", hours + 24 * int(days[1])
    east = 0.0
    if zone := found["zone"]:
        east = HOUR * int(zone) + 60 * int(zone[0] + (found["zone_minutes"] or "0"))
    total = HOUR * hours + 60 * minutes + seconds + float(f"0.{fraction}0") - east
    resolution = 10.0 ** -len(fraction) if found["s"] or fraction else 60.0
    return Stamp(written, total, resolution, east if found["zoned"] else None)


def parse_stamps(cells: Any) -> Stamps:
    """From an Arrow array of texts."""
    with contextlib.suppress(BadCell, pa.ArrowInvalid):
        if stamps := _by_parts(cells):
            return stamps
    rows = [parse_stamp(cell, index) for index, cell in enumerate(texts(cells))]
    dates, which = np.unique([row.date for row in rows], return_inverse=True)
    return Stamps(dates.tolist(), which, np.array([row.seconds for row in rows]))


def _by_parts(cells: Any) -> Stamps | None:
    """Cut at the colons, a column has few distinct dates and hours, and each is parsed once.

    None if the cells are not all of the form [date] h:m:s[.fraction] [AM or PM].
    """
    cells = pc.ascii_trim_whitespace(cells)
    half = None
    if cells[0].is_valid and cells[0].as_py().endswith("M"):
        half = pc.utf8_slice_codeunits(cells, -2)
        cells = pc.ascii_rtrim_whitespace(pc.utf8_slice_codeunits(cells, 0, -2))
    parts = pc.split_pattern(cells, ":")
    if cells.null_count or not pc.all(pc.equal(pc.list_value_length(parts), 3)).as_py():
        return None
    heads, minutes, seconds = (pc.list_element(parts, place) for place in range(3))
    heads = pc.binary_join_element_wise(heads, "" if half is None else half, ":00:00")
    distinct = heads.dictionary_encode()
    hours = [parse_stamp(text) for text in distinct.dictionary.to_pylist()]
    minutes = minutes.cast(pa.uint8()).to_numpy()
    seconds = pc.replace_substring(seconds, ",", ".").cast(pa.float64()).to_numpy()
    if not ((minutes < 60) & (seconds >= 0) & (seconds < 61)).all():
        return None
    which = distinct.indices.to_numpy()
    on_the_hour = np.array([hour.seconds for hour in hours])[which]
    return Stamps([hour.date for hour in hours], which, on_the_hour + 60.0 * minutes + seconds)
