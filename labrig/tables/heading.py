"""What each column of a table is, given its header and its first row."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from labrig.errors import InputError
from labrig.tables.labels import (
    MAPPED,
    Column,
    Mappings,
    mapped_columns,
    may_be_temperature,
    stated_unit,
)
from labrig.tables.makers import UNKNOWN, Maker
from labrig.tables.numbers import is_number
from labrig.tables.stamps import is_dated, is_stamp

CLOCKS = ("time", "steptime", "stamp", "date")
_HELPERS = (*CLOCKS, "mode", "state")
"""Quantities that are no measurement by themselves."""
_UNMISTAKABLE_TIME = 1
"""Up to this rank, a header says that its time is elapsed, not that of the day."""


@dataclass(frozen=True)
class Heading:
    where: str
    """The file, and the line of the header if it has lines."""
    maker: Maker
    headers: Sequence[str]
    columns: Mapping[str, Column]
    """By quantity, those that are read."""
    places: Mapping[str, int]
    starts: Sequence[str] = ()
    """Stamps above the header, which say when the test and its parts began."""
    decimal: str | None = None
    """The mark to assume where no number shows it."""

    @property
    def axis(self) -> str:
        """The quantity that every row must have."""
        return next(quantity for quantity in (*CLOCKS, "frequency") if quantity in self.columns)

    @property
    def unused(self) -> list[str]:
        used = set(self.places.values())
        return [text for place, text in enumerate(self.headers) if text and place not in used]

    @property
    def counts_elapsed_time(self) -> bool:
        return "time" in self.columns and MAPPED < self.columns["time"].rank <= _UNMISTAKABLE_TIME


class Block(NamedTuple):
    """Some rows of a table."""

    lines: NDArray[np.int64]
    cells: Mapping[str, Any]
    """By quantity, an Arrow array of texts, or of numbers if the file is binary."""


def candidates(headers: Sequence[str], maker: Maker, mappings: Mappings) -> dict[int, Column]:
    """By position, every column that is recognised or mapped."""
    found = {place: column for place, text in enumerate(headers) if (column := maker.column(text))}
    if maker is not UNKNOWN:
        # A cycler's own state of charge rests on a capacity that nobody need have entered.
        found = {place: column for place, column in found.items() if column.quantity != "soc"}
    return found | mapped_columns(headers, mappings)


def measures(columns: Mapping[int, Column]) -> bool:
    return any(column.quantity not in _HELPERS for column in columns.values())


def is_table(columns: Mapping[int, Column]) -> bool:
    """Whether they are a time and a measurement, or a spectrum."""
    quantities = {column.quantity for column in columns.values()}
    spectrum = "frequency" in quantities and bool(quantities & {"real", "imag", "modulus"})
    return spectrum or (measures(columns) and not quantities.isdisjoint(CLOCKS))


def choose(
    where: str, columns: Mapping[int, Column], first_row: Sequence[str], maker: Maker
) -> dict[str, int]:
    """The position of the column to read for each quantity."""
    cells = {place: first_row[place].strip() if place < len(first_row) else "" for place in columns}
    ranked: dict[str, list[tuple[bool, int, bool, int]]] = {}
    for place, quantity in _sort_clocks(columns, cells).items():
        column = columns[place]
        odd_unit = bool(column.unit) and not column.scale and not is_stamp(cells[place])
        order = (odd_unit and column.rank != MAPPED, column.rank, column.sign < 0, place)
        ranked.setdefault(quantity, []).append(order)
    places = {quantity: min(orders)[-1] for quantity, orders in ranked.items()}
    for quantity in _needless(places, columns):
        places.pop(quantity, None)
    for quantity, place in places.items():
        best = min(ranked[quantity])
        rivals = [other for *order, other in ranked[quantity] if (*order, place) == best]
        minor = quantity == "state" or (quantity == "stamp" and "time" in places)
        if len(rivals) > 1 and maker is UNKNOWN and not minor:
            first, second = (columns[rival].header for rival in rivals[:2])
            role = columns[place].quantity.replace("stamp", "time")
            raise InputError(
                f"{where}: both {first!r} and {second!r} could be the {role}",
                f"Rename one, or give `labrig import` --column {role}=HEADER.",
            )
    return dict(sorted(places.items(), key=lambda item: item[1]))


def _sort_clocks(columns: Mapping[int, Column], cells: Mapping[int, str]) -> dict[int, str]:
    """Each column's quantity, with counters told from wall clocks by what they hold."""
    quantities = {place: column.quantity for place, column in columns.items()}
    for place, quantity in quantities.items():
        at_midnight = cells[place].endswith((" 00:00:00", " 0:00"))
        if quantity == "date" and is_dated(cells[place]) and not at_midnight:
            quantities[place] = "stamp"
    has_date = "date" in quantities.values()
    for place, quantity in quantities.items():
        rank = columns[place].rank
        of_day = has_date and is_stamp(cells[place]) and not MAPPED < rank <= _UNMISTAKABLE_TIME
        if quantity in ("time", "steptime") and (is_dated(cells[place]) or of_day):
            quantities[place] = "stamp"
    has_counter = "time" in quantities.values()
    for place, quantity in quantities.items():
        if quantity == "stamp" and is_number(cells[place]) and not has_counter:
            quantities[place] = "time"
        elif quantity == "date" and is_dated(cells[place]) and "stamp" not in quantities.values():
            quantities[place] = "stamp"
    return quantities


def _needless(places: Mapping[str, int], columns: Mapping[int, Column]) -> list[str]:
    """The quantities that another column makes superfluous."""
    named = [quantity for quantity, place in places.items() if columns[place].rank == MAPPED]
    needless = []
    if "stamp" in named and "time" not in named:
        needless += ["time", "steptime"]
    elif "steptime" in named and "time" not in named:
        needless += ["time"]
    elif "time" in places:
        needless += ["steptime"]
    if "stamp" not in places and not places.keys().isdisjoint(("time", "steptime")):
        needless += ["date"]
    if {"real", "imag"} <= places.keys() or not {"modulus", "phase"} <= places.keys():
        needless += ["modulus", "phase"]
    needless += ["mode", "control", "dq"] if "current" in places else ["state"]
    return needless


def make_heading(
    where: str,
    headers: Sequence[str],
    first_row: Sequence[str],
    maker: Maker,
    mappings: Mappings,
) -> Heading:
    """Refuses, with the cause, headers that make no table."""
    if maker.summary and any(re.match(maker.summary, text, re.I) for text in headers):
        raise InputError(
            f"{where}: these are {maker.name}'s statistics of each cycle, which are no time series",
            "Import the table of records instead.",
        )
    columns = candidates(headers, maker, mappings)
    # An empty header is the time's in PicoLog, but not where a row merely ends in a delimiter.
    columns = {place: column for place, column in columns.items() if column.header or not place}
    if not is_table(columns):
        stamped = [place for place, cell in enumerate(first_row[: len(headers)]) if is_dated(cell)]
        if not measures(columns) or not stamped:
            raise _lacking(f"{where} ({maker.name})" if maker.name else where, headers, columns)
        columns[stamped[0]] = Column("stamp", headers[stamped[0]], None)
    places = choose(where, columns, first_row, maker)
    chosen = {name: columns[place]._replace(quantity=name) for name, place in places.items()}
    if chosen.keys() <= {*CLOCKS, "state", "frequency"}:
        raise _lacking(where, headers, {places[name]: chosen[name] for name in chosen})
    return Heading(where, maker, headers, chosen, places)


def _lacking(where: str, headers: Sequence[str], columns: Mapping[int, Column]) -> InputError:
    listed = listing(headers)
    if any(column.quantity == "frequency" for column in columns.values()):
        return InputError(
            f"{where}: there is a frequency, but no two of {listed} are known as an impedance",
            "Name its parts with --column real/ohm=HEADER and --column imag/ohm=HEADER, "
            "or as modulus and phase.",
        )
    if measures(columns):
        return InputError(
            f"{where}: only the time is lacking; none of {listed} is known as one",
            "Name it with --column time/s=HEADER. A table of cycles or steps is no time series.",
        )
    if warm := [header for header in headers if may_be_temperature(header)]:
        unknown = [h for place, h in enumerate(headers) if place not in columns and h not in warm]
        others = f", and none of {listing(unknown)} is known as a measurement" * any(unknown)
        return InputError(
            f"{where}: nothing says where the temperatures {listing(warm)} were measured{others}",
            f"Name each, as in {advice_for(warm[0])}",
        )
    if any(column.quantity in CLOCKS for column in columns.values()):
        return InputError(
            f"{where}: there is a time, but none of {listed} is known as a measurement",
            "Name each with --column ROLE=HEADER, such as --column current/A=HEADER.",
        )
    return InputError(
        f"{where}: no header row names a time or a measurement; this one has {listed}",
        "Use labels such as 'Test Time / s' and 'Current / A', or give --column ROLE=HEADER.",
    )


def listing(headers: Sequence[str]) -> str:
    return ", ".join(repr(header) for header in headers if header)[:300]


def advice_for(temperature: str) -> str:
    unit = "" if stated_unit(temperature, "surface") else "/degC"
    return f'--column "surface{unit}={temperature}" (or core, ambient, top, bottom)'
