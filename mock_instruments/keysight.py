"""A 34970A-family logger with three cards, with the documented traps left in."""

import math
from collections import Counter, deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from mock_instruments import scpi
from mock_instruments.physics import ROOM
from mock_instruments.scpi import ScpiError
from mock_instruments.world import World

_IDENTITIES = {
    "34970A": "HEWLETT-PACKARD,34970A,0,13-2-2",
    "34972A": "Agilent Technologies,34972A,MY49018071,1.16-1.12-02-02",
    "DAQ970A": "Keysight Technologies,DAQ970A,MY12345678,A.02.04-00.16-11.29-00.02-02-01",
}
_MULTIPLEXER, _ACTUATOR = "34901A", "34903A"
_PER_CARD = 20
_MEMORY = 50_000
_OVERLOAD = 9.9e37
_DEVICE_CLEAR = "\x03"
_CYCLES = (0.02, 0.2, 1, 2, 10, 20, 100, 200)
_FIELDS = ("UNIT", "TIME", "CHAN", "ALAR")
_WORDS = {
    "UNIT:TEMP": ("unit", "C F K"),
    "TEMP:TRAN:TC:TYPE": ("kind", "B E J K N R S T"),
    "TEMP:TRAN:TC:RJUN:TYPE": ("junction", "INT EXT FIX"),
    "TEMP:TRAN:TC:CHEC": ("check", "ON OFF"),
}
"""An input's settings that are words: the attribute, and what it may be."""
_NUMBERS = {
    "TEMP:NPLC": ("cycles", 0.02, 200.0),
    "TEMP:TRAN:TC:RJUN": ("fixed", -20.0, 80.0),
    "ROUT:CHAN:DEL": ("delay", 0.0, 60.0),
}


def channel_of(number: int) -> int:
    """The channel that the world's input of this number, counted from 1, is wired to."""
    card, spot = divmod(number - 1, _PER_CARD)
    return 100 * (card + 1) + spot + 1


@dataclass
class _Input:
    kind: str = "J"
    unit: str = "C"
    junction: str = "FIX"
    fixed: float = 0.0
    check: str = "OFF"
    cycles: float = 1.0
    delay: float = 0.0


class _Reading(NamedTuple):
    value: float
    unit: str
    time: float
    channel: int


class KeysightDevice:
    """`closed` are the actuator's relays, and `closures` counts each input's since the start."""

    def __init__(self, world: World, wait: Callable[[float], None]) -> None:
        self._world, self._wait, switches = world, wait, world.switches
        self._cards = {100: _MULTIPLEXER, 200: _MULTIPLEXER, 300: switches.slot_300}
        self.closures: Counter[int] = Counter()
        self._errors: list[str] = []
        self._sweeps_left: float = 0
        self._reset()
        self.closed = {301} if switches.slot_300 == _ACTUATOR else set()
        if switches.left_scanning:
            self.handle("CONF:TEMP TC,J,(@101:104);UNIT:TEMP F,(@101:104);TRIG:SOUR TIM")
            self.handle("FORM:READ:UNIT ON;FORM:READ:TIME ON;TRIG:COUN INF;INIT")

    def handle(self, line: str) -> str | None:
        replies: list[str | None] = []
        if _DEVICE_CLEAR in line:
            line, self._owed, self._sweeps_left = line.rpartition(_DEVICE_CLEAR)[2], 0, 0
        for command in filter(str.strip, line.split(";")):
            self._scan_on()
            try:
                replies.append(self._execute(*scpi.parse(command)))
            except ScpiError as error:
                self._errors = [*self._errors, str(error)][:10]
        lines = [";".join(filter(None, replies))] if any(replies) else []
        if not self._sweeps_left:
            lines, self._owed = ["1"] * self._owed + lines, 0
        ending = "\r\n" if self._world.switches.link == "pty" else "\n"
        return "".join(text + ending for text in lines) or None

    def _reset(self) -> None:
        """It resets every card, whoever uses it."""
        self._inputs: dict[int, _Input] = {}
        self._scan: list[int] = []
        self._fields: set[str] = set()
        self._source, self._interval, self._count = "IMM", 10.0, 1.0
        self._memory: deque[_Reading] = deque(maxlen=_MEMORY)
        self._sweeps_left = 0
        self._began = self._due = 0.0
        self._owed = 0
        """Replies to *OPC? that wait for the end of an endless scan."""
        self.closed = set()

    def _execute(self, header: str, arguments: list[str], channels: list[int]) -> str | None:
        if header.endswith("?"):
            return self._query(header[:-1], arguments, channels)
        match header:
            case "*CLS":
                self._errors.clear()
            case "*RST":
                self._reset()
            case "ABOR":
                self._sweeps_left = 0
            case "*ESE" | "DISP:TEXT":
                pass
            case "ROUT:OPEN" | "ROUT:CLOS":
                actuated = {c for c in channels if self._card(c) == _ACTUATOR}
                self.closed = self.closed - actuated if "OPEN" in header else self.closed | actuated
            case "INIT" if self._sweeps_left:
                raise ScpiError(-213, "INIT ignored")
            case "INIT":
                self._initiate()
            case _ if header.removeprefix("FORM:READ:") in _FIELDS:
                field, on = header[-4:], scpi.choice(arguments, "ON OFF") == "ON"
                self._fields = self._fields | {field} if on else self._fields - {field}
            case _ if self._sweeps_left:
                raise ScpiError(261, "Not able to execute while scan initiated")
            case _:
                self._configure(header, arguments, channels)
        return None

    def _configure(self, header: str, arguments: list[str], channels: list[int]) -> None:
        match header:
            case "CONF:TEMP":
                scpi.choice(arguments[:1], "TC")
                kind = scpi.choice(arguments[1:2], _WORDS["TEMP:TRAN:TC:TYPE"][1])
                self._inputs |= {channel: _Input(kind) for channel in self._measurable(channels)}
                self._scan, self._source, self._count = channels, "IMM", 1
                self._fields.discard("CHAN")
            case "ROUT:SCAN":
                self._configured(channels)
                self._scan = channels
            case "TRIG:SOUR":
                self._source = scpi.choice(arguments, "IMM TIM")
            case "TRIG:TIM":
                self._interval = scpi.number(arguments, 0, 359_999)
            case "TRIG:COUN":
                endless = arguments == ["INF"]
                self._count = math.inf if endless else round(scpi.number(arguments, 1, _MEMORY))
            case _ if header in _WORDS:
                name, allowed = _WORDS[header]
                for setup in self._configured(channels):
                    setattr(setup, name, scpi.choice(arguments, allowed))
            case _ if header in _NUMBERS:
                name, low, high = _NUMBERS[header]
                value = scpi.number(arguments, low, high)
                if name == "cycles":
                    value = min(cycles for cycles in _CYCLES if cycles >= value)
                for setup in self._configured(channels):
                    setattr(setup, name, value)
            case _:
                raise ScpiError(-113, "Undefined header")

    def _query(self, header: str, arguments: list[str], channels: list[int]) -> str | None:
        match header:
            case "*IDN":
                return _IDENTITIES[self._world.switches.logger]
            case "*OPC":
                if self._finish():
                    return "1"
                self._owed += 1
                return None
            case "SYST:ERR":
                return self._errors.pop(0) if self._errors else '+0,"No error"'
            case "SYST:CTYP":
                card = self._card(round(scpi.number(arguments, 100, 300)))
                return "HEWLETT-PACKARD," + ("0,0,0" if card == "empty" else f"{card},0,2.3")
            case "DIAG:PEEK:SLOT:DATA":
                return '""'
            case "DIAG:DMM:CYCL":
                return "+0,+0,+0"
            case "DIAG:REL:CYCL":
                before = self._world.switches.relay_cycles
                return ",".join(
                    f"{before + self.closures[c]:+d}" for c in self._measurable(channels)
                )
            case "ROUT:SCAN":
                return scpi.block(f"(@{','.join(map(str, sorted(self._scan)))})")
            case "ROUT:CLOS":
                return ",".join(str(int(channel in self.closed)) for channel in channels)
            case "TRIG:SOUR":
                return self._source
            case "TRIG:TIM" | "TRIG:COUN":
                return scpi.real(self._interval if "TIM" in header else min(self._count, _OVERLOAD))
            case "FUNC":
                return ",".join('"TEMP"' for _ in self._configured(channels))
            case "READ" | "FETC" | "DATA:POIN" | "DATA:REM":
                return self._data(header, arguments)
            case _ if header in _WORDS:
                words = [getattr(setup, _WORDS[header][0]) for setup in self._configured(channels)]
                return ",".join({"ON": "1", "OFF": "0"}.get(word, word) for word in words)
            case _ if header in _NUMBERS:
                name = _NUMBERS[header][0]
                return ",".join(scpi.real(getattr(s, name)) for s in self._configured(channels))
        raise ScpiError(-113, "Undefined header")

    def _data(self, header: str, arguments: list[str]) -> str | None:
        if header == "DATA:POIN":
            return f"{len(self._memory):+d}"
        if header == "DATA:REM":
            count = round(scpi.number(arguments, 1, len(self._memory)))
            return self._formatted([self._memory.popleft() for _ in range(count)])
        if header == "READ":
            if self._sweeps_left:
                raise ScpiError(-213, "INIT ignored")
            self._initiate()
        if not self._finish():
            return None
        if not self._memory:
            raise ScpiError(-230, "Data stale")
        return self._formatted(list(self._memory))

    def _card(self, channel: int) -> str:
        if channel // 100 * 100 not in self._cards:
            raise ScpiError(111, "Channel list: slot number out of range")
        return self._cards[channel // 100 * 100]

    def _measurable(self, channels: list[int]) -> list[int]:
        for channel in channels:
            if self._card(channel) != _MULTIPLEXER or not 1 <= channel % 100 <= _PER_CARD:
                raise ScpiError(112, "Channel list: channel number out of range")
        return channels

    def _configured(self, channels: list[int]) -> list[_Input]:
        if not set(self._measurable(channels)) <= set(self._inputs):
            raise ScpiError(-221, "Settings conflict")
        return [self._inputs[channel] for channel in channels]

    def _initiate(self) -> None:
        if not self._scan:
            raise ScpiError(113, "Channel list: empty scan list")
        self._memory.clear()
        self._sweeps_left, self._began = self._count, self._world.time
        self._due = self._began
        self._scan_on()

    def _scan_on(self) -> None:
        """Sweeps that fell due since the last command all read what the inputs show now."""
        period = max(self._interval * (self._source == "TIM"), 0.05 * len(self._scan))
        while self._sweeps_left and self._due <= self._world.time + 1e-9:
            self._memory.extend(self._measure(channel) for channel in sorted(self._scan))
            self._sweeps_left, self._due = self._sweeps_left - 1, self._due + period

    def _finish(self) -> bool:
        """Wait for the scan's end, if it has one."""
        while 0 < self._sweeps_left < math.inf:
            self._wait(self._due - self._world.time)
            self._world.catch_up()
            self._scan_on()
        return not self._sweeps_left

    def _measure(self, channel: int) -> _Reading:
        setup = self._inputs[channel]
        self.closures[channel] += 1
        value = self._world.read_input((channel // 100 - 1) * _PER_CARD + channel % 100)
        if value is None and setup.check == "ON":
            value = _OVERLOAD
        else:
            junction = ROOM if setup.junction == "INT" else setup.fixed
            celsius = (ROOM if value is None else value) - ROOM + junction
            value = {"C": celsius, "F": celsius * 1.8 + 32, "K": celsius + 273.15}[setup.unit]
        return _Reading(round(value, 3), setup.unit, self._due - self._began, channel)

    def _formatted(self, readings: list[_Reading]) -> str:
        fields = []
        for value, unit, time, channel in readings:
            fields.append(scpi.real(value) + f" {unit}" * ("UNIT" in self._fields))
            more = {"TIME": f"{time:013.3f}", "CHAN": str(channel), "ALAR": "0"}
            fields += [text for name, text in more.items() if name in self._fields]
        return ",".join(fields)
