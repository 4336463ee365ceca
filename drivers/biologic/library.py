"""EClib's functions, with return codes turned into errors that name a remedy."""

from collections.abc import Sequence
from ctypes import POINTER, byref, c_bool, c_char_p, c_float, c_int32, c_uint8, c_uint32
from typing import Any

from drivers import vendor_library
from drivers.biologic.structs import (
    ChannelInfos,
    CurrentValues,
    DataInfos,
    DeviceInfos,
    EccParam,
    EccParams,
)
from drivers.interfaces import TRACE, InstrumentError

Parameter = tuple[str, bool | int | float, int]
"""Label, value and step index."""

# 64-bit Windows passes this 12-byte struct as a pointer anyway; only 32-bit needs it by value.
_PARAMS_BY_VALUE = vendor_library.BITS == 32
_CHANNEL = [c_int32, c_uint8]
_ARGUMENTS: dict[str, list[Any]] = {
    "Connect": [c_char_p, c_uint8, POINTER(c_int32), POINTER(DeviceInfos)],
    "Disconnect": [c_int32],
    "GetChannelsPlugged": [c_int32, POINTER(c_uint8), c_uint8],
    "LoadFirmware": [
        *[c_int32, POINTER(c_uint8), POINTER(c_int32), c_uint8],
        *[c_bool, c_bool, c_char_p, c_char_p],
    ],
    "GetChannelInfos": [*_CHANNEL, POINTER(ChannelInfos)],
    "GetChannelBoardType": [*_CHANNEL, POINTER(c_uint32)],
    "LoadTechnique": [
        *[*_CHANNEL, c_char_p, EccParams if _PARAMS_BY_VALUE else POINTER(EccParams)],
        *[c_bool, c_bool, c_bool],
    ],
    "DefineBoolParameter": [c_char_p, c_bool, c_int32, POINTER(EccParam)],
    "DefineSglParameter": [c_char_p, c_float, c_int32, POINTER(EccParam)],
    "DefineIntParameter": [c_char_p, c_int32, c_int32, POINTER(EccParam)],
    "StartChannel": _CHANNEL,
    "StopChannel": _CHANNEL,
    "GetCurrentValues": [*_CHANNEL, POINTER(CurrentValues)],
    "GetOptErr": [*_CHANNEL, POINTER(c_int32), POINTER(c_int32)],
    "GetData": [*_CHANNEL, POINTER(c_uint32), POINTER(DataInfos), POINTER(CurrentValues)],
    "ConvertNumericIntoSingle": [c_uint32, POINTER(c_float)],
    "ConvertChannelNumericIntoSingle": [c_uint32, POINTER(c_float), c_uint32],
}
_DEFINE = {bool: "DefineBoolParameter", int: "DefineIntParameter", float: "DefineSglParameter"}

WRONG_FIRMWARE = (-9, -308, -309, -401)
NO_STATUS = (
    "the potentiostat's status replies are all zeros",
    "Close other programs that use it. If that does not help, power-cycle it.",
)
"""The cause and the remedy of an `InstrumentError`."""
_CAUSES = (
    (
        WRONG_FIRMWARE,
        "the channel lacks this library's firmware; EC-Lab's may still be loaded",
        "Close EC-Lab, power-cycle the instrument and try again. The library, firmware and "
        "technique files must all come from one version of the Development Package.",
    ),
    (
        (-6, -8, -14, -403),
        "the instrument could not do it",
        "Close EC-Lab and any other program that uses the channel, check that the booster is "
        "connected and switched on, and power-cycle the instrument. If it persists, send a "
        "--trace log with a bug report.",
    ),
    (
        (-1, -2, -11, -200, -201, -202, -203),
        "no link to the instrument",
        "Check `address`, power and cable. Ethernet is more dependable than USB.",
    ),
    ((-3, -7, -103), "no such channel", "`channel` counts from 1, as on the front panel."),
    ((-12, -13, -207), "the instrument is busy", "Close other programs that use it."),
    ((-4,), "the instrument refused a parameter", "Send a --trace log with a bug report."),
    ((-101, -102, -104, -105), "a fault inside the instrument", "Power-cycle the instrument."),
    (
        (-5, -300, -301, -304, -305, -400, -402),
        "a firmware or technique file is missing or damaged",
        "Keep the whole Development Package in the library's folder.",
    ),
    ((-405,), "the technique memory is full", "Lower `max_chain` in the rig file."),
)
_UNKNOWN = ("failed", "Look the code up in the Development Package's user guide.")


class LibraryError(InstrumentError):
    def __init__(self, call: str, code: int) -> None:
        found = next((entry[1:] for entry in _CAUSES if code in entry[0]), _UNKNOWN)
        super().__init__(f"BL_{call}: {found[0]} (error {code})", found[1])
        self.code = code


class Library:
    def __init__(self, loaded: Any) -> None:
        signatures = {f"BL_{name}": (c_int32, types) for name, types in _ARGUMENTS.items()}
        self._functions = vendor_library.declare(loaded, signatures)

    def has(self, name: str) -> bool:
        return f"BL_{name}" in self._functions

    def call(self, name: str, *arguments: Any) -> None:
        if not self.has(name):
            raise InstrumentError(f"the library has no BL_{name}", "Is `library` really EClib?")
        code = self._functions[f"BL_{name}"](*arguments)
        TRACE.debug("BL_%s%r = %d", name, arguments, code)
        if code:
            raise LibraryError(name, code)

    def parameters(self, values: Sequence[Parameter]) -> Any:
        """The argument for LoadTechnique. It keeps its array alive."""
        array = (EccParam * len(values))()
        for slot, (label, value, index) in zip(array, values, strict=True):
            self.call(_DEFINE[type(value)], label.encode(), value, index, byref(slot))
        params = EccParams(len(values), array)
        return params if _PARAMS_BY_VALUE else byref(params)

    def number(self, word: int, board: int) -> float:
        """Never a bit cast: some boards use TI's float format."""
        value = c_float()
        if convert := self._functions.get("BL_ConvertChannelNumericIntoSingle"):
            code = convert(word, byref(value), board)
        else:
            code = self._functions["BL_ConvertNumericIntoSingle"](word, byref(value))
        if code:
            raise LibraryError("ConvertNumericIntoSingle", code)
        return value.value
