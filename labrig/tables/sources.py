"""A file's header and cells, whatever holds them: text, a workbook, a binary file or a frame."""

import logging
import re
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np
import pyarrow as pa

from labrig.errors import InputError, Warn
from labrig.tables import mpr, workbook
from labrig.tables.body import Body
from labrig.tables.header import SEARCHED_LINES, Layout, find_layout
from labrig.tables.heading import Block, Heading, make_heading
from labrig.tables.labels import Mappings
from labrig.tables.makers import NEWARE, Maker
from labrig.tables.numbers import texts
from labrig.tables.text import Replaced, Text

if TYPE_CHECKING:
    import pandas as pd

_EXPORT = "Export it as CSV or text."
_NOT_TABLES = {
    rb"\xd0\xcf\x11\xe0": ("an old or encrypted Excel file", "Save it as .xlsx or CSV."),
    rb"....Standard (Jet|ACE) DB": ("an Access database, such as Arbin's .res", _EXPORT),
    rb"SQLite format 3": ("an SQLite database", _EXPORT),
    rb"MATLAB \d": ("a MATLAB file", _EXPORT),
    rb"\x89HDF\r\n": ("an HDF5 file", "A run file needs no import. Export any other as CSV."),
    rb"PAR1": ("a Parquet file", _EXPORT),
    rb"%PDF": ("a PDF document", _EXPORT),
    rb"\x1f\x8b|7z\xbc\xaf|Rar!": ("a compressed file", "Unpack it first."),
    rb".{257}ustar": ("an archive, such as PicoLog's own .picolog", _EXPORT),
    rb"\x00\x01\x00{3}\xff\xff\xff\xff": ("a binary file, such as NOVA's .nox", _EXPORT),
}
"""What a file is, by how it starts."""
_TELLING_BYTES = 512
_MOST_HEADER_LINES = 50 * SEARCHED_LINES
"""Gamry's table may follow a long record of the open-circuit voltage."""


class Source(Protocol):
    heading: Heading | None
    """Known once there is a block."""
    position: int
    """Bytes of the file that have been read."""
    unfinished: str
    """Why the file seems to be incomplete; else empty."""

    def blocks(self) -> Iterator[Block]:
        """All that is new. A growing file may be asked again, and may raise `Replaced`."""


def open_source(path: Path, mappings: Mappings, warn: Warn, growing: bool) -> Source | None:
    """None while a growing file is too short to show its kind."""
    with path.open("rb") as file:
        start = file.read(_TELLING_BYTES)
    if start.startswith(mpr.MAGIC):
        return mpr.Mpr(path, mappings)
    if growing and (mpr.MAGIC.startswith(start) or len(start) < len("NEWARE")):
        return None
    for pattern, (kind, remedy) in _NOT_TABLES.items():
        if re.match(pattern, start, re.DOTALL):
            raise InputError(f"{path} is {kind}, which labrig does not read", remedy)
    if start.startswith((b"NEWARE", b"PK\3\4")):
        return _Whole(path, mappings, warn, zipped=start.startswith(b"PK"))
    return TextFile(path, mappings, warn, growing)


class _Lines:
    """Looks for the header until it has found one, and splits what follows."""

    def __init__(self, name: str, mappings: Mappings, warn: Warn, growing: bool = False) -> None:
        self._name, self._mappings, self._warn, self._growing = name, mappings, warn, growing
        self.heading: Heading | None = None
        self.unfinished = ""
        self._top = ""
        self.body: Body | None = None

    def take(self, pieces: Iterable[str]) -> Iterator[Block]:
        for piece in pieces:
            if self.body:
                yield self.body.split(piece)
                continue
            self._top += piece
            try:
                layout = self._find_layout("")
            except InputError as refusal:
                patience = SEARCHED_LINES if self._growing else _MOST_HEADER_LINES
                if self._top.count("\n") > patience:
                    raise
                self.unfinished = str(refusal)
            else:
                yield self._begin(layout)

    def finish(self, rest: str) -> Iterator[Block]:
        if not self.body:
            yield self._begin(self._find_layout(rest))
        assert self.body
        yield self.body.finish(rest)

    def _find_layout(self, rest: str) -> Layout:
        lines = self._top.split("\n", _MOST_HEADER_LINES)[:-1]
        return find_layout(self._name, [*lines, rest], self._mappings)

    def _begin(self, layout: Layout) -> Block:
        self.heading, self.unfinished = layout.heading, ""
        self.body = Body(self._name, layout, self._warn, lenient=self._growing)
        below, self._top = self._top.split("\n", layout.line)[-1], ""
        return self.body.split(below)


class TextFile:
    def __init__(self, path: Path, mappings: Mappings, warn: Warn, growing: bool) -> None:
        self._text, self._growing = Text(path), growing
        self._lines = _Lines(str(path), mappings, warn, growing)
        self.heading: Heading | None = None
        self.position = 0
        self.unfinished = ""

    def blocks(self) -> Iterator[Block]:
        for block in self._all_new():
            self.heading, self.position = self._lines.heading, self._text.position
            yield block
        half_a_row = self._growing and self._text.unended.strip()
        self.unfinished = self._lines.unfinished or (
            "its last line has no end" if half_a_row else ""
        )

    def last_row(self) -> Block | None:
        """Of a growing file, the line that has no end yet, if it seems whole."""
        body, rest = self._lines.body, self._text.unended
        return body.whole_row(rest) if body and rest.strip() else None

    def _all_new(self) -> Iterator[Block]:
        yield from self._lines.take(self._text.pieces(self._growing))
        if not self._growing:
            yield from self._lines.finish(self._text.unended)


class _Whole:
    """A file that can only be read from its start: a workbook, or Neware's own."""

    def __init__(self, path: Path, mappings: Mappings, warn: Warn, zipped: bool) -> None:
        self._path, self._mappings, self._warn, self._zipped = path, mappings, warn, zipped
        self.heading: Heading | None = None
        self.position = 0
        self.unfinished = ""
        self._read_as: tuple[int, int] | None = None

    def blocks(self) -> Iterator[Block]:
        facts = self._path.stat()
        if self._read_as:
            if self._read_as != (facts.st_size, facts.st_mtime_ns):
                raise Replaced
            return
        self._read_as = (facts.st_size, facts.st_mtime_ns)
        members = workbook.members(self._path) if self._zipped else []
        if not self._zipped or any(name.endswith(".ndc") for name in members):
            frame = Frame(str(self._path), self._neware(), NEWARE, self._mappings)
            self.heading = frame.heading
            yield from frame.blocks()
        else:
            yield from self._sheets()
        self.position = facts.st_size

    def _sheets(self) -> Iterator[Block]:
        sheets = workbook.sheets_with_records(self._path, self._mappings, self._warn)
        for sheet in sheets:
            lines = _Lines(f"{self._path}, sheet {sheet.name}", self._mappings, self._warn)
            for blocks in (lines.take(sheet.pieces()), lines.finish("")):
                for block in blocks:
                    self.heading = self.heading or lines.heading
                    yield block

    def _neware(self) -> "pd.DataFrame":
        remedy = "Export it as CSV from Neware's BTSDA."
        try:
            import NewareNDA
        except ImportError:
            raise InputError(
                f"{self._path} is a binary Neware file, which needs the optional package NewareNDA",
                f"Install labrig with its neware extra. Or: {remedy}",
            ) from None
        logging.getLogger("newarenda").addHandler(logging.NullHandler())
        # NewareNDA goes by the name, and maps the file, which on Windows would lock it.
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
            copy = shutil.copyfile(self._path, Path(folder, "a.ndax" if self._zipped else "a.nda"))
            try:
                frame: pd.DataFrame = NewareNDA.read(str(copy), software_cycle_number=False)
            except Exception as error:  # A damaged file raises many kinds.
                cause = f"{self._path} is a Neware file that NewareNDA cannot read ({error!r})"
                raise InputError(cause, remedy) from None
        return frame


class Frame:
    """A pandas table."""

    def __init__(self, name: str, frame: "pd.DataFrame", maker: Maker, mappings: Mappings) -> None:
        if not len(frame):
            raise InputError(f"{name} has no rows")
        headers = [str(header).strip() for header in frame.columns]
        first_row = [texts(_cells(column.iloc[:1]))[0] for _, column in frame.items()]
        self._frame = frame
        self.heading: Heading | None = make_heading(name, headers, first_row, maker, mappings)
        self.position = 0
        self.unfinished = ""

    def blocks(self) -> Iterator[Block]:
        assert self.heading
        cells = {q: _cells(self._frame.iloc[:, place]) for q, place in self.heading.places.items()}
        yield Block(np.arange(len(self._frame)) + 1, cells)


def _cells(column: "pd.Series[Any]") -> Any:
    if column.dtype.kind in "fiu":
        return pa.array(column.to_numpy(float, na_value=np.nan))
    if column.dtype.kind == "M":
        # The time on the lab's wall, as other files give it.
        column = column.dt.tz_localize(None)
    return pa.array(column.astype(str).where(column.notna(), "").tolist(), pa.string())
