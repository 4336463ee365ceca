"""Keysight 34970A, 34972A and DAQ970A as a thermocouple logger, in SCPI through VISA."""

import contextlib
import math
import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Literal

import pyvisa
from pydantic import Field

from drivers.clock import Clock
from drivers.interfaces import TRACE, InstrumentError, TemperatureSample
from drivers.scanning import NO_INPUTS, RelayWear, Scan
from drivers.settings import Thermocouples

_MODELS = ("34970A", "34972A", "DAQ970A")
_READING = r"[+-][0-9]\.[0-9]+E[+-][0-9]{2},\+?[0-9]{3}"
_OVERLOAD = 1e30
_RELAY_LIFE = 10_000_000
"""Operations of a 34901A's relay: four months at one scan a second."""
_SERIAL_DEVICE_CLEAR = b"\x03"
_REMEDY = "Check `resource` in the rig file and the cable; on RS-232 also `baud` and XON/XOFF."


def parse_readings(reply: str, channels: set[int]) -> dict[int, float]:
    """Value, channel pairs, in the instrument's order. An open thermocouple reads ±9.9E+37."""
    fields = reply.split(",")
    if re.fullmatch(f"{_READING}(,{_READING})*", reply):
        pairs = zip(map(int, fields[1::2]), map(float, fields[::2]), strict=True)
        readings = {channel: v if abs(v) < _OVERLOAD else math.nan for channel, v in pairs}
        if set(readings) == channels:
            return readings
    raise InstrumentError(f"garbled reply from the logger: {reply[:120]!r}", _REMEDY)


class KeysightLogger:
    class Settings(Thermocouples):
        resource: str
        visa_library: str = "@py"
        baud: int = Field(default=9600, gt=0)
        power_line_cycles: Literal[1, 2, 10] = 1
        timeout_s: float = Field(default=2.0, gt=0, le=10)

    def __init__(self, config: Settings, clock: Clock) -> None:
        self._config, self._clock = config, clock
        self.roles, self.inputs = config.roles, config.inputs
        self.period_s, self.idle_period_s = config.period_s, config.idle_period_s
        self._scanned = set(config.inputs.values())
        self._resource: Any = None
        self._fence = 0

    def watch(self, inputs: Sequence[int]) -> None:
        self._scanned.update(inputs)

    def connect(self) -> str:
        if not self._scanned:
            raise InstrumentError(*NO_INPUTS)
        self.close()
        config, milliseconds = self._config, int(self._config.timeout_s * 1000)
        with self._reported():
            manager = pyvisa.ResourceManager(config.visa_library)
            self._resource = manager.open_resource(config.resource, open_timeout=milliseconds)
            self._resource.timeout = milliseconds
            self._resource.encoding = "latin-1"
            self._resource.read_termination = self._resource.write_termination = "\n"
            if isinstance(self._resource, pyvisa.resources.SerialInstrument):
                self._resource.baud_rate = config.baud
                self._resource.flow_control = pyvisa.constants.ControlFlow.xon_xoff
        self._interrupt()
        self._synchronise()
        # Another program's *OPC?, answered now that its scan has ended, can pass for our own.
        identity = self._read_until(lambda text: text.lstrip("+") != "1", self._query("*IDN?"))
        if [*identity.split(","), ""][1] not in _MODELS:
            raise InstrumentError(f"{identity[:80]!r} is none of {', '.join(_MODELS)}", _REMEDY)
        self._configure()
        return identity

    def close(self) -> None:
        if self._resource is not None:
            with contextlib.suppress(InstrumentError), self._reported():
                self._resource.close()
        self._resource = None

    def read(self) -> TemperatureSample:
        return self.scan().sample(self.inputs)

    def scan(self) -> Scan:
        degrees = parse_readings(self._query("READ?"), self._scanned)
        return Scan(self._clock.now(), degrees)

    def relay_wear(self) -> RelayWear:
        reply = self._query(f"DIAG:REL:CYCL? {self._channel_list}")
        try:
            counts = [round(float(count)) for count in reply.split(",")]
            return RelayWear(dict(zip(sorted(self._scanned), counts, strict=True)), _RELAY_LIFE)
        except (ValueError, OverflowError):
            raise InstrumentError(f"garbled relay counts: {reply[:120]!r}", _REMEDY) from None

    @property
    def _channel_list(self) -> str:
        return f"(@{','.join(map(str, sorted(self._scanned)))})"

    def _interrupt(self) -> None:
        """End any scan. One survives a power cut, and *OPC? is not answered while it lasts."""
        with contextlib.suppress(InstrumentError), self._reported():
            if isinstance(self._resource, pyvisa.resources.SerialInstrument):
                self._resource.write_raw(_SERIAL_DEVICE_CLEAR)
            elif not isinstance(self._resource, pyvisa.resources.TCPIPSocket):
                self._resource.clear()
        self._write("ABOR")

    def _synchronise(self) -> None:
        """Read past late replies, up to one that no recent request could have produced."""
        self._fence = self._fence % 8 + 1
        reply = self._query(";".join(["*OPC?"] * self._fence))
        self._read_until(lambda text: text.replace("+", "") == ";".join("1" * self._fence), reply)

    def _read_until(self, wanted: Callable[[str], bool], reply: str) -> str:
        for _ in range(50):
            if wanted(reply):
                return reply
            reply = self._read()
        raise InstrumentError("the logger does not stop talking", _REMEDY)

    def _configure(self) -> None:
        """CONF comes first because it resets the rest, including the junction, to a fixed 0 °C.

        There is no *RST: it would open the relays and clear the outputs of the other cards,
        which may work a fan or a cut-out.
        """
        channels = self._channel_list
        for command in (
            "*CLS",
            f"CONF:TEMP TC,{self._config.thermocouple},{channels}",
            f"UNIT:TEMP C,{channels}",
            f"SENS:TEMP:TRAN:TC:RJUN:TYPE INT,{channels}",
            f"SENS:TEMP:TRAN:TC:CHEC ON,{channels}",
            f"SENS:TEMP:NPLC {self._config.power_line_cycles},{channels}",
            f"ROUT:SCAN {channels}",
            "FORM:READ:CHAN ON",
            *[f"FORM:READ:{field} OFF" for field in ("UNIT", "TIME", "ALAR")],
        ):
            self._write(command)
        error = self._query("SYST:ERR?")
        if not re.match(r"\+?0,", error):
            raise InstrumentError(
                f"the logger refused its setup: {error[:80]}",
                "A channel is the slot (100, 200 or 300) plus the input, on a 34901A-type card.",
            )
        junctions = self._query(f"SENS:TEMP:TRAN:TC:RJUN:TYPE? {channels}")
        if junctions.split(",") != ["INT"] * len(self._scanned):
            raise InstrumentError(
                f"the logger's reference junction is {junctions[:80]}, not INT",
                "Use a card with a built-in junction, such as the 34901A.",
            )

    def _query(self, command: str) -> str:
        self._write(command)
        return self._read()

    def _write(self, command: str) -> None:
        TRACE.debug("%s > %r", self._config.resource, command)
        with self._reported():
            self._resource.write(command)

    def _read(self) -> str:
        with self._reported():
            reply = bytes(self._resource.read_raw()).decode("latin-1")
        TRACE.debug("%s < %r", self._config.resource, reply)
        return reply.strip()

    @contextlib.contextmanager
    def _reported(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:  # VISA back ends raise anything, down to a bare Exception.
            raise InstrumentError(f"{self._config.resource}: {error}", _REMEDY) from error
