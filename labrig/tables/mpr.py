"""EC-Lab's binary .mpr, also while EC-Lab writes it.

The file is a row of modules. That of the data has a count of rows, a list of column numbers, and
then rows of one size. The log, which has the time of the start, is added when the technique ends;
until then it is a text file of the same name, with .mpl.
"""

import logging
import struct
from collections.abc import Iterator
from dataclasses import replace
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np
import pyarrow as pa

from labrig.errors import InputError
from labrig.tables.header import started
from labrig.tables.heading import Block, Heading, make_heading
from labrig.tables.labels import Mappings
from labrig.tables.makers import BIOLOGIC
from labrig.tables.text import Replaced

MAGIC = b"BIO-LOGIC MODULAR FILE"
_FIRST_MODULE = 52
_OLD_HEAD = struct.Struct("<6s10s25xII8x")
"""The word MODULE, the module's name, its length and its version."""
_NEW_HEAD = struct.Struct("<6s10s25x4xI4xI8x")
"""The same from EC-Lab 11.50 on, which has four bytes of 0xff where the length was."""
_ROWS_START = {0: 100, 2: 405, 3: 406, 10: 1007, 11: 1007}
"""Bytes into the data module, by its version."""
_START_PLACES = (585, 465, 469, 473)
"""Bytes into the log at which versions of EC-Lab keep the start, in days since 1899."""
_PLAUSIBLE_DAYS = (36_000, 60_000)
_MODE_BITS = 0b11
_ROWS_AT_ONCE = 1 << 16
_MOST_MODULES = 100


class _Module(NamedTuple):
    start: int
    length: int
    version: int


class Mpr:
    def __init__(self, path: Path, mappings: Mappings) -> None:
        self._path, self._mappings = path, mappings
        self.heading: Heading | None = None
        self.position = 0
        self.unfinished = ""
        self._row_type = np.dtype([])
        self._taken = 0
        self._last_row = b""

    def blocks(self) -> Iterator[Block]:
        while len(rows := self._new_rows()):
            assert self.heading
            names = self._row_type.names or ()
            columns = {quantity: rows[names[p]] for quantity, p in self.heading.places.items()}
            if "mode" in columns:
                columns["mode"] = columns["mode"] & _MODE_BITS
            lines = np.arange(self._taken - len(rows), self._taken) + 1
            yield Block(lines, {name: pa.array(values) for name, values in columns.items()})

    def _new_rows(self) -> Any:
        with self._path.open("rb") as file:
            modules = _modules(file)
            data = modules.get("VMP data")
            if data and data.version not in _ROWS_START:
                raise self._unreadable(f"its data are of the unknown version {data.version}")
            file.seek(data.start if data else 0)
            top = file.read(_ROWS_START[data.version]) if data else b""
            if not data or len(top) < _ROWS_START[data.version]:
                if self._taken:
                    raise Replaced
                self.unfinished = "it ends before its data begin"
                return ()
            count = int.from_bytes(top[:4], "little")
            if not count and not self._taken:
                self.unfinished = "it holds no rows"
                return ()
            if not self.heading and not self._lay_out(file, modules, top, count):
                return ()
            size = self._row_type.itemsize
            file.seek(data.start + len(top) + self._taken * size - len(self._last_row))
            if count < self._taken or file.read(len(self._last_row)) != self._last_row:
                raise Replaced
            new = file.read(min(count - self._taken, _ROWS_AT_ONCE) * size)
            self.position = file.tell()
        whole = len(new) // size
        self._taken += whole
        self._last_row = new[(whole - 1) * size : whole * size] if whole else self._last_row
        self.unfinished = f"it is cut off after row {self._taken}" if self._taken < count else ""
        return np.frombuffer(new, self._row_type, whole)

    def _lay_out(self, file: BinaryIO, modules: dict[str, _Module], top: bytes, count: int) -> bool:
        """False while the module's length and its count of rows do not agree."""
        data = modules["VMP data"]
        names, types, units = self._columns(top, data.version)
        size, spare = divmod(data.length - len(top), count)
        known = next((i for i, name in enumerate(names) if name.startswith("unknown")), len(names))
        if spare or size != sum(np.dtype(kind).itemsize for kind in types):
            # The width of an unknown column is a guess, but the columns before it stand.
            if (
                spare
                or known == len(names)
                or size < np.dtype(",".join(types[: known + 1])).itemsize
            ):
                self.unfinished = "its rows are not of the size that its columns need"
                return False
            names, types, units = names[:known], types[:known], units[:known]
        fields = [str(place) for place in range(len(names))]
        self._row_type = np.dtype({"names": fields, "formats": types, "itemsize": size})
        headers = [_header(name, unit) for name, unit in zip(names, units, strict=True)]
        heading = make_heading(str(self._path), headers, [], BIOLOGIC, self._mappings)
        self.heading = replace(heading, starts=self._starts(file, modules.get("VMP LOG")))
        return True

    def _columns(self, top: bytes, version: int) -> tuple[list[str], list[str], list[str | None]]:
        try:
            from yadg.extractors.eclab.mpr import parse_columns
        except ImportError:
            raise InputError(
                f"{self._path} is a binary EC-Lab file, which needs the optional package yadg",
                "Install labrig with its mpr extra, or export the file as .mpt from EC-Lab.",
            ) from None
        logging.getLogger("yadg").setLevel(logging.CRITICAL)
        kind, start = ("u1", 5) if version == 0 else ("<u2", 5 if version < 10 else 6)
        try:
            numbers = np.frombuffer(top, kind, count=top[4], offset=start).tolist()
        except ValueError:
            raise self._unreadable("its list of columns is damaged") from None
        names, types, units, _ = parse_columns(numbers, "")
        return names, types, units

    def _starts(self, file: BinaryIO, log: _Module | None) -> list[str]:
        for place in _START_PLACES if log else ():
            assert log
            file.seek(log.start + place)
            (days,) = struct.unpack("<d", file.read(8).ljust(8, b"\0"))
            if _PLAUSIBLE_DAYS[0] < days < _PLAUSIBLE_DAYS[1]:
                start = datetime(1899, 12, 30) + timedelta(milliseconds=round(days * 86_400_000))
                return [start.isoformat(" ")]
        try:
            with self._path.with_suffix(".mpl").open(encoding="cp1252", errors="replace") as text:
                return started(text.read(1 << 16), BIOLOGIC)[:1]
        except OSError:
            return []

    def _unreadable(self, cause: str) -> InputError:
        advice = "Export it as .mpt from EC-Lab."
        return InputError(f"{self._path} is not a readable .mpr file: {cause}", advice)


def _header(name: str, unit: str | None) -> str:
    """As EC-Lab writes it in text. The control is a current wherever the mode says so."""
    if name in ("control", "control_I"):
        return "control/mA"
    return "mode" if name == "flags" else f"{name}/{unit}" if unit else name


def _modules(file: BinaryIO) -> dict[str, _Module]:
    modules: dict[str, _Module] = {}
    position = _FIRST_MODULE
    for _ in range(_MOST_MODULES):
        file.seek(position)
        head = file.read(_NEW_HEAD.size)
        if len(head) < _NEW_HEAD.size or not head.startswith(b"MODULE"):
            break
        form = _NEW_HEAD if _OLD_HEAD.unpack_from(head)[2] == 0xFFFFFFFF else _OLD_HEAD
        _, name, length, version = form.unpack_from(head)
        modules[name.decode("latin-1").strip()] = _Module(position + form.size, length, version)
        position += form.size + length
    return modules
