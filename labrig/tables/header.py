"""Finds the header among the top lines of a text, and how its rows are written."""

import csv
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

from labrig.errors import InputError
from labrig.tables.heading import CLOCKS, Heading, candidates, is_table, make_heading
from labrig.tables.labels import Mappings, is_unit, key
from labrig.tables.makers import UNKNOWN, Maker, maker_of
from labrig.tables.numbers import is_number
from labrig.tables.stamps import is_stamp

SEARCHED_LINES = 2000
QUOTED_LINE = re.compile(r'^"((?:[^"\n]|"")*)"(?:[,;\t](?:"")?)*$', re.MULTILINE)
"""A spreadsheet that took a whole line for one cell saves it so."""
SPACE_IN_A_STAMP = re.compile(
    r"(?<=[0-9][-/.][0-9]{2}) (?=[0-9]{1,2}:)|(?<=[-/.][0-9]{4}) (?=[0-9]{1,2}:)"
)
_AXES = (*CLOCKS, "frequency")
_DELIMITERS = "\t;,| "
_PADDING = re.compile(r'(^"|,"?)\t|\t"?(,|$)')
"""Neware puts tabs beside its commas, so that a spreadsheet leaves the cells as they are."""
_LINES_IN_A_CELL = 4
_DECLARED_LENGTH = re.compile(r"Nb header lines\W*(\d{1,6})", re.IGNORECASE)


class Layout(NamedTuple):
    heading: Heading
    line: int
    """The last line of the header, with its units."""
    header_rows: Sequence[Sequence[str]]
    delimiter: str
    quoted: bool
    """Each row is in quotation marks as a whole."""


class _Strength(NamedTuple):
    """What makes a line the likelier header, in order of weight."""

    makes_table: bool
    delimited: bool
    """By more than a space."""
    without_bars: bool
    """Bars may be those of |Z|."""
    names_an_axis: bool
    width: int


class _Header(NamedTuple):
    line: int
    delimiter: str
    rows: list[list[str]]
    """The names, and perhaps the units."""
    names: list[str]
    """Each with its unit."""
    strength: _Strength


def find_layout(name: str, lines: Sequence[str], mappings: Mappings) -> Layout:
    """The last row that names a time and a measurement before the first row of values."""
    maker = maker_of(lines[:SEARCHED_LINES])
    header: _Header | None = None
    nearest: tuple[_Header, list[str]] | None = None
    above: dict[str, _Header] = {}
    for number, line in _logical_lines(lines, _first_line(name, lines, maker)):
        whole = QUOTED_LINE.match(line)
        line = whole[1].replace('""', '"') if whole else line
        rows = {
            delimiter: _cells(line, delimiter) for delimiter in _DELIMITERS if delimiter in line
        }
        if "," in rows and "\t" not in _PADDING.sub("", line):
            rows.pop("\t", None)
        if header and " " in rows and stamps_are_one_cell(header.names):
            rows[" "] = _cells(SPACE_IN_A_STAMP.sub("T", line), " ")
        if header and (delimiter := _delimiter_of_data(header, rows, maker, mappings)):
            heading = _heading(name, header, rows[delimiter], lines, maker, mappings, delimiter)
            return Layout(heading, header.line, header.rows, delimiter, bool(whole))
        headers = {}
        for delimiter, cells in rows.items():
            filled = [cell for cell in cells[:50] if cell]
            values = sum(map(_is_value, filled))
            before = above.get(delimiter)
            if before and values > 1 and (not nearest or before.strength > nearest[0].strength):
                nearest = (before, cells)
            if values <= len(filled) / 2 or (mappings and values < len(filled)):
                headers[delimiter] = _as_header(number, delimiter, cells, before, maker, mappings)
        above = headers
        best = max(headers.values(), key=lambda found: found.strength, default=None)
        outranked = header and best and header.strength.delimited > best.strength.delimited
        if best and best.strength.makes_table and not outranked:
            header = best
    if header and (header.delimiter != " " or not nearest):
        raise InputError(f"{name} has no rows of numbers below its header in line {header.line}")
    if not nearest:
        raise _no_header(name, lines, maker)
    header, cells = nearest
    heading = _heading(name, header, cells, lines, maker, mappings, header.delimiter)
    return Layout(heading, header.line, header.rows, header.delimiter, quoted=False)


def _first_line(name: str, lines: Sequence[str], maker: Maker) -> int:
    """How many lines cannot be the header. The free text among them may hold anything."""
    if maker.table_starts:
        for number, line in enumerate(lines, start=1):
            if re.match(maker.table_starts, line.lstrip('" '), re.IGNORECASE):
                return number
        raise InputError(f"{name} is a {maker.name} file, but holds no spectrum or main curve")
    declared = _DECLARED_LENGTH.search("".join(lines[:3]))
    length = int(declared[1]) if declared else 0
    # An editor may have added or removed lines since the length was declared.
    return length - 1 if 0 < length <= len(lines) and "time" in lines[length - 1].lower() else 0


def _logical_lines(lines: Sequence[str], skipped: int) -> Iterator[tuple[int, str]]:
    """Those that hold something, by number. A quoted cell may span a few."""
    number = skipped
    while number < min(len(lines), skipped + SEARCHED_LINES):
        line, taken = lines[number], 1
        if line.count('"') % 2 and re.search(r'(^|[\t;,|])"[^"]*$', line):
            for count in range(2, _LINES_IN_A_CELL + 1):
                joined = " ".join(lines[number : number + count])
                if not joined.count('"') % 2:
                    line, taken = joined, count
                    break
        number += taken
        if line.strip('\t;,| "'):
            yield number, line


def _cells(line: str, delimiter: str) -> list[str]:
    if delimiter == " " and '"' not in line:
        return re.split(r" +(?![ (\[/])(?<!/ )", line.strip().removeprefix("#").strip())
    try:
        cells = next(csv.reader([line.strip(" ")], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        return []
    return [cell.strip() for cell in cells]


def _is_value(cell: str) -> bool:
    return is_number(cell) or is_stamp(cell)


def _as_header(
    line: int,
    delimiter: str,
    cells: list[str],
    above: _Header | None,
    maker: Maker,
    mappings: Mappings,
) -> _Header:
    rows, names = [cells], cells
    if above and len(above.rows) == 1 and _are_units(cells):
        units = [*cells, *[""] * len(above.names)]
        names = [_with_unit(*pair, maker) for pair in zip(above.names, units, strict=False)]
        if not is_table(candidates(cells, maker, mappings)) or is_table(
            candidates(names, maker, mappings)
        ):
            rows = [above.names, cells]
        else:
            names = cells
    columns = candidates(names, maker, mappings)
    strength = _Strength(
        makes_table=is_table(columns),
        delimited=delimiter != " ",
        without_bars=delimiter != "|",
        names_an_axis=any(column.quantity in _AXES for column in columns.values()),
        width=sum(map(bool, names)),
    )
    return _Header(line, delimiter, rows, names, strength)


def _are_units(cells: Sequence[str]) -> bool:
    filled = [cell for cell in cells if cell]
    units = [cell for cell in filled if is_unit(cell) or re.fullmatch(r"\[.*\]|\(.*\)|#", cell)]
    return len(units) >= len(filled) / 2 and not any(_is_value(c) for c in filled if c != "1")


def _with_unit(name: str, unit: str, maker: Maker) -> str:
    column = maker.column(name)
    stated = column and column.scale and UNKNOWN.column(name) == column
    # Makers also put the names of channels and other notes among the units.
    if not unit or stated or (maker is not UNKNOWN and not is_unit(unit)):
        return name
    return f"{name} ({unit.strip('[]()')})"


def _delimiter_of_data(
    header: _Header, rows: dict[str, list[str]], maker: Maker, mappings: Mappings
) -> str:
    """The delimiter under which this line is a row of the header's table; else empty."""
    if header.delimiter == " ":
        # ZPlot spaces out its header above rows with commas.
        fitting = [d for d, cells in rows.items() if len(cells) == len(header.names)]
    else:
        fitting = [d for d in rows if d == header.delimiter]
    columns = candidates(header.names, maker, mappings)
    axes = [place for place, c in columns.items() if c.quantity in _AXES]
    for delimiter in fitting:
        cells = rows[delimiter]
        if maker.nested and any(cells[: indent(header.names)]):
            continue
        if any(_is_value(cells[place]) for place in axes if place < len(cells)):
            return delimiter
    return ""


def stamps_are_one_cell(names: Sequence[str]) -> bool:
    """Although they hold a space, in a table whose cells are separated by spaces."""
    return not any(key(name) in ("date", "datum") for name in names)


def indent(names: Sequence[str]) -> int:
    return next((place for place, name in enumerate(names) if name), 0)


def _heading(
    name: str,
    header: _Header,
    first_row: Sequence[str],
    lines: Sequence[str],
    maker: Maker,
    mappings: Mappings,
    delimiter: str,
) -> Heading:
    where = f"{name}, line {header.line}"
    heading = make_heading(where, header.names, first_row, maker, mappings)
    starts = started("\n".join(lines[: header.line]), maker)
    # Semicolons are the sign of a country that writes decimal commas.
    return replace(heading, starts=starts, decimal=None if delimiter == ";" else ".")


def started(text: str, maker: Maker) -> list[str]:
    """The stamps in the text that say when the test or a part of it began."""
    if not maker.started:
        return []
    pattern = rf"(?:{maker.started})\W+(?P<stamp>\d.*\w)"
    return [found["stamp"] for found in re.finditer(pattern, text, re.IGNORECASE)]


def _no_header(name: str, lines: Sequence[str], maker: Maker) -> InputError:
    number, first = next(((n, line) for n, line in enumerate(lines, 1) if line.strip()), (0, ""))
    if not number:
        return InputError(f"{name} has no header row: it is empty")
    if re.match(r"\W*(EC|BT)-LAB (SETTING|LOG) FILE", first, re.IGNORECASE):
        return InputError(
            f"{name} holds EC-Lab's settings or log, and no measurements",
            "Import the .mpr or .mpt file beside it.",
        )
    if all(map(_is_value, re.split(r"[\t;,| ]+", first.strip("\t;,| ")))):
        return InputError(
            f"{name} has no header row: line {number} is numbers already",
            "Put a line above it that names the columns, such as 'Test Time / s,Current / A'.",
        )
    kind = f"looks like {maker.name}'s, but " if maker.name else ""
    return InputError(
        f"{name} {kind}has no header row with rows of numbers below it "
        f"(line {number} is {first[:100]!r})"
    )
