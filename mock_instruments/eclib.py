"""A stand-in for EClib: C callbacks that read and write raw memory at the documented offsets.

The driver declares its own argument types on these functions, as it would on the real library.
"""

import ctypes
import re
import struct
from collections.abc import Callable
from ctypes import c_bool, c_char_p, c_float, c_int32, c_uint8, c_uint32, c_void_p
from typing import Any

from mock_instruments.biologic_device import Refused
from mock_instruments.remote import LOST, Remote

_CHANNEL = (c_int32, c_uint8)
_SIGNATURES: dict[str, tuple[Any, ...]] = {
    "Connect": (c_char_p, c_uint8, c_void_p, c_void_p),
    "Disconnect": (c_int32,),
    "GetChannelsPlugged": (c_int32, c_void_p, c_uint8),
    "LoadFirmware": (c_int32, c_void_p, c_void_p, c_uint8, c_bool, c_bool, c_char_p, c_char_p),
    "GetChannelInfos": (*_CHANNEL, c_void_p),
    "GetChannelBoardType": (*_CHANNEL, c_void_p),
    "LoadTechnique": (*_CHANNEL, c_char_p, c_void_p, c_bool, c_bool, c_bool),
    "DefineBoolParameter": (c_char_p, c_bool, c_int32, c_void_p),
    "DefineSglParameter": (c_char_p, c_float, c_int32, c_void_p),
    "DefineIntParameter": (c_char_p, c_int32, c_int32, c_void_p),
    "StartChannel": _CHANNEL,
    "StopChannel": _CHANNEL,
    "GetCurrentValues": (*_CHANNEL, c_void_p),
    "GetOptErr": (*_CHANNEL, c_void_p, c_void_p),
    "GetData": (*_CHANNEL, c_void_p, c_void_p, c_void_p),
    "ConvertNumericIntoSingle": (c_uint32, c_void_p),
    "ConvertChannelNumericIntoSingle": (c_uint32, c_void_p, c_uint32),
}
_NEWER = ("GetChannelBoardType", "ConvertChannelNumericIntoSingle")
_PARAMETER = struct.Struct("<64siIi")
_SCRAMBLE = 0x5A5A5A5A


def encode(value: float) -> int:
    """Not IEEE, so that a driver which bit-casts reads nonsense."""
    return int.from_bytes(struct.pack("<f", value), "big") ^ _SCRAMBLE


def decode(word: int) -> float:
    return float(struct.unpack("<f", (word ^ _SCRAMBLE).to_bytes(4, "big"))[0])


def put(address: int, layout: str, *values: Any) -> None:
    data = struct.pack("<" + layout, *values)
    ctypes.memmove(address, data, len(data))


def _file_name(path: bytes | None) -> str:
    return re.split(r"[/\\]", (path or b"").decode("latin-1"))[-1]


class EcLib:
    """Has a `BL_…` attribute for each function. `address` is the simulated rig's host:port."""

    def __init__(self, address: str) -> None:
        self._remote = Remote(address)
        self._session = 0
        self._connected = False
        old = self._remote.ask("old_library")[1]
        self._remote.close()
        for name, types in _SIGNATURES.items():
            if not (old and name in _NEWER):
                function = _returning_code(getattr(self, "_" + name))
                setattr(self, "BL_" + name, ctypes.CFUNCTYPE(c_int32, *types)(function))

    def _ask(self, session: int, name: str, *arguments: Any) -> Any:
        if not self._connected or session != self._session:
            raise Refused(-1)
        code, result = self._remote.ask(name, *arguments)
        if code:
            self._connected = code != LOST
            raise Refused(code)
        return result

    def _Connect(self, address: bytes, timeout: int, session: int, infos: int) -> None:
        if address not in (b"127.0.0.1", b"USB0"):
            raise Refused(-203)
        code, device = self._remote.ask("connect")
        if code:
            raise Refused(-201)
        self._session, self._connected = self._session + 1, True
        put(session, "i", self._session)
        put(infos, "11i", device, 64, 1, 1, 1, 611, 2024, 5, 1, 0, 1)

    def _Disconnect(self, session: int) -> None:
        self._connected = False
        self._remote.close()

    def _GetChannelsPlugged(self, session: int, flags: int, length: int) -> None:
        put(flags, f"{length}s", b"\1" * self._ask(session, "channel_count"))

    def _LoadFirmware(
        self, session: int, selection: int, results: int, length: int, *rest: Any
    ) -> None:
        _gauge, force, kernel, fpga = rest
        chosen = [n for n, flag in enumerate(ctypes.string_at(selection, length)) if flag]
        if not chosen:
            raise Refused(-7)
        for channel in chosen:
            files = _file_name(kernel), _file_name(fpga)
            self._ask(session, "load_firmware", channel, force, *files)
            put(results + 4 * channel, "i", 0)

    def _GetChannelInfos(self, session: int, channel: int, infos: int) -> None:
        # 84 bytes, as in the longer of the vendor's two headers.
        put(infos, "21i", *self._ask(session, "channel_infos", channel), 0, 0)

    def _GetChannelBoardType(self, session: int, channel: int, board: int) -> None:
        put(board, "I", self._ask(session, "board_type", channel))

    def _LoadTechnique(
        self, session: int, channel: int, file: bytes, params: int, *flags: bool
    ) -> None:
        count, array = struct.unpack("<iQ", ctypes.string_at(params, 12))
        values = []
        for label, kind, word, index in _PARAMETER.iter_unpack(ctypes.string_at(array, 76 * count)):
            value = (ctypes.c_int32(word).value, bool(word), decode(word))[kind]
            values.append([label.rstrip(b"\0").decode("latin-1"), value, index])
        self._ask(session, "load_technique", channel, _file_name(file), values, *flags[:2])

    def _DefineIntParameter(self, label: bytes, value: int, index: int, slot: int) -> None:
        put(slot, "64siii", label, 0, value, index)

    def _DefineBoolParameter(self, label: bytes, value: bool, index: int, slot: int) -> None:
        put(slot, "64siii", label, 1, value, index)

    def _DefineSglParameter(self, label: bytes, value: float, index: int, slot: int) -> None:
        put(slot, "64siIi", label, 2, encode(value), index)

    def _StartChannel(self, session: int, channel: int) -> None:
        self._ask(session, "start", channel)

    def _StopChannel(self, session: int, channel: int) -> None:
        self._ask(session, "stop", channel)

    def _GetCurrentValues(self, session: int, channel: int, values: int) -> None:
        _put_values(values, self._ask(session, "current_values", channel))

    def _GetOptErr(self, session: int, channel: int, error: int, position: int) -> None:
        put(error, "i", self._ask(session, "option_error", channel))
        put(position, "i", 0)

    def _GetData(self, session: int, channel: int, words: int, infos: int, values: int) -> None:
        reply = self._ask(session, "data", channel)
        rows, (index, technique, process, start) = reply["rows"], reply["infos"]
        flat = [v if isinstance(v, int) else encode(v) for row in rows for v in row]
        put(words, f"{len(flat)}I", *flat)
        width = len(rows[0]) if rows else 0
        put(infos, "7idi", 0, len(rows), width, index, technique, process, 0, start, 0)
        _put_values(values, reply["values"])

    def _ConvertNumericIntoSingle(self, word: int, value: int) -> None:
        put(value, "f", decode(word))

    def _ConvertChannelNumericIntoSingle(self, word: int, value: int, board: int) -> None:
        if board not in (1, 2, 3):
            raise Refused(-4)
        put(value, "f", decode(word))


def _put_values(address: int, v: dict[str, float] | None) -> None:
    if v is None:
        put(address, "76x")
        return
    put(
        address,
        "2i7fif2i3f3i",
        *(v["state"], v["filled"], v["timebase"], v["voltage"], -5, 5, 0, -5, 5, v["overflow"]),
        *(v["current"], 11, 0, 0, 0, 0, v["saturation"], v["option_error"], 0),
    )


def _returning_code(function: Callable[..., None]) -> Callable[..., int]:
    def call(*arguments: Any) -> int:
        try:
            function(*arguments)
        except Refused as refusal:
            return int(refusal.args[0])
        except Exception:  # An exception cannot cross the C boundary.
            return -6
        return 0

    return call
