"""A 34970A-family logger with one 34901A card, with the documented traps left in."""

import re
from dataclasses import dataclass

from mock_instruments.physics import ROOM
from mock_instruments.world import World

INPUTS = {101: "core", 102: "surface", 103: "ambient"}
_IDENTITIES = {
    "34970A": "HEWLETT-PACKARD,34970A,0,13-2-2",
    "34972A": "Agilent Technologies,34972A,MY49018071,1.16-1.12-02-02",
    "DAQ970A": "Keysight Technologies,DAQ970A,MY12345678,A.02.04-00.16-11.29-00.02-02-01",
}
_KEYWORDS = (
    "ABORt CONFigure TEMPerature UNIT SENSe TRANsducer TCouple RJUNction TYPE CHECk NPLC ROUTe "
    "SCAN FORMat READing CHANnel SYSTem ERRor"
)
_SHORT = {word.upper(): re.sub("[a-z]", "", word) for word in _KEYWORDS.split()}
_SETTINGS = {
    "UNIT:TEMP": ("unit", "C F K"),
    "TEMP:TRAN:TC:RJUN:TYPE": ("junction", "INT EXT FIX"),
    "TEMP:TRAN:TC:CHEC": ("check", "ON OFF"),
    "TEMP:NPLC": ("cycles", "0.02 0.2 1 2 10 20 100 200"),
}


@dataclass
class _Input:
    unit: str = "C"
    junction: str = "FIX"
    check: str = "OFF"
    cycles: str = "1"


class _ScpiError(Exception):
    pass


class KeysightDevice:
    def __init__(self, world: World) -> None:
        self._world = world
        self._errors: list[str] = []
        self._inputs: dict[int, _Input] = {}
        self._scan: list[int] = []
        self._with_channel = False

    def handle(self, line: str) -> str | None:
        replies = []
        for command in line.upper().split(";"):
            header, _, arguments = command.strip().lstrip(":").partition(" ")
            words = [_SHORT.get(word, word) for word in header.rstrip("?").split(":")]
            header = ":".join(words).removeprefix("SENS:") + "?" * header.endswith("?")
            try:
                replies.append(self._execute(header, arguments))
            except _ScpiError as error:
                self._errors = [*self._errors, str(error)][:10]
        ending = "\r\n" if self._world.switches.link == "pty" else "\n"
        return ";".join(filter(None, replies)) + ending if any(replies) else None

    def _execute(self, header: str, arguments: str) -> str | None:
        value = arguments.partition("(@")[0].rstrip(", ")
        match header:
            case "*IDN?":
                return _IDENTITIES[self._world.switches.logger]
            case "*OPC?":
                return "1"
            case "SYST:ERR?":
                return self._errors.pop(0) if self._errors else '+0,"No error"'
            case "READ?":
                return self._read()
            case "TEMP:TRAN:TC:RJUN:TYPE?":
                return ",".join(setup.junction for setup in self._configured(arguments))
            case "*CLS":
                self._errors.clear()
            case "*RST":
                self._inputs, self._scan, self._with_channel = {}, [], False
            case "CONF:TEMP" if re.fullmatch("TC,[BEJKNRST]", value):
                self._scan, self._with_channel = _channels(arguments), False
                self._inputs |= {channel: _Input() for channel in self._scan}
            case "ROUT:SCAN":
                self._configured(arguments)
                self._scan = _channels(arguments)
            case "FORM:READ:CHAN":
                self._with_channel = value in ("ON", "1")
            case _ if header in _SETTINGS:
                name, allowed = _SETTINGS[header]
                if value not in allowed.split():
                    raise _ScpiError('-222,"Data out of range"')
                for setup in self._configured(arguments):
                    setattr(setup, name, value)
            case _ if header != "ABOR":
                raise _ScpiError('-113,"Undefined header"')
        return None

    def _configured(self, arguments: str) -> list[_Input]:
        if not set(_channels(arguments)) <= set(self._inputs):
            raise _ScpiError('-221,"Settings conflict"')
        return [self._inputs[channel] for channel in _channels(arguments)]

    def _read(self) -> str:
        if not self._scan:
            raise _ScpiError('+113,"Channel list: empty scan list"')
        fields = []
        for channel in sorted(self._scan):
            setup = self._inputs[channel]
            value = self._world.thermocouple(INPUTS[channel]) if channel in INPUTS else None
            if value is None and setup.check == "ON":
                value = 9.9e37
            else:
                value = (ROOM if value is None else value) - (
                    0 if setup.junction == "INT" else ROOM
                )
                value = round(
                    {"C": value, "F": value * 1.8 + 32, "K": value + 273.15}[setup.unit], 3
                )
            fields += [f"{value:+.8E}", *[str(channel)] * self._with_channel]
        return ",".join(fields)


def _channels(arguments: str) -> list[int]:
    match = re.search(r"\(@(\d{3}(?:[:,]\d{3})*)\)", arguments)
    if not match:
        raise _ScpiError('-102,"Syntax error"')
    spans = [part.split(":") for part in match[1].split(",")]
    channels = [channel for span in spans for channel in range(int(span[0]), int(span[-1]) + 1)]
    if not all(101 <= channel <= 120 for channel in channels):
        raise _ScpiError('+112,"Channel list: channel number out of range"')
    return channels
