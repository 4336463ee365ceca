"""The pages that have outlived their runner, listed so that they can make way for newer ones.

Each such server keeps a small file fresh in the user's state folder. Deleting it tells it to end.
"""

import contextlib
import json
import os
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import platformdirs

from labrig.files import replacing

_SILENCE = 30.0
"""Seconds without a sign of life after which a listed server cannot be expected to answer."""
_MOST_KEPT = 3
"""Pages of finished campaigns that stay up at once. Each takes a process of some 60 MB."""


class Page(NamedTuple):
    port: int
    place: str
    ended: float
    """The Unix time at which its runner went away."""


class Listing:
    """This process's entry. It replaces any of the same campaign, and the oldest of all."""

    def __init__(self, port: int, place: Path) -> None:
        page = Page(port, str(place.resolve()), time.time())
        self._file = _folder() / f"{os.getpid()}-{port}.json"
        _retire(lambda other: other.place == page.place)
        ends = sorted((other.ended for other in _pages().values()), reverse=True)
        _retire(lambda other: other.ended in ends[_MOST_KEPT - 1 :])
        with contextlib.suppress(OSError), replacing(self._file) as draft:
            draft.write_text(json.dumps(page), "utf-8")

    def renew(self) -> bool:
        """Give a sign of life. False if the page has been retired, or never could be."""
        try:
            os.utime(self._file)
        except OSError:
            return False
        return True

    def close(self) -> None:
        with contextlib.suppress(OSError):
            self._file.unlink()


def free_port(port: int) -> bool:
    """Whether the page of a finished campaign had this port, and has been told to give it up."""
    return _retire(lambda page: page.port == port)


def _folder() -> Path:
    return platformdirs.user_state_path("labrig") / "lingering"


def _pages() -> dict[Path, Page]:
    pages = {}
    for file in _folder().glob("*.json"):
        with contextlib.suppress(OSError, ValueError, TypeError):
            pages[file] = Page(*json.loads(file.read_text("utf-8")))
    return pages


def _retire(wanted: Callable[[Page], bool]) -> bool:
    """Whether any of them was alive."""
    alive = False
    for file, page in _pages().items():
        if wanted(page):
            with contextlib.suppress(OSError):
                alive |= time.time() - file.stat().st_mtime < _SILENCE
                file.unlink()
    return alive
