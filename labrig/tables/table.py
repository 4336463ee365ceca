"""A file as columns of SI values on a time axis that never goes back."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from labrig.errors import InputError, Warn
from labrig.tables.labels import LABELS, TEMPERATURES, Column
from labrig.tables.layout import Layout, Mappings, lay_out
from labrig.tables.numbers import Array, BadCell, decimal_mark, is_number, parse_numbers
from labrig.tables.stamps import parse_stamps

_OVERLOAD = 1e30
_PLAUSIBLE = {"voltage": (-100, 100), "speed": (0, 150), "frequency": (0, 1e8)}
_PLAUSIBLE |= dict.fromkeys(TEMPERATURES, (-200, 1400))
_UNIX_TIMES = (5e8, 5e9)
_EC_LAB_REST = 3


@dataclass
class Table:
    path: Path
    lines: Array
    time: Array
    columns: dict[str, Array] = field(default_factory=dict)
    """By quantity; NaN where it was not sampled."""
    origins: tuple[float, ...] = ()
    """As in `Stamps`; empty if the file counts time from its own zero."""
    dated: bool = False
    mapped: list[Column] = field(default_factory=list)


def read_table(
    path: Path, warn: Warn, mappings: Mappings = (), decimal: str | None = None
) -> Table:
    layout = lay_out(path, mappings, warn)
    columns = {column.quantity: column for column in layout.columns.values()}
    marks = {decimal_mark(cells) for cells in layout.cells.values()} - {None}
    if not marks and layout.grid.delimiter != ";" and not layout.grid.sheet:
        marks = {"."}
    elif not marks and layout.grid.delimiter == ";":
        marks = {","} if any("," in "".join(cells) for cells in layout.cells.values()) else set()
    mark = decimal or (marks.pop() if len(marks) == 1 else None)
    axis = columns.get("time") or columns.get("date") or columns["frequency"]
    with _located(path, layout, axis):
        if axis.quantity == "frequency":
            table = Table(path, np.array(layout.lines, float), np.zeros(len(layout.lines)))
        else:
            table = _time_axis(path, layout, axis, mark, warn)
    table.mapped = [column for column in columns.values() if column.rank < 0]
    for quantity, column in columns.items():
        if quantity not in ("time", "date", "mode"):
            with _located(path, layout, column):
                values = parse_numbers(layout.cells[quantity], mark, bool(decimal))
                table.columns[quantity] = _in_si(path, column, values, warn)
    if axis.quantity == "frequency":
        conditions = [table.columns[q] for q in (*TEMPERATURES, "soc") if q in table.columns]
        changes = np.diff(np.nan_to_num([table.time, *conditions]), axis=1).any(axis=0)
        table.time[1:] = np.cumsum(changes)
    if "mode" in columns and "current" not in columns:
        resting = [cell.strip() in (str(_EC_LAB_REST), "Rest") for cell in layout.cells["mode"]]
        table.columns["current"] = np.where(resting, 0.0, np.nan)
    unused = [h for i, h in enumerate(layout.header) if h.strip() and i not in layout.columns]
    if unused and not layout.grid.ec_lab:
        warn(f"{path}: columns not used: {', '.join(map(repr, unused))[:300]}")
    with _located(path, layout, axis):
        return _ascending(table)


@contextlib.contextmanager
def _located(path: Path, layout: Layout, column: Column) -> Iterator[None]:
    try:
        yield
    except BadCell as bad:
        line = layout.line if bad.index < 0 else layout.lines[bad.index]
        raise InputError(
            f"{path}, line {line}, column {column.header!r}: {bad}", bad.remedy
        ) from None


def _time_axis(path: Path, layout: Layout, column: Column, mark: str | None, warn: Warn) -> Table:
    cells, lines = layout.cells[column.quantity], np.array(layout.lines, float)
    if not is_number(cells[0]) and ":" in cells[0]:
        if column.quantity == "time" and "date" in layout.cells and len(cells[0].strip()) < 19:
            days = (day.removesuffix(" 00:00:00") for day in layout.cells["date"])
            cells = [f"{day} {time}" for day, time in zip(days, cells, strict=True)]
        stamps = parse_stamps(cells)
        if stamps.guessed:
            warn(f"{path}: day and month are taken in the order that leaves no gap of weeks")
        if len(cells) > 9 and np.mean(np.diff(stamps.elapsed) == 0) > 0.45:
            raise BadCell(
                1, "the stamps are too coarse to tell the rows apart", "Save them with more digits."
            )
        if not stamps.dated and stamps.origins[0] < 60:
            return Table(path, lines, stamps.elapsed + stamps.origins[0])
        return Table(path, lines, stamps.elapsed, origins=stamps.origins, dated=stamps.dated)
    values = parse_numbers(cells, mark, grouped=True)
    if np.isnan(values).any():
        raise BadCell(int(np.argmax(np.isnan(values))), "the time is missing")
    if not column.scale and 3e4 < values[0] < 8e4 and np.ptp(values) < 0.01 * len(values):
        raise BadCell(
            0, "this may be a spreadsheet's day number", "Put the unit in the header: Time / d."
        )
    time = _in_si(path, column, values, warn)
    if _UNIX_TIMES[0] < time[0] < _UNIX_TIMES[1]:
        return Table(path, lines, time - time[0], origins=(float(time[0]),), dated=True)
    if not np.abs(time).max() < _UNIX_TIMES[0]:
        raise BadCell(
            int(np.argmax(~(np.abs(time) < _UNIX_TIMES[0]))), "this time is over 15 years"
        )
    return Table(path, lines, time)


def _in_si(path: Path, column: Column, values: Array, warn: Warn) -> Array:
    if not column.scale:
        if column.unit or column.quantity not in LABELS:
            cause = f"{column.unit!r} is no unit of {column.quantity}" if column.unit else "no unit"
            example = LABELS.get(column.quantity, "Speed / km/h' or 'Phase / deg")
            raise BadCell(-1, cause, f"Write the header like '{example}'.")
        warn(f"{path}: {column.header!r} has no unit, and is read as {LABELS[column.quantity]!r}")
    if (overload := np.abs(values) > _OVERLOAD).any():
        warn(
            f"{path}: {overload.sum()} overload readings in {column.header!r} count as not sampled"
        )
    factor, addend = column.scale or (1.0, 0.0)
    values = np.where(overload, np.nan, values) * (factor * column.sign) + addend
    low, high = _PLAUSIBLE.get(column.quantity, (-np.inf, np.inf))
    wrong = (values < low) | (values > high)
    if column.quantity in TEMPERATURES and (values > 200).any() and not (values < 200).any():
        wrong = values > 200
    if wrong.any():
        raise BadCell(
            int(np.argmax(wrong)), f"this is no plausible {column.quantity}", "Check the unit."
        )
    return values


def _ascending(table: Table) -> Table:
    steps = np.diff(table.time)
    if len(steps) > 1 and steps.max() <= 0 and np.mean(steps < 0) > 0.5:
        table.lines, table.time = table.lines[::-1], table.time[::-1]
        table.columns = {quantity: values[::-1] for quantity, values in table.columns.items()}
        if table.origins:
            table.origins = tuple(origin + table.time[0] for origin in table.origins)
            table.time = table.time - table.time[0]
    elif (steps < 0).any():
        index = int(np.argmax(steps < 0))
        raise BadCell(
            index + 1, f"time goes back by {-steps[index]:g} s", "Sort or split the file."
        )
    return table
