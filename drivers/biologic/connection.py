"""The link to one instrument, which all its channels share."""

import contextlib
import threading
from collections.abc import Callable, Iterator
from ctypes import byref, c_int32, c_uint8
from pathlib import Path
from typing import Any, TypeVar

from drivers import vendor_library
from drivers.biologic.library import Library, LibraryError
from drivers.biologic.structs import DeviceInfos, roomy
from drivers.interfaces import InstrumentError

T = TypeVar("T")
SLOTS = 16


class Connection:
    """The library wants one caller at a time, so `open` and `call` belong inside `run`."""

    def __init__(self, address: str, path: Path, timeout: float, loaded: Any = None) -> None:
        if path.suffix.lower() not in (".dll", ".so"):
            path /= "EClib64.dll" if vendor_library.BITS == 64 else "EClib.dll"
        self.folder = path.parent.absolute()
        self.device_code = 0
        self._address, self._path, self._timeout, self._loaded = address, path, timeout, loaded
        self._library: Library | None = None
        self._worker = vendor_library.Worker("potentiostat")
        self._turn = threading.Lock()
        self._users: set[object] = set()
        self._id: int | None = None

    @property
    def library(self) -> Library:
        if self._library is None:
            package = "the EC-Lab Development Package"
            self._library = Library(self._loaded or vendor_library.load(self._path, package))
        return self._library

    def run(self, job: Callable[[], T], extra: float = 0.0) -> T:
        return self._worker.run(job, self._timeout + extra)

    @contextlib.contextmanager
    def turn(self) -> Iterator[None]:
        """Keeps other channels from loading a chain. They can still poll, and stop."""
        if not self._turn.acquire(timeout=self._timeout):
            raise InstrumentError("other channels keep the potentiostat busy", "Check the link.")
        try:
            yield
        finally:
            self._turn.release()

    def open(self, user: object) -> list[bool]:
        """Which channels are fitted. A link that works for other channels is left as it is."""
        self._users.add(user)
        if len(self._users) > 1:
            with contextlib.suppress(LibraryError):
                return self._plugged()
        self._disconnect()
        handle, device = c_int32(), roomy(DeviceInfos)
        seconds = max(round(self._timeout), 1)
        self.library.call("Connect", self._address.encode(), seconds, byref(handle), byref(device))
        self._id, self.device_code = handle.value, device.DeviceCode
        return self._plugged()

    def release(self, user: object) -> None:
        """The last user closes the link. A running chain goes on without it."""
        self._users.discard(user)
        if not self._users:
            if self._id is not None:
                with contextlib.suppress(InstrumentError):
                    self.run(self._disconnect)
            self._worker.close()

    def call(self, name: str, *arguments: Any) -> None:
        if self._id is None:
            raise LibraryError(name, -1)
        self.library.call(name, self._id, *arguments)

    def _plugged(self) -> list[bool]:
        flags = (c_uint8 * SLOTS)()
        self.call("GetChannelsPlugged", flags, SLOTS)
        return [bool(flag) for flag in flags]

    def _disconnect(self) -> None:
        with contextlib.suppress(InstrumentError):
            self.call("Disconnect")
        self._id = None
