"""A stand-in for Pico's usbtc08 library. Its functions return 1 for success and 0 for failure."""

import ctypes
import math
from ctypes import c_char, c_int16, c_void_p
from typing import Any

from mock_instruments.eclib import put
from mock_instruments.remote import Remote

_SIGNATURES: dict[str, tuple[Any, ...]] = {
    "open_unit": (),
    "close_unit": (c_int16,),
    "set_mains": (c_int16, c_int16),
    "set_channel": (c_int16, c_int16, c_char),
    "get_single": (c_int16, c_void_p, c_void_p, c_int16),
    "get_formatted_info": (c_int16, c_void_p, c_int16),
    "get_last_error": (c_int16,),
}
_HANDLE = 7
_NO_CHANNELS, _BAD_ARGUMENT, _NOT_FOUND, _LINK_LOST = 2, 3, 10, 15


class UsbTc08:
    def __init__(self, address: str) -> None:
        self._remote = Remote(address)
        self._enabled: set[int] = set()
        self._open, self._error = False, 0
        for name, types in _SIGNATURES.items():
            function = ctypes.CFUNCTYPE(c_int16, *types)(getattr(self, "_" + name))
            setattr(self, "usb_tc08_" + name, function)

    def _require(self, handle: int, good: object = True, error: int = _BAD_ARGUMENT) -> int:
        self._error = _BAD_ARGUMENT if not self._open or handle != _HANDLE else 0 if good else error
        return int(not self._error)

    def _open_unit(self) -> int:
        if self._open or self._remote.ask("thermocouples")[0]:
            self._error = _NOT_FOUND
            return 0
        self._open, self._enabled = True, set()
        return _HANDLE

    def _close_unit(self, handle: int) -> int:
        result, self._open = self._require(handle), False
        self._remote.close()
        return result

    def _set_mains(self, handle: int, sixty: int) -> int:
        return self._require(handle, sixty in (0, 1))

    def _set_channel(self, handle: int, channel: int, kind: bytes) -> int:
        if not self._require(
            handle, 0 <= channel <= 8 and kind in (b"BEJKNRSTX " if channel else b"C ")
        ):
            return 0
        self._enabled = self._enabled - {channel} if kind == b" " else self._enabled | {channel}
        return 1

    def _get_single(self, handle: int, values: int, overflow: int, units: int) -> int:
        if not self._require(handle, self._enabled, _NO_CHANNELS) or not self._require(
            handle, not units
        ):
            return 0
        code, sweep = self._remote.ask("thermocouples")
        if not self._require(handle, not code, _LINK_LOST):
            return 0
        found, flags = sweep
        put(values, "9f", *[v if n in self._enabled else math.nan for n, v in enumerate(found)])
        put(overflow, "h", flags)
        return 1

    def _get_formatted_info(self, handle: int, text: int, length: int) -> int:
        if self._require(handle):
            put(text, f"{length}s", b"Driver Version: 1.0\nSerial: SIM00/001\n")
        return int(not self._error)

    def _get_last_error(self, handle: int) -> int:
        return self._error
