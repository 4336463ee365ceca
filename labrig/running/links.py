"""Polls the chamber and the logger in the background, so neither can delay the potentiostat."""

import math
import threading
from collections import deque
from collections.abc import Callable
from typing import Any, NamedTuple

from drivers import Chamber, Clock, InstrumentError
from labrig.settings.rig import Safety

_LONGEST_BACK_OFF = 8.0


class Reading(NamedTuple):
    sample: Any
    commanded: float | None
    """The setpoint that the chamber had confirmed before it gave this sample."""


def explain(error: Exception) -> str:
    remedy = getattr(error, "remedy", "")
    cause = str(error) if isinstance(error, InstrumentError) else repr(error)
    return f"{cause}. {remedy}" if remedy else cause


class Link:
    """Reconnects with back-off after any error. `news` gets a `Reading`, or an error's text."""

    def __init__(self, instrument: Any, period: float, clock: Clock) -> None:
        self.instrument = instrument
        self.news: deque[Reading | str] = deque()
        self.wanted: float | None = None
        """A setpoint still to be sent."""
        self.refusals = 0
        """How often in a row a chamber that answers has not taken it."""
        self._period, self._clock = period, clock
        self._commanded: float | None = None
        self._failures = 0
        self._busy = threading.Lock()
        self._cancel: Callable[[], None] | None = None

    def start(self, name: str) -> None:
        self._cancel = lambda: None
        self._cancel = self._clock.repeat(self._round, name)

    def stop(self) -> Any:
        """Returns the instrument once the round in progress, if any, is over."""
        if cancel := self._cancel:
            self._cancel = None
            cancel()
        if self._busy.acquire(timeout=15):
            self._busy.release()
        return self.instrument

    def _round(self) -> float:
        with self._busy:
            if self._cancel is None:
                return self._period
            began = self._clock.now()
            try:
                if self._failures:
                    self.instrument.connect()
                self.news.append(Reading(self.instrument.read(), self._commanded))
                if (setpoint := self.wanted) is not None:
                    self._commanded, self.refusals = None, self.refusals + 1
                    self.instrument.set_temperature(setpoint)
                    self._commanded, self.wanted, self.refusals = setpoint, None, 0
            except Exception as error:  # A third party's driver may raise anything.
                self.news.append(explain(error))
                self._failures += 1
                return min(2.0 ** min(self._failures - 2, 9), _LONGEST_BACK_OFF)
            self._failures = 0
            return self._period - (self._clock.now() - began)


def insist(action: Callable[[], object], instrument: Any, clock: Clock, seconds: float) -> str:
    """Try until it works, reconnecting in between. Returns the last error's text, or nothing."""
    deadline, pause = clock.now() + seconds + clock.slack, 0.0
    while True:
        try:
            if pause:
                instrument.connect()
            action()
        except Exception as error:
            if clock.now() + pause > deadline and pause:
                return explain(error)
            clock.sleep(pause)
            pause = min(2 * pause or 0.25, _LONGEST_BACK_OFF / 2)
        else:
            return ""


def make_chamber_safe(
    chamber: Chamber, safety: Safety, clock: Clock, seconds: float = 30.0
) -> tuple[bool, str]:
    """Whether it worked, and what to record."""
    target = safety.safe_temperature_degC if safety.safe_state == "hold" else math.nan

    def command() -> None:
        chamber.connect()
        chamber.stop() if math.isnan(target) else chamber.set_temperature(target)

    if error := insist(command, chamber, clock, seconds):
        return False, f"the chamber is NOT in its safe state: {error}"
    return True, "the chamber is " + ("off" if math.isnan(target) else f"set to {target:g} °C")
