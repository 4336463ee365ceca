"""The sheets of an .xlsx workbook, as text with tabs."""

import datetime
import re
import warnings
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any

from labrig.errors import InputError, Warn
from labrig.tables.header import SEARCHED_LINES, Layout, find_layout
from labrig.tables.labels import Mappings
from labrig.tables.limits import MOST_BYTES

_MOST_ROWS = 1 << 20
_MOST_COLUMNS = 1000
_MEASURED = re.compile("temp|aux|acim|eis", re.IGNORECASE)
"""In the names of the sheets on which cyclers keep thermocouples and spectra."""


@dataclass(frozen=True)
class Sheet:
    path: Path
    name: str

    def pieces(self) -> Iterator[str]:
        with self.path.open("rb") as file:
            try:
                sheet = _book(file)[self.name]
                sheet.reset_dimensions()
                rows, count, width = sheet.iter_rows(values_only=True), 0, 0
                while some := [row[:_MOST_COLUMNS] for row in islice(rows, SEARCHED_LINES)]:
                    if (count := count + len(some)) > _MOST_ROWS:
                        raise ValueError("it has more rows than a sheet can")
                    width = max(width, *map(len, some))
                    yield "".join(_line(row, width) for row in some)
            except Exception as error:  # A damaged workbook raises many kinds.
                raise InputError(
                    f"{self.path}, sheet {self.name} is not readable: {error}"
                ) from None


def members(path: Path) -> list[str]:
    """The names in a zip file, which must not unpack beyond the limit."""
    try:
        with zipfile.ZipFile(path) as archive:
            entries = archive.infolist()
    except (zipfile.BadZipFile, ValueError, NotImplementedError) as error:
        raise InputError(
            f"{path} is a damaged or unfinished workbook or zip file: {error}"
        ) from None
    if sum(entry.file_size for entry in entries) > MOST_BYTES:
        raise InputError(f"{path} unpacks to over {MOST_BYTES / 1e6:.0f} MB")
    return [entry.filename for entry in entries]


def sheets_with_records(path: Path, mappings: Mappings, warn: Warn) -> list[Sheet]:
    """The one sheet with a table, or those over which a cycler has spread its records."""
    if "[Content_Types].xml" not in members(path):
        raise InputError(
            f"{path} is a zip file, but no .xlsx workbook", "Unpack it, or save it as CSV."
        )
    try:
        with path.open("rb") as file:
            sheets = [Sheet(path, sheet.title) for sheet in _book(file).worksheets]
    except Exception as error:
        raise InputError(f"{path} is not a readable .xlsx workbook: {error}") from None
    layouts: dict[Sheet, Layout] = {}
    refusals = []
    for sheet in sheets:
        try:
            top = next(sheet.pieces(), "").split("\n")
            layouts[sheet] = find_layout(f"{path}, sheet {sheet.name}", top, mappings)
        except InputError as refusal:
            refusals.append(refusal)
    if not layouts:
        telling = [refusal for refusal in refusals if "no header row" not in str(refusal)]
        raise (*telling, *refusals, InputError(f"{path} has no sheets"))[0]
    records = [
        sheet
        for sheet, layout in layouts.items()
        if (pattern := layout.heading.maker.sheets) and re.match(pattern, sheet.name, re.I)
    ]
    # Beside its records, Arbin may keep raw ones that lack the current.
    records = [sheet for sheet in records if "current" in layouts[sheet].heading.places] or records
    if records and all(
        _continues(sheet.name, records[0].name)
        and layouts[sheet].heading.headers == layouts[records[0]].heading.headers
        for sheet in records
    ):
        if missed := [s.name for s in sheets if s not in records and _MEASURED.search(s.name)]:
            warn(f"{path}: sheets not read: {', '.join(missed)}; save each as a file to import it")
        return records
    if len(layouts) > 1:
        names = ", ".join(sheet.name for sheet in layouts)
        raise InputError(f"{path} has a table on several sheets ({names})", "Save each as a file.")
    return list(layouts)


def _continues(name: str, first: str) -> bool:
    """Channel_1_2 continues Channel_1_1, but Channel_2 and Channel_11_1 are other cells."""
    stem = re.sub(r"(?i)(?<!channel)_1$", "", first)
    return name.startswith(stem) and not (stem[-1].isdigit() and name[len(stem) :][:1].isdigit())


def _book(file: Any) -> Any:
    import openpyxl

    with warnings.catch_warnings(action="ignore"):
        return openpyxl.load_workbook(file, read_only=True, data_only=True)


def _line(values: tuple[object, ...], width: int) -> str:
    return "\t".join([*map(_cell_text, values), *[""] * (width - len(values))]) + "\n"


def _cell_text(value: object) -> str:
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    if isinstance(value, float):
        # The exponent marks a true number, whose point cannot be a thousands separator.
        return f"{value:.17e}"
    return "" if value is None else re.sub(r"[\t\r\n]", " ", str(value)).replace('"', "''")
