"""A text file in pieces of whole lines, whatever its encoding, and also while it grows."""

import codecs
import io
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from labrig.errors import InputError
from labrig.files import encoding_of

LONGEST_LINE = 100_000
_PIECE_BYTES = 1 << 22
_ENCODING_BYTES = 16
"""So much of a file shows whether its characters are wider than a byte."""
_WIDTHS = {"utf-16": 2, "utf-32": 4}
_REMEMBERED_BYTES = 256
_CHINESE_VOLTAGE = "电压".encode("gbk")


class Replaced(Exception):
    """What was read of a growing file is no longer there."""


def count_lines(text: str) -> int:
    """Several times as fast as `str.count`."""
    return int(np.count_nonzero(np.frombuffer(text.encode(errors="replace"), np.uint8) == 10))


class Text:
    """The file is open only while a piece is read."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self.position = 0
        self._rest = ""
        self._decoder: io.IncrementalNewlineDecoder | None = None
        self._width = 1
        """Bytes in the narrowest character."""
        self._lines = 0
        self._first_bytes = self._last_bytes = b""

    def pieces(self, growing: bool) -> Iterator[str]:
        """All that is new. Every line ends in a bare line feed."""
        if self._decoder is None:
            if growing and self._path.stat().st_size < _ENCODING_BYTES:
                return
            encoding = encoding_of(self._path)
            self._width = _WIDTHS.get(encoding[:6], 1)
            # Latin-1 keeps the bytes, so that a line is whole before its encoding is judged.
            decoder = codecs.getincrementaldecoder(encoding if self._width > 1 else "latin-1")
            self._decoder = io.IncrementalNewlineDecoder(decoder("replace"), translate=True)
        while data := self._read(growing):
            yield from self._whole_lines(self._decoder.decode(data))
        if not growing:
            yield from self._whole_lines(self._decoder.decode(b"", final=True))

    @property
    def unended(self) -> str:
        """The last line so far, if it has no end."""
        return self._decoded(self._rest)

    def _read(self, growing: bool) -> bytes:
        with self._path.open("rb") as file:
            first = file.read(len(self._first_bytes))
            file.seek(self.position - len(self._last_bytes))
            if (first, file.read(len(self._last_bytes))) != (self._first_bytes, self._last_bytes):
                raise Replaced
            data = file.read(_PIECE_BYTES)
        if growing:
            # Zeros at the end are room that the writer, or a network drive, has yet to fill.
            written = len(data.rstrip(b"\0"))
            data = data[: written + -(self.position + written) % self._width]
        self.position += len(data)
        self._first_bytes += data[: _REMEMBERED_BYTES - len(self._first_bytes)]
        self._last_bytes = (self._last_bytes + data[-_REMEMBERED_BYTES:])[-_REMEMBERED_BYTES:]
        return data

    def _whole_lines(self, new: str) -> Iterator[str]:
        text = self._rest + new
        for start in range(0, len(text) - LONGEST_LINE, LONGEST_LINE // 2):
            if text.find("\n", start, start + LONGEST_LINE) < 0:
                line = self._lines + text.count("\n", 0, start) + 1
                raise InputError(
                    f"{self._path}, line {line}: over {LONGEST_LINE:,} characters long"
                )
        cut = text.rfind("\n") + 1
        self._rest = text[cut:]
        self._lines += count_lines(text)
        if cut:
            yield self._decoded(text[:cut])

    def _decoded(self, text: str) -> str:
        if self._width == 1 and not text.isascii():
            data = text.encode("latin-1").removeprefix(codecs.BOM_UTF8)
            try:
                text = data.decode()
            except UnicodeDecodeError:
                text = data.decode("gbk" if _CHINESE_VOLTAGE in data else "cp1252", "replace")
        if "\0" in text:
            text = text.replace("\n\0", "\n").strip("\0")
        return text.replace("\ufeff", "").replace("\x1a", "")
