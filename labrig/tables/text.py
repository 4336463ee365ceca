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
        self._wide = False
        self._lines = 0
        self._first_bytes = self._last_bytes = b""

    def pieces(self, growing: bool) -> Iterator[str]:
        """All that is new. Every line ends in a bare line feed."""
        if self._decoder is None:
            if growing and self._path.stat().st_size < _ENCODING_BYTES:
                return
            encoding = encoding_of(self._path)
            self._wide = encoding.startswith(("utf-16", "utf-32"))
            # Latin-1 keeps the bytes, so that a line is whole before its encoding is judged.
            decoder = codecs.getincrementaldecoder(encoding if self._wide else "latin-1")
            self._decoder = io.IncrementalNewlineDecoder(decoder("replace"), translate=True)
        while data := self._read():
            yield from self._whole_lines(self._decoder.decode(data))
        if not growing:
            yield from self._whole_lines(self._decoder.decode(b"", final=True))

    @property
    def unended(self) -> str:
        """The last line so far, if it has no end."""
        return self._decoded(self._rest)

    def _read(self) -> bytes:
        with self._path.open("rb") as file:
            first = file.read(len(self._first_bytes))
            file.seek(self.position - len(self._last_bytes))
            if (first, file.read(len(self._last_bytes))) != (self._first_bytes, self._last_bytes):
                raise Replaced
            data = file.read(_PIECE_BYTES)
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
        if not self._wide and not text.isascii():
            data = text.encode("latin-1").removeprefix(codecs.BOM_UTF8)
            try:
                text = data.decode()
            except UnicodeDecodeError:
                text = data.decode("gbk" if _CHINESE_VOLTAGE in data else "cp1252", "replace")
        if "\0" in text:
            text = text.replace("\n\0", "\n").strip("\0")
        return text.replace("\ufeff", "").replace("\x1a", "")
