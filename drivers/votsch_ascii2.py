"""Vötsch / Weiss chambers in the ASCII-2 protocol: the VT4002 and the 32-bit layouts."""

import re

from pydantic import Field

from drivers import settings
from drivers.clock import Clock
from drivers.interfaces import ChamberSample, InstrumentError, confirm_chamber
from drivers.serial_line import SerialLine

_STATE = re.compile(r"((?:[-0-9][0-9]{3}\.[0-9] ){2,})([01]{16}|[01]{32})")
_START, _FAULT, _TEMPERATURE_CONTROL = 1, 2, 3
_WRITE_LAYOUT = {
    (10, 16): (5, 16),
    (14, 32): (7, 32),
    (16, 32): (9, 32),
    (11, 32): (5, 26),
    (4, 32): (3, 32),
}
"""Values and bits of an E request, by the values and bits of the I reply."""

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
        write_values: int | None = Field(default=None, ge=1, le=32)

    def __init__(self, config: Settings, clock: Clock) -> None:
        self._config, self._clock = config, clock
        self._prefix = f"${config.address:02d}"
        self._line = SerialLine(config.port, config.baud, config.timeout_s, config.pause_s, _REMEDY)
        self._layout: tuple[int, int] | None = None

    def connect(self) -> str:
        self._line.open(self._prefix + "I")
        self._layout = None
        values, bits = self._state()
        self._layout = (len(values), len(bits))
        layout = f"{len(values)} values, {len(bits)} bits"
        return f"Vötsch ASCII-2 at address {self._config.address} ({layout})"

    def close(self) -> None:
        self._line.close()

    def read(self) -> ChamberSample:
        values, bits = self._state()
        time, fault = self._clock.now(), ""
        # On the 32-bit layouts bit 2 is humidity or a custom output, not a fault.
        if len(bits) == 16 and bits[_FAULT] == "1":
            try:
                fault = self._line.ask(self._prefix + "F")
            except InstrumentError:
                fault = "the fault bit is set"
        return ChamberSample(time, values[0], values[1], bits[_START] == "1", fault)

    def set_temperature(self, setpoint: float) -> None:
        self._write(round(setpoint, 1))

    def stop(self) -> None:
        self._write(None)

    def _state(self) -> tuple[list[float], str]:
        # Chambers differ on whether they acknowledge E, so an acknowledgement is skipped here.
        values, bits = parse_state(self._line.ask(self._prefix + "I", skip=_ACKNOWLEDGED))
        if self._layout not in (None, (len(values), len(bits))):
            raise InstrumentError(f"truncated reply from the chamber: {len(values)} values")
        return values, bits

    def _write(self, setpoint: float | None) -> None:
        """Send the full frame. The other setpoints (humidity, fan) keep their values."""
        values, bits = self._state()
        count, width = _WRITE_LAYOUT.get((len(values), len(bits)), (0, len(bits)))
        count = self._config.write_values or count
        if not count:
            raise InstrumentError(
                f"unknown ASCII-2 layout of {len(values)} values and {len(bits)} bits",
                "Set `write_values` to the number of values in the manual's E command.",
            )
        first = values[0] if setpoint is None else setpoint
        setpoints = [first, *values[2::2], *[0.0] * count][:count]
        on = (_START, _TEMPERATURE_CONTROL) if width == 16 else (_START,)
        outputs = "".join(str(int(setpoint is not None and bit in on)) for bit in range(width))
        numbers = " ".join(f"{value + 0.0:06.1f}" for value in setpoints)
        self._line.send(f"{self._prefix}E {numbers} {outputs}")
        confirm_chamber(self.read(), setpoint)
