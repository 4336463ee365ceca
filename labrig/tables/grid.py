"""A file as numbered rows of text cells, whatever its encoding, delimiter or container."""

import csv
import datetime
import re
import zipfile
from collections.abc import Callable, Iterator
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

from labrig.errors import InputError
from labrig.files import check_input, encoding_of

MOST_BYTES = 1_000_000_000
MOST_ROWS = 20_000_000
LONGEST_LINE = 100_000
_SHEET_COLUMNS = 1000

Row = tuple[int, list[str]]


class Grid(NamedTuple):
    """One way to read a file: with one delimiter, or as one sheet."""

    rows: Callable[[], Iterator[Row]]
    delimiter: str = ""
    sheet: str = ""
    unterminated: bool = False
    """The last line has no line end, so it may have been cut off."""
    ec_lab: bool = False


def grids(path: Path) -> list[Grid]:
    check_input(path, MOST_BYTES)
    with path.open("rb") as file:
        start = file.read(32)
        file.seek(max(path.stat().st_size - 4, 0))
        unterminated = not file.read().rstrip(b"\0\x1a").endswith((b"\n", b"\r"))
    if start.startswith(b"PK\3\4"):
        return _sheets(path)
    if start.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path} is an old or encrypted Excel file", "Save it as .xlsx or CSV.")
    if start.startswith(b"BIO-LOGIC MODULAR FILE"):
        return [Grid(lambda: _mpr_rows(path), ec_lab=True)]
    encoding = encoding_of(path)
    top = "".join(islice(_lines(path, encoding), 2))
    declared = re.match(r"EC-Lab ASCII FILE\s+Nb header lines\s*:\s*(\d{1,6})", top, re.I)
    if declared and "\t" not in top:
        return [
            Grid(partial(_split, path, encoding, int(declared[1])), "\t", "", unterminated, True)
        ]
    ec_lab = path.suffix.lower() == ".mpt" or bool(declared)
    return [
        Grid(partial(_delimited, path, encoding, delimiter), delimiter, "", unterminated, ec_lab)
        for delimiter in "\t;,| "
    ]


def _lines(path: Path, encoding: str) -> Iterator[str]:
    with path.open(encoding=encoding, errors="replace") as file:
        for number, line in enumerate(iter(lambda: file.readline(LONGEST_LINE), ""), start=1):
            if len(line) == LONGEST_LINE:
                raise InputError(f"{path}, line {number}: over {LONGEST_LINE:,} characters long")
            yield line.strip("\ufeff\0\x1a")


def _split(path: Path, encoding: str, header_line: int) -> Iterator[Row]:
    """EC-Lab quotes nothing, and the free text above its columns may hold anything."""
    for number, line in enumerate(_lines(path, encoding), start=1):
        if number >= header_line:
            yield number, line.rstrip("\n").split("\t")


def _delimited(path: Path, encoding: str, delimiter: str) -> Iterator[Row]:
    lines = _lines(path, encoding)
    if delimiter == " ":
        lines = (line.strip() for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    number = 1
    try:
        for cells in reader:
            if reader.line_num > number and any(_hides_rows(cell, delimiter) for cell in cells):
                raise csv.Error("a quotation mark is not closed")
            yield number, cells
            number = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{path}, line {number}: {error}") from None


def _hides_rows(cell: str, delimiter: str) -> bool:
    return bool(re.search(rf"\n[-\d.,:/ T]+{re.escape(delimiter)}[-+\d]", cell))


def _sheets(path: Path) -> list[Grid]:
    import openpyxl

    def rows(name: str) -> Iterator[Row]:
        with path.open("rb") as file:
            try:
                sheet: Any = openpyxl.load_workbook(file, read_only=True, data_only=True)[name]
                sheet.reset_dimensions()
                for number, values in enumerate(sheet.iter_rows(values_only=True), start=1):
                    if number > 1 << 20:
                        raise ValueError("it has more rows than a sheet can")
                    yield number, [_cell_text(value) for value in values[:_SHEET_COLUMNS]]
            except Exception as error:  # A damaged workbook raises many kinds.
                raise InputError(f"{path}, sheet {name} is not readable: {error}") from None

    try:
        with zipfile.ZipFile(path) as archive:
            if sum(entry.file_size for entry in archive.infolist()) > MOST_BYTES:
                raise ValueError(f"it unpacks to over {MOST_BYTES / 1e6:.0f} MB")
        with path.open("rb") as file:
            book = openpyxl.load_workbook(file, read_only=True)
            names = [sheet.title for sheet in book.worksheets]
    except Exception as error:
        raise InputError(f"{path} is not a readable .xlsx workbook: {error}") from None
    return [Grid(partial(rows, name), sheet=name) for name in names]


def _cell_text(value: object) -> str:
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    # The exponent marks a true number, whose point cannot be a thousands separator.
    return "" if value is None else f"{value:.17e}" if isinstance(value, float) else str(value)


def _mpr_rows(path: Path) -> Iterator[Row]:
    try:
        from yadg.extractors import extract
    except ImportError:
        raise InputError(
            f"{path} is a binary EC-Lab file, which needs the optional package yadg",
            "Install labrig with its mpr extra, or export the file as .mpt from EC-Lab.",
        ) from None
    try:
        data = extract("eclab.mpr", str(path)).to_dataset()
    except Exception as error:
        raise InputError(f"{path} is not a readable .mpr file: {error!r}") from None
    names = [name for name in data.data_vars if data[name].ndim == 1]
    yield 1, [f"{name}/{data[name].attrs.get('units', '')}".rstrip("/") for name in names]
    columns = [data[name].values.tolist() for name in names]
    for number, values in enumerate(zip(*columns, strict=True), start=2):
        yield number, [_cell_text(value) for value in values]
