"""The rows below a header, split into the cells that are wanted."""

import csv
import io
import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from labrig.errors import InputError, Warn
from labrig.tables.header import QUOTED_LINE, SPACE_IN_A_STAMP, Layout, indent, stamps_are_one_cell
from labrig.tables.heading import Block
from labrig.tables.stamps import is_stamp
from labrig.tables.text import LONGEST_LINE, count_lines

_COMMENT = re.compile(r"~|#(?!(N/A|NV|[^\s!?]+[!?])$)")
"""A spreadsheet's error, such as #DIV/0!, is none."""
_SUMMARY = re.compile(
    r"((sub|grand )?totals?|sum|summe|gesamt|average|avg|mean|mittelwert|(min|max)(imum)?)\W*",
    re.IGNORECASE,
)
"""The first cell of a row that someone has added below the data."""
_LONGEST_FOOTER = 10
"""Rows that are no data, at the end of a file."""


class Body:
    """Takes the text piece by piece. With `lenient`, a broken row is skipped with a warning."""

    def __init__(self, name: str, layout: Layout, warn: Warn, lenient: bool) -> None:
        self._name, self._layout, self._warn, self._lenient = name, layout, warn, lenient
        heading = layout.heading
        self._places = heading.places
        self._axis = heading.places[heading.axis]
        self._needed = max(p for quantity, p in heading.places.items() if quantity != "state") + 1
        self._width = max(place for place, text in enumerate(heading.headers) if text) + 1
        self._repeated = {row[self._axis] for row in layout.header_rows if self._axis < len(row)}
        self._line = layout.line + 1
        self._unclosed = ""
        self._last_row: list[str] = []
        self._footer: list[tuple[int, str]] = []
        """The line and the fault of each row since the last good one."""
        self._ended = False

    def split(self, text: str) -> Block:
        text = self._tidy(self._unclosed + text)
        opening = self._open_quotation(text)
        text, self._unclosed = text[:opening], text[opening:]
        count = count_lines(text)
        block = self._at_once(text, count) or self._row_by_row(text)
        self._line += count
        return block

    def finish(self, rest: str) -> Block:
        """`rest` is the file's last line, if it has no end and so may be cut off."""
        block = self._row_by_row(self._tidy(self._unclosed + rest), may_be_cut=bool(rest))
        if self._footer and not self._last_row:
            self._refuse(*self._footer[0])
        elif self._footer:
            line = self._footer[0][0]
            self._warn(
                f"{self._name}: from line {line} on, the end is cut off or is no data; skipped"
            )
        return block

    def whole_row(self, rest: str) -> Block | None:
        """While a file grows, its last number is believed only if it has all its digits."""
        above = self._last_row
        block = self._row_by_row(self._tidy(rest), may_be_cut=True)
        row, last = self._last_row, max(self._places.values())
        if len(block.lines) and (len(row) > last + 1 or _digits(row[-1:]) >= _digits(above[-1:])):
            return block
        if len(block.lines) or self._footer:
            self._warn(f"{self._name}, line {self._line}: it may be half written; skipped")
        return None

    def _tidy(self, text: str) -> str:
        """Empties the lines that are not of the table, and leaves the others plainly delimited."""
        layout, maker = self._layout, self._layout.heading.maker
        if self._ended:
            return ""
        if layout.quoted:
            text = QUOTED_LINE.sub(r"\1", text).replace('""', '"')
        if maker.table_ends and (end := re.search(f'(?mi)^"?(?:{maker.table_ends})', text)):
            text, self._ended = text[: end.start()], True
        for pattern in filter(None, (maker.table_starts, maker.asides)):
            text = re.sub(f'(?mi)^"?(?:{pattern}).*', "", text)
        if maker.nested and (depth := indent(layout.heading.headers)):
            empty_cells = f'(?:[" ]*{re.escape(layout.delimiter)}){{{depth}}}'
            text = re.sub(f"\n(?!{empty_cells}).+", "\n", "\n" + text)[1:]
        if layout.delimiter == " ":
            text = re.sub("  +", " ", f"\n{text}").replace("\n ", "\n").replace(" \n", "\n")[1:]
            if stamps_are_one_cell(layout.heading.headers):
                text = SPACE_IN_A_STAMP.sub("T", text)
        return text

    def _open_quotation(self, text: str) -> int:
        """Where the last row starts if a quoted cell in it goes on; else the text's length."""
        mark = text.rfind('"', max(len(text) - LONGEST_LINE, 0))
        if mark < 0 or not text.count('"') % 2:
            return len(text)
        start = text.rfind("\n", 0, mark) + 1
        opens = re.search(f'(^|{re.escape(self._layout.delimiter)})"', text[start : mark + 1])
        stray = self._lenient and _hides_rows(text[mark:], self._layout.delimiter)
        return start if opens and not stray else len(text)

    def _at_once(self, text: str, count: int) -> Block | None:
        """None unless every line is empty or a plain row, all of one width."""
        delimiter = self._layout.delimiter
        last = text[-LONGEST_LINE:].rstrip("\n").rpartition("\n")[2]
        last_row = next(csv.reader([last], delimiter=delimiter, skipinitialspace=True), [])
        commented = any(mark in text and f"\n{mark}" in f"\n{text}" for mark in "#~")
        if self._footer or commented or self._fault(last_row):
            return None
        names = [str(place) for place in range(len(last_row))]
        beyond = names[len(self._layout.heading.headers) :]
        wanted = list({str(place) for place in self._places.values()} | set(beyond))
        data = text.encode()
        try:
            table = pyarrow.csv.read_csv(
                pa.BufferReader(data),
                pyarrow.csv.ReadOptions(
                    use_threads=False, block_size=len(data) + 1, column_names=names
                ),
                pyarrow.csv.ParseOptions(delimiter=delimiter),
                pyarrow.csv.ConvertOptions(
                    check_utf8=False,
                    include_columns=wanted,
                    column_types=dict.fromkeys(wanted, pa.string()),
                    null_values=[""],
                    strings_can_be_null=True,
                ),
            )
        except (pa.ArrowInvalid, pa.ArrowKeyError):
            return None
        lines = np.arange(count)
        if len(table) < count:
            ends = np.flatnonzero(np.frombuffer(data, np.uint8) == ord("\n"))
            lines = np.flatnonzero(np.diff(ends, prepend=-1) > 1)
        axis = table[str(self._axis)]
        if (
            len(table) != len(lines)
            or axis.null_count
            or any(table[name].null_count < len(table) for name in beyond)
            or any(pc.any(pc.equal(axis, header)).as_py() for header in self._repeated)
            or (not self._last_row and not self._has_axis(axis[0].as_py()))
            or f'{delimiter} "' in last
        ):
            return None
        self._last_row = last_row
        cells = {name: table[str(place)].combine_chunks() for name, place in self._places.items()}
        return Block(lines + self._line, cells)

    def _row_by_row(self, text: str, may_be_cut: bool = False) -> Block:
        delimiter = self._layout.delimiter
        lines, rows, line = [], [], self._line
        while text:
            first = line
            reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
            try:
                for row in reader:
                    following = first + reader.line_num
                    if following > line + 1 and any(_hides_rows(cell, delimiter) for cell in row):
                        raise csv.Error("a quotation mark is not closed")
                    if self._admit(line, row, may_be_cut):
                        lines.append(line)
                        rows.append(row)
                    line = following
                break
            except csv.Error as error:
                self._refuse(line, f": {error}")
                line += 1
                text = "".join(text.split("\n", line - first)[line - first :])
        cells = {
            name: pa.array([row[place] if place < len(row) else "" for row in rows], pa.string())
            for name, place in self._places.items()
        }
        return Block(np.array(lines, np.int64), cells)

    def _admit(self, line: int, row: list[str], may_be_cut: bool) -> bool:
        whole = "".join(row).strip()
        if not whole or _COMMENT.match(row[0]):
            return False
        if self._axis < len(row) and row[self._axis].strip() in self._repeated - {""}:
            return False
        if not self._last_row and not re.search("[0-9]", whole):
            return False
        if len(row) > self._width and "".join(row[len(self._layout.heading.headers) :]).strip():
            remedy = "With decimal commas, separate the columns by semicolons or tabs."
            self._refuse(line, f": {len(row)} cells, but the header has {self._width}", remedy)
            return False
        fault = self._fault(row) or (may_be_cut and self._is_cut(row) and ": cut off")
        if fault:
            self._footer.append((line, fault))
        if self._footer and (not fault or len(self._footer) > _LONGEST_FOOTER):
            self._refuse(*self._footer[0])
            self._footer = []
        if not fault:
            self._last_row = row
        return not fault

    def _refuse(self, line: int, fault: str, remedy: str = "") -> None:
        if not self._lenient:
            raise InputError(f"{self._name}, line {line}{fault}", remedy)
        self._warn(f"{self._name}, line {line}{fault}; skipped")

    def _fault(self, row: list[str]) -> str:
        if len(row) < self._needed:
            return f": {len(row)} cells, but the header has {self._width}"
        if _SUMMARY.fullmatch(row[0].strip()):
            return f": a row of {row[0].strip()!r} is no measurement"
        if self._has_axis(cell := row[self._axis].strip()):
            return ""
        column = f", column {self._layout.heading.headers[self._axis]!r}"
        return f"{column}: {cell[:40]!r} is not a number" if cell else f"{column}: it is missing"

    @staticmethod
    def _has_axis(cell: str) -> bool:
        return bool(re.search("[0-9]", cell.strip()[:4])) or is_stamp(cell)

    def _is_cut(self, row: list[str]) -> bool:
        """Whether the row lacks cells, or its last number is unfinished."""
        if len(row) < min(self._width, len(self._last_row)):
            return True
        own, above = (cells[: self._width][-1] for cells in (row, self._last_row or row))
        exponent = "[0-9][eE][+-][0-9]{3}$"
        unfinished = re.fullmatch(r"[+-]|[-+0-9.,]*[0-9][eE][+-]?", own)
        return bool(unfinished or (re.search(exponent, above) and not re.search(exponent, own)))


def _digits(cells: list[str]) -> int:
    return len(re.findall("[0-9]", "".join(cells)))


def _hides_rows(cell: str, delimiter: str) -> bool:
    return bool(re.search(rf"\n[-\d.,:/ T]+{re.escape(delimiter)}[-+\d]", cell))
