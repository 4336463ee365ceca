"""Reading text as people save it, and writing files so that nothing is lost."""

import codecs
import contextlib
import os
import re
import time
from collections.abc import Callable, Iterator
from pathlib import Path

from labrig.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def check_input(path: Path, most_bytes: int) -> None:
    if not path.is_file():
        raise InputError(f"{path} is not a file" if path.exists() else f"there is no file {path}")
    if (size := path.stat().st_size) > most_bytes:
        raise InputError(f"{path} has {size / 1e6:.0f} MB; the limit is {most_bytes / 1e6:.0f} MB")


def encoding_of(path: Path) -> str:
    """By its byte-order mark or its zero bytes; else UTF-8 if it is valid; else Windows-1252."""
    with path.open("rb") as file:
        block = file.read(1 << 20)
        for mark, name in _MARKS:
            if block.startswith(mark):
                return name
        even, odd = block[:2000:2].count(0), block[1:2000:2].count(0)
        if max(even, odd) > len(block[:2000]) / 4 > 4 * min(even, odd):
            return "utf-16-le" if odd > even else "utf-16-be"
        # Digatron's exports have a line that holds a zero byte alone.
        if b"\0" in re.sub(rb"(?m)^\0[\t,;]*\r?$", b"", block.rstrip(b"\0")[:2000]):
            raise InputError(f"{path} is not a text file")
        decoder = codecs.getincrementaldecoder("utf-8")()
        try:
            while block:
                decoder.decode(block)
                block = file.read(1 << 20)
        except UnicodeDecodeError:
            return "cp1252"
    return "utf-8"


def patiently(action: Callable[[], object]) -> None:
    """Windows refuses to replace or delete a file while a viewer or virus scanner has it open."""
    for _ in range(30):
        with contextlib.suppress(PermissionError):
            action()
            return
        time.sleep(0.1)
    action()


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Gives a name to write to, which becomes `path` only once it is complete."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f"{path.name}.{os.getpid()}.part")
    try:
        yield draft
        patiently(lambda: os.replace(draft, path))
    finally:
        draft.unlink(missing_ok=True)


def check_output(path: Path, ours: str | None = None) -> None:
    """Refuse an existing file, unless it is empty or starts with `ours`: an earlier result."""
    if path.is_dir():
        raise InputError(f"{path} is a folder", "Give the name of a file.")
    if path.exists():
        with path.open("rb") as file:
            start = file.read(4096)
        if start and not (ours and start.startswith(ours.encode())):
            raise InputError(f"{path} exists, and is not overwritten", "Choose another name.")
