"""Vötsch / Weiss chambers with a S!MPAC controller, in the SimServ protocol over TCP."""

import contextlib
import re
import time

from pydantic import Field

from drivers import settings
from drivers.clock import Clock
from drivers.interfaces import ChamberSample, InstrumentError
from drivers.serial_line import SerialLine
from drivers.votsch_setpoint import Setpoint

_SEPARATOR = "\xb6"
_INFO, _STATUS, _SET_OUTPUT = 99997, 10012, 14001
_SET_SETPOINT, _SETPOINT, _MEASURED = 11001, 11002, 11004
_SET_RAMP_UP, _SET_RAMP_DOWN = 11068, 11072
_MESSAGE_SLOTS, _MESSAGE_ACTIVE, _MESSAGE_TEXT = 17002, 17009, 17007
_RUNNING, _ALARM = 2, 8
_REFUSALS = {
    "-4": "no such chamber",
    "-5": "unknown command",
    "-6": "bad arguments",
    "-8": "no such index",
    "-9": "execution failed",
}
_REMEDY = "Check `port` (socket://HOST:2049), `chamber`, and that the chamber is in external mode."


def parse_reply(reply: str) -> str:
    """The value after a good status; empty where a command has none."""
    status, _, value = reply.partition(_SEPARATOR)
    if status != "1":
        cause = _REFUSALS.get(status, "garbled or refused")
        raise InstrumentError(f"the chamber answered {reply[:80]!r} ({cause})", _REMEDY)
    return value.rstrip(_SEPARATOR)


def parse_number(value: str) -> float:
    if not re.fullmatch(r"-?[0-9]{1,6}(\.[0-9]+)?", value):
        raise InstrumentError(f"garbled number from the chamber: {value[:80]!r}", _REMEDY)
    return float(value)


class SimServChamber:
    class Settings(settings.Settings):
        port: str
        chamber: int = Field(default=1, ge=1)
        timeout_s: float = Field(default=2.0, gt=0, le=10)
        pause_s: float = Field(default=0.05, ge=0, le=5)
        switch_delay_s: float = Field(default=1.0, ge=0, le=5)
        confirm_s: float = Field(default=3.0, ge=0, le=10)

    def __init__(self, config: Settings, clock: Clock) -> None:
        self._config, self._clock = config, clock
        self._line = SerialLine(config.port, 9600, config.timeout_s, config.pause_s, _REMEDY)
        self._setpoint = Setpoint(self._shown, self._cancel_ramps, config.confirm_s)

    @property
    def cancelled_ramp(self) -> bool:
        return self._setpoint.cancelled_ramp

    def connect(self) -> str:
        self._line.open(self._request(_STATUS))
        return f"Vötsch SimServ {self._ask(_INFO, 1)}, serial {self._ask(_INFO, 3)}"

    def close(self) -> None:
        self._line.close()

    def read(self) -> ChamberSample:
        return self._setpoint.state()

    def set_temperature(self, setpoint: float) -> None:
        def write() -> None:
            self._write(setpoint)
            self._switch(on=True)

        self._setpoint.command(write, round(setpoint, 1), start=True)

    def move_setpoint(self, setpoint: float) -> None:
        self._setpoint.command(lambda: self._write(setpoint), round(setpoint, 1), start=False)

    def stop(self) -> None:
        self._setpoint.stop(lambda: self._switch(on=False))

    def _shown(self) -> ChamberSample:
        setpoint = parse_number(self._ask(_SETPOINT, 1))
        temperature = parse_number(self._ask(_MEASURED, 1))
        now = self._clock.now()
        flags = int(parse_number(self._ask(_STATUS)))
        fault = self._alarm_text() if flags & _ALARM else ""
        return ChamberSample(now, setpoint, temperature, bool(flags & _RUNNING), fault)

    def _write(self, setpoint: float) -> None:
        self._ask(_SET_SETPOINT, 1, f"{setpoint:.1f}")

    def _switch(self, on: bool) -> None:
        self._ask(_SET_OUTPUT, 1, int(on))
        time.sleep(self._config.switch_delay_s)

    def _cancel_ramps(self) -> None:
        with contextlib.suppress(InstrumentError):  # Not every controller lets them be set.
            for command in (_SET_RAMP_UP, _SET_RAMP_DOWN):
                self._ask(command, 1, 0)

    def _alarm_text(self) -> str:
        """Search the message slots briefly: the alarm matters more than its text."""
        deadline = time.monotonic() + 1.0
        try:
            for slot in range(1, int(parse_number(self._ask(_MESSAGE_SLOTS))) + 1):
                if time.monotonic() > deadline:
                    break
                if self._ask(_MESSAGE_ACTIVE, slot) == "1":
                    return self._ask(_MESSAGE_TEXT, slot) or "alarm"
        except InstrumentError:
            self._line.close()
        return "alarm (see the panel)"

    def _request(self, command: int, *arguments: object) -> str:
        return _SEPARATOR.join(map(str, (command, self._config.chamber, *arguments)))

    def _ask(self, command: int, *arguments: object) -> str:
        return parse_reply(self._line.ask(self._request(command, *arguments)))
