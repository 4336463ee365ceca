"""Loads a vendor's C library and calls it with a time-out."""

import ctypes
import os
import queue
import struct
import sys
import threading
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Future
from pathlib import Path
from typing import Any, TypeVar

from drivers.interfaces import InstrumentError

T = TypeVar("T")
BITS = 8 * struct.calcsize("P")
_WRONG_BITNESS = 193


def load(path: Path, package: str) -> Any:
    """Stdcall on Windows, where the library's own folder is searched for what it depends on."""
    if not path.is_file():
        raise InstrumentError(
            f"the library {path} is missing",
            f"Install {package} and set `library` in the rig file to where it is.",
        )
    try:
        if sys.platform == "win32":
            os.add_dll_directory(str(path.resolve().parent))
            return ctypes.WinDLL(str(path.resolve()))
        return ctypes.CDLL(str(path.resolve()))
    except OSError as error:
        if getattr(error, "winerror", None) == _WRONG_BITNESS or "ELFCLASS" in str(error):
            remedy = f"It has the wrong bitness: this Python needs the {BITS}-bit library."
        else:
            remedy = f"It must be the {BITS}-bit library for this operating system."
        raise InstrumentError(f"the library {path} does not load: {error}", remedy) from error


def declare(library: Any, signatures: Mapping[str, tuple[Any, Sequence[Any]]]) -> dict[str, Any]:
    """Set result and argument types, and return those of the functions that the library has."""
    functions = {name: getattr(library, name) for name in signatures if hasattr(library, name)}
    for name, function in functions.items():
        function.restype, function.argtypes = signatures[name]
    return functions


class Worker:
    """One thread for all calls, since a C call cannot be interrupted.

    A job whose time-out passes while it waits behind a hung one is never run.
    """

    def __init__(self, name: str) -> None:
        self._name, self._starting = name, threading.Lock()
        self._jobs: queue.SimpleQueue[tuple[Future[Any], Callable[[], Any]] | None] | None = None

    def run(self, job: Callable[[], T], timeout: float) -> T:
        future: Future[T] = Future()
        with self._starting:
            if self._jobs is None:
                jobs = self._jobs = queue.SimpleQueue()
                threading.Thread(target=_serve, args=[jobs], name=self._name, daemon=True).start()
            self._jobs.put((future, job))
        try:
            return future.result(timeout)
        except TimeoutError:
            raise InstrumentError(
                f"the {self._name} did not answer within {timeout:g} s", "Check power and cable."
            ) from None
        except OSError as error:
            raise InstrumentError(f"the {self._name}'s library failed: {error}") from error
        finally:
            future.cancel()

    def close(self) -> None:
        with self._starting:
            if self._jobs:
                self._jobs.put(None)
            self._jobs = None


def _serve(jobs: "queue.SimpleQueue[tuple[Future[Any], Callable[[], Any]] | None]") -> None:
    while item := jobs.get():
        future, job = item
        if future.set_running_or_notify_cancel():
            try:
                future.set_result(job())
            except Exception as error:
                future.set_exception(error)
