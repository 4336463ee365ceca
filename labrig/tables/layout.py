"""Finds the header among a file's rows, and collects the cells below it."""

import contextlib
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path

from labrig.errors import InputError, Warn
from labrig.tables.grid import MOST_ROWS, Grid, Row, grids
from labrig.tables.labels import Column, find_columns, is_unit
from labrig.tables.numbers import is_number
from labrig.tables.stamps import is_stamp

Mappings = Sequence[Mapping[str, Column]]

_SEARCHED_ROWS = 1000
_COMMENT = re.compile(r"#(?!(N/A|NV|[^\s!?]+[!?])$)")
"""A spreadsheet's error, such as #DIV/0!, is none."""
_AXES = {"time", "date", "mode"}


@dataclass
class Layout:
    grid: Grid
    header: list[str]
    line: int
    """The header's last line."""
    columns: dict[int, Column]
    lines: list[int] = field(default_factory=list)
    cells: dict[str, list[str]] = field(default_factory=dict)


def lay_out(path: Path, mappings: Mappings, warn: Warn) -> Layout:
    found: list[Layout] = []
    refusals = []
    for grid in grids(path):
        try:
            found += filter(None, [_find_header(grid, mappings)])
        except InputError as refusal:
            refusals.append(refusal)
    if not found:
        raise refusals[0] if refusals else _no_header(path)
    if found[0].grid.sheet and len(found) > 1:
        sheets = ", ".join(layout.grid.sheet for layout in found)
        raise InputError(f"{path} has a table on several sheets ({sheets})", "Save each as a file.")
    layout = max(found, key=lambda layout: (layout.grid.delimiter != " ", len(layout.columns)))
    layout.columns = _one_each(path, layout)
    _collect(path, layout, warn)
    return layout


def _is_value(cell: str) -> bool:
    return is_number(cell) or is_stamp(cell)


def _find_header(grid: Grid, mappings: Mappings) -> Layout | None:
    """The last row, before any data, that names a time and something else."""
    best, above = None, (0, [""])
    for line, cells in islice((row for row in grid.rows() if any(row[1])), _SEARCHED_ROWS):
        values = sum(map(_is_value, cells[:50]))
        if best and values > 1:
            break
        filled = [cell for cell in cells if cell.strip()]
        if not values and sum(map(is_unit, filled)) > max(len(filled) / 2, 1):
            units = [*cells, *[""] * len(above[1])]
            joined = [
                f"{a} ({u})" if u.strip() else a for a, u in zip(above[1], units, strict=False)
            ]
            best = (
                _as_header(grid, (line, joined), mappings)
                or _as_header(grid, (line, cells), mappings)
                or best
            )
        elif values <= len(filled) / 2 or mappings:
            best = _as_header(grid, (line, cells), mappings) or best
        above = (line, cells)
    return best


def _as_header(grid: Grid, row: Row, mappings: Mappings) -> Layout | None:
    columns = find_columns(row[1], mappings)
    quantities = {column.quantity for column in columns.values()}
    spectrum = "frequency" in quantities and quantities & {"real", "modulus"}
    if spectrum or (quantities & {"time", "date"} and quantities - _AXES):
        return Layout(grid, row[1], row[0], columns)
    return None


def _no_header(path: Path) -> InputError:
    first = ""
    with contextlib.suppress(StopIteration, IndexError):
        line, cells = next(row for row in grids(path)[0].rows() if any(row[1]))
        first = f" (line {line} is {' '.join(cells)[:100]!r})"
    return InputError(
        f"{path}: no header row names both a time and a measurement{first}",
        "Use labels such as 'Test Time / s' and 'Current / A', or give `labrig import` "
        "--column ROLE=HEADER.",
    )


def _one_each(path: Path, layout: Layout) -> dict[int, Column]:
    chosen: dict[str, tuple[tuple[bool, int], int]] = {}
    ranked = [
        ((bool(c.unit and not c.scale) and c.rank >= 0, c.rank), i)
        for i, c in layout.columns.items()
    ]
    for rank, index in sorted(ranked):
        column = layout.columns[index]
        best, place = chosen.setdefault(column.quantity, (rank, index))
        if place != index and best == rank and not layout.grid.ec_lab:
            raise InputError(
                f"{path}, line {layout.line}: both {layout.header[place]!r} and "
                f"{column.header!r} could be the {column.quantity}",
                f"Rename one, or give `labrig import` --column {column.quantity}=HEADER.",
            )
    if not layout.grid.ec_lab:
        chosen.pop("mode", None)
    return {index: layout.columns[index] for _, index in chosen.values()}


def _collect(path: Path, layout: Layout, warn: Warn) -> None:
    header, places = layout.header, list(layout.columns)
    width = max(index for index, cell in enumerate(header) if cell.strip()) + 1
    needed, first_name = max(places) + 1, header[places[0]]
    kept: list[list[str]] = [[] for _ in places]
    shapes: dict[int, int] = {}
    last: list[list[str]] = [header, header]
    for line, cells in layout.grid.rows():
        if line <= layout.line or not "".join(cells).strip() or _COMMENT.match(cells[0]):
            continue
        if len(cells) > width and "".join(cells[len(header) :]).strip():
            raise InputError(
                f"{path}, line {line}: {len(cells)} cells, but the header has {width}",
                "With decimal commas, separate the columns by semicolons or tabs.",
            )
        if len(cells) < needed:
            if not layout.grid.sheet:
                shapes[len(layout.lines)] = len(cells)
            cells = [*cells, *[""] * needed]
        elif cells[places[0]] == first_name:
            continue
        if len(layout.lines) == MOST_ROWS:
            raise InputError(f"{path} has over {MOST_ROWS:,} rows")
        layout.lines.append(line)
        last = [last[1], cells]
        for column, place in zip(kept, places, strict=True):
            column.append(cells[place])
    layout.cells = {layout.columns[p].quantity: c for p, c in zip(places, kept, strict=True)}
    if not (count := len(layout.lines)):
        raise InputError(f"{path} has no rows below its header")
    if (
        layout.grid.unterminated
        and count > 1
        and (count - 1 in shapes or _cut(last[0], last[1], width))
    ):
        count -= 1
    times = layout.cells.get("time") or layout.cells.get("date") or layout.cells["frequency"]
    while count > max(len(layout.lines) - 10, 1) and not re.search("[0-9]", times[count - 1][:4]):
        count -= 1
    if count < len(layout.lines):
        warn(
            f"{path}: from line {layout.lines[count]} on, the end is cut off or is no data; skipped"
        )
    for index, size in shapes.items():
        if index < count:
            raise InputError(
                f"{path}, line {layout.lines[index]}: {size} cells, but the header has {width}"
            )
    del layout.lines[count:]
    for column in kept:
        del column[count:]


def _cut(before: list[str], last: list[str], width: int) -> bool:
    """Whether the row lacks cells, or its last number the exponent that the one above has."""
    if len(last) < min(width, len(before)):
        return True
    above, own = (re.search("[eE][+-][0-9]{3}$", row[:width][-1]) for row in (before, last))
    return bool(above and not own) or last[:width][-1].endswith(("-", "+", "e", "E"))
