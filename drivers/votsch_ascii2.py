"""Vötsch / Weiss chambers in the ASCII-2 protocol: the VT4002 and the 32-bit layouts."""

import re
from typing import Annotated

from pydantic import Field

from drivers import settings, votsch_layouts
from drivers.clock import Clock
from drivers.interfaces import ChamberSample, InstrumentError
from drivers.serial_line import SerialLine
from drivers.votsch_layouts import Layout
from drivers.votsch_setpoint import Setpoint

_STATE = re.compile(r"((?:[-0-9][0-9]{3}\.[0-9] ){2,})([01]{16}|[01]{32})")
_START = 1
_SMALL = 16
"""Bits in the VT4002's frames. What follows holds for those only."""
_FAULT, _TEMPERATURE_CONTROL = 2, 3
_READ_ONLY = (0, _FAULT, 9, 10, 11, 12)

_ACKNOWLEDGED = ("0",)
_REMEDY = "Check that `baud` and `address` match the chamber's panel, and that it is on ASCII-2."


def parse_state(reply: str) -> tuple[list[float], str]:
    """The values and the bit string. Value 0 is the setpoint and value 1 the measurement."""
    match = _STATE.fullmatch(reply)
    if not match:
        raise InstrumentError(f"garbled reply from the chamber: {reply[:120]!r}", _REMEDY)
    return [float(value) for value in match[1].split()], match[2]


class Ascii2Chamber:
    class Settings(settings.Settings):
        port: str
        baud: int = Field(default=9600, gt=0)
        address: int = Field(default=0, ge=0, le=31)
        timeout_s: float = Field(default=2.0, gt=0, le=10)
        pause_s: float = Field(default=0.2, ge=0, le=5)
        confirm_s: float = Field(default=3.0, ge=0, le=10)
        write_values: int | None = Field(default=None, ge=1, le=32)
        write_from: list[Annotated[int, Field(ge=0)]] | None = None
        write_bits: int | None = Field(default=None, ge=4, le=32)

    def __init__(self, config: Settings, clock: Clock) -> None:
        self._config, self._clock = config, clock
        self._prefix = f"${config.address:02d}"
        self._line = SerialLine(config.port, config.baud, config.timeout_s, config.pause_s, _REMEDY)
        self._setpoint = Setpoint(self._shown, self._cancel_ramps, config.confirm_s)
        self._shape: tuple[int, int] | None = None
        """The number of values and of bits in a read."""
        self._layouts: dict[tuple[int, int], Layout] = {}

    @property
    def cancelled_ramp(self) -> bool:
        return self._setpoint.cancelled_ramp

    def connect(self) -> str:
        self._line.open(self._prefix + "I")
        self._shape = None
        values, bits = self._state()
        self._shape = (len(values), len(bits))
        layout = f"{len(values)} values, {len(bits)} bits"
        return f"Vötsch ASCII-2 at address {self._config.address} ({layout})"

    def close(self) -> None:
        self._line.close()

    def read(self) -> ChamberSample:
        return self._setpoint.state()

    def set_temperature(self, setpoint: float) -> None:
        target = round(setpoint, 1)
        self._setpoint.command(lambda: self._write(target, start=True), target, start=True)

    def move_setpoint(self, setpoint: float) -> None:
        target = round(setpoint, 1)
        self._setpoint.command(lambda: self._write(target, start=None), target, start=False)

    def stop(self) -> None:
        self._setpoint.stop(lambda: self._write(None, start=False))

    def _shown(self) -> ChamberSample:
        values, bits = self._state()
        time, running, fault = self._clock.now(), bits[_START] == "1", ""
        if len(bits) == _SMALL:
            running &= bits[_TEMPERATURE_CONTROL] == "1"
            if bits[_FAULT] == "1":
                try:
                    fault = self._line.ask(self._prefix + "F")
                except InstrumentError:
                    fault = "the fault bit is set"
        return ChamberSample(time, values[0], values[1], running, fault)

    def _state(self) -> tuple[list[float], str]:
        # Chambers differ on whether they acknowledge E, so an acknowledgement is skipped here.
        values, bits = parse_state(self._line.ask(self._prefix + "I", skip=_ACKNOWLEDGED))
        if self._shape not in (None, (len(values), len(bits))):
            raise InstrumentError(f"truncated reply from the chamber: {len(values)} values")
        return values, bits

    def _write(self, setpoint: float | None, start: bool | None) -> None:
        """Send the full frame. What is None, and every other setpoint and output, is kept."""
        values, bits = self._state()
        layout = self._layout(len(values), len(bits))
        numbers = [0.0 if source is None else values[source] for source in layout.sources]
        numbers[0] = values[0] if setpoint is None else setpoint
        outputs = [bit == "1" for bit in bits]
        if start is not None:
            outputs[_START] = start
        if len(bits) == _SMALL:
            outputs[_TEMPERATURE_CONTROL] |= bool(start)
            outputs = [on and bit not in _READ_ONLY for bit, on in enumerate(outputs)]
        self._send("E", numbers, "".join(str(int(on)) for on in outputs[: layout.bits]))

    def _cancel_ramps(self) -> None:
        """Up and down, for each of the VT4002's five values or a larger chamber's first two."""
        small = self._shape is not None and self._shape[1] == _SMALL
        self._send("U", [0.0] * (10 if small else 4))

    def _send(self, command: str, numbers: list[float], *more: str) -> None:
        fields = [f"{number + 0.0:06.1f}" for number in numbers]  # Adding 0 turns -0.0 into 0.0.
        self._line.send(" ".join([self._prefix + command, *fields, *more]))

    def _layout(self, values: int, bits: int) -> Layout:
        if (values, bits) not in self._layouts:
            layout = self._find_layout(values, bits)
            if count := self._config.write_values:
                layout = layout.resized(count)
            self._layouts[values, bits] = layout._replace(
                bits=self._config.write_bits or layout.bits
            )
        return self._layouts[values, bits]

    def _find_layout(self, values: int, bits: int) -> Layout:
        """The rig file's word counts first, then the controller's own, then what is known."""
        config = self._config
        if config.write_from is not None:
            if max(config.write_from, default=0) >= values:
                raise InstrumentError(
                    f"`write_from` goes beyond the chamber's {values} values",
                    "It counts the values of the reply to I from 0.",
                )
            return Layout((0, *config.write_from), bits)
        layout = None
        if bits != _SMALL:
            description = self._line.ask_at_length(self._prefix + "?")
            layout = votsch_layouts.from_description(description, values)
        layout = layout or votsch_layouts.KNOWN.get((values, bits))
        if layout is None and config.write_values:
            layout = Layout(tuple(range(0, values, 2)), bits)
        if layout is None:
            raise InstrumentError(
                f"unknown ASCII-2 layout of {values} values and {bits} bits, so nothing is written",
                "Set `write_from` and `write_values` from the manual's I and E commands.",
            )
        return layout
