"""Pico USB TC-08 as a thermocouple logger, through the vendor's usbtc08 library."""

import contextlib
import math
import os
import sys
from collections.abc import Sequence
from ctypes import POINTER, byref, c_char, c_char_p, c_float, c_int16, create_string_buffer
from pathlib import Path
from typing import Any, Literal, Self

from pydantic import Field, model_validator

from drivers import vendor_library
from drivers.clock import Clock
from drivers.interfaces import TRACE, InstrumentError, TemperatureSample
from drivers.scanning import NO_INPUTS, Scan
from drivers.settings import Thermocouples

_ARGUMENTS: dict[str, list[Any]] = {
    "open_unit": [],
    "close_unit": [c_int16],
    "set_mains": [c_int16, c_int16],
    "set_channel": [c_int16, c_int16, c_char],
    "get_single": [c_int16, POINTER(c_float), POINTER(c_int16), c_int16],
    "get_formatted_info": [c_int16, c_char_p, c_int16],
    "get_last_error": [c_int16],
}
_ERRORS = {
    2: "no channels set",
    3: "bad argument",
    5: "wrong mode",
    7: "no response",
    8: "firmware did not load",
    10: "not found",
    14: "kernel driver too old",
    15: "link lost",
    16: "link lost",
}
_INPUTS = range(1, 9)
_CELSIUS = 0
_PLAUSIBLE = (-200.0, 1400.0)
_ON_A_RIG = (-80.0, 200.0)
_JUMP_K = 30.0
_REMEDY = "Check the USB cable, and close PicoLog: only one program can have the unit."


def default_library() -> Path:
    if sys.platform == "win32":
        programs = Path(os.environ.get("PROGRAMFILES", "C:/Program Files"))
        return programs / "Pico Technology/SDK/lib/usbtc08.dll"
    return Path("/opt/picoscope/lib/libusbtc08.so")


class Tc08Logger:
    class Settings(Thermocouples):
        library: str | None = None
        mains_Hz: Literal[50, 60] = 50
        timeout_s: float = Field(default=3.0, gt=0, le=10)

        @model_validator(mode="after")
        def _inputs(self) -> Self:
            if not all(number in _INPUTS for number in self.inputs.values()):
                raise ValueError("the TC-08's inputs are 1 to 8")
            return self

    def __init__(self, config: Settings, clock: Clock, library: Any = None) -> None:
        self._config, self._clock, self._library = config, clock, library
        self.roles, self.inputs = config.roles, config.inputs
        self.period_s, self.idle_period_s = config.period_s, config.idle_period_s
        self._scanned = set(config.inputs.values())
        self._worker = vendor_library.Worker("logger")
        self._functions: dict[str, Any] = {}
        self._handle = 0
        self._believed: dict[int, float] = {}
        """The latest good reading of each input."""

    def watch(self, inputs: Sequence[int]) -> None:
        if missing := [number for number in inputs if number not in _INPUTS]:
            raise InstrumentError(f"the TC-08 has no input {missing[0]}", "Its inputs are 1 to 8.")
        self._scanned.update(inputs)

    def connect(self) -> str:
        if not self._scanned:
            raise InstrumentError(*NO_INPUTS)
        if self._library is None:
            path = Path(self._config.library or default_library())
            self._library = vendor_library.load(path, "PicoSDK")
        signatures = {f"usb_tc08_{name}": (c_int16, types) for name, types in _ARGUMENTS.items()}
        self._functions = vendor_library.declare(self._library, signatures)
        if len(self._functions) < len(signatures):
            raise InstrumentError("`library` is not the usbtc08 library", "Correct the rig file.")
        # Opening uploads firmware to the unit, which takes several seconds.
        return self._worker.run(self._open, 10 * self._config.timeout_s)

    def close(self) -> None:
        with contextlib.suppress(InstrumentError):
            self._worker.run(self._release, self._config.timeout_s)
        self._worker.close()

    def read(self) -> TemperatureSample:
        return self.scan().sample(self.inputs)

    def scan(self) -> Scan:
        values, overflow = (c_float * 9)(), c_int16()
        self._worker.run(
            lambda: self._call("get_single", self._handle, values, byref(overflow), _CELSIUS),
            self._config.timeout_s,
        )
        TRACE.debug("TC-08 < %r, overflow %d", list(values), overflow.value)
        degrees = {
            number: values[number] if _PLAUSIBLE[0] < values[number] < _PLAUSIBLE[1] else math.nan
            for number in self._scanned
        }
        degrees |= dict.fromkeys(self._overflowed(overflow.value, degrees), math.nan)
        self._believed |= {n: value for n, value in degrees.items() if not math.isnan(value)}
        return Scan(self._clock.now(), degrees)

    def _overflowed(self, flags: int, degrees: dict[int, float]) -> list[int]:
        """It is unconfirmed whether bit 0 is the cold junction or input 1, so a flag has two
        suspects. If just one of them reads strangely it takes the blame, and otherwise both do."""
        blamed = []
        for bit in (bit for bit in range(16) if flags >> bit & 1):
            suspects = [number for number in (bit, bit + 1) if number in degrees]
            strange = [number for number in suspects if self._is_strange(number, degrees[number])]
            blamed += strange or suspects
        return blamed

    def _is_strange(self, number: int, value: float) -> bool:
        if number in self._believed:
            return not abs(value - self._believed[number]) < _JUMP_K
        return not _ON_A_RIG[0] < value < _ON_A_RIG[1]

    def _open(self) -> str:
        self._release()
        self._handle = self._call("open_unit")
        self._call("set_mains", self._handle, int(self._config.mains_Hz == 60))
        self._call("set_channel", self._handle, 0, b"C")
        for channel in _INPUTS:
            kind = self._config.thermocouple if channel in self._scanned else " "
            self._call("set_channel", self._handle, channel, kind.encode())
        text = create_string_buffer(256)
        self._call("get_formatted_info", self._handle, text, len(text))
        return "Pico USB TC-08: " + " ".join(text.value.decode("latin-1").split())

    def _release(self) -> None:
        if self._handle:
            self._functions["usb_tc08_close_unit"](self._handle)
        self._handle = 0

    def _call(self, name: str, *arguments: Any) -> int:
        """Unlike most C libraries, this one returns 0 for failure."""
        result: int = self._functions[f"usb_tc08_{name}"](*arguments)
        TRACE.debug("TC-08 %s%r = %d", name, arguments, result)
        if result <= 0:
            code = self._functions["usb_tc08_get_last_error"](self._handle)
            cause = _ERRORS.get(code, f"error {code}") if code else "no unit found"
            raise InstrumentError(f"the TC-08 failed in {name}: {cause}", _REMEDY)
        return result
