"""Polls the chamber and the logger in the background, so neither can delay a potentiostat."""

import math
import threading
from collections import deque
from collections.abc import Callable, Mapping
from typing import NamedTuple

from drivers import Chamber, ChamberSample, Clock, InstrumentError, Logger, Potentiostat
from drivers.interfaces import LONGEST_CHAIN, Instrument
from drivers.scanning import Scan, ScanningLogger

_LONGEST_BACK_OFF = 8.0
"""Seconds between attempts on an instrument that keeps failing."""
_CHAMBER_PERIOD = 2.0
_PLAIN_ROLES = ("core", "surface", "ambient")
"""Of a logger that cannot scan, in the order of the input numbers that stand for them."""


class ChamberReading(NamedTuple):
    sample: ChamberSample
    commanded: float | None
    """The setpoint that the chamber had confirmed before it gave this sample."""

    @property
    def time(self) -> float:
        return self.sample.time


class SkippedScan(NamedTuple):
    """The logger is well, and was not asked because nothing is happening."""

    time: float


class Failure(NamedTuple):
    time: float
    kind: str
    cause: str


News = ChamberReading | Scan | SkippedScan | Failure


def explain(error: Exception) -> str:
    remedy = getattr(error, "remedy", "")
    cause = str(error) if isinstance(error, InstrumentError) else repr(error)
    return f"{cause}. {remedy}" if remedy else cause


class _Link:
    """Hands every channel the same news, and reconnects with back-off after any error."""

    def __init__(self, kind: str, instrument: Instrument, period: float, clock: Clock) -> None:
        self.period = period
        self._kind, self._instrument, self._clock = kind, instrument, clock
        self._inboxes: list[deque[News]] = []
        self._failures = 0
        self._busy = threading.Lock()
        self._cancel: Callable[[], None] | None = None

    def subscribe(self, inbox: deque[News]) -> None:
        self._inboxes.append(inbox)

    def start(self) -> None:
        self._cancel = lambda: None
        self._cancel = self._clock.repeat(self._round, self._kind)

    def stop(self) -> None:
        """Returns once the round in progress, if any, is over."""
        if cancel := self._cancel:
            self._cancel = None
            cancel()
        if self._busy.acquire(timeout=15):
            self._busy.release()

    def _exchange(self) -> None:
        raise NotImplementedError

    def _publish(self, news: News) -> None:
        for inbox in self._inboxes:
            inbox.append(news)

    def _round(self) -> float:
        with self._busy:
            if self._cancel is None:
                return self.period
            began = self._clock.now()
            try:
                if self._failures:
                    self._instrument.connect()
                self._exchange()
            except Exception as error:  # A third party's driver may raise anything.
                self._publish(Failure(self._clock.now(), self._kind, explain(error)))
                self._failures += 1
                return min(2.0 ** min(self._failures - 2, 9), _LONGEST_BACK_OFF)
            self._failures = 0
            return self.period - (self._clock.now() - began)


class ChamberLink(_Link):
    def __init__(self, chamber: Chamber, clock: Clock) -> None:
        super().__init__("chamber", chamber, _CHAMBER_PERIOD, clock)
        self.chamber = chamber
        self.wanted: float | None = None
        """A setpoint still to be sent."""
        self.refusals = 0
        """How often in a row a chamber that answers has not taken it."""
        self._commanded: float | None = None

    def _exchange(self) -> None:
        self._publish(ChamberReading(self.chamber.read(), self._commanded))
        if (setpoint := self.wanted) is not None:
            self._commanded, self.refusals = None, self.refusals + 1
            self.chamber.set_temperature(setpoint)
            self._commanded, self.wanted, self.refusals = setpoint, None, 0


class LoggerLink(_Link):
    """Scans slowly while every channel says that it is calm, which spares the logger's relays."""

    def __init__(self, logger: Logger, clock: Clock) -> None:
        self._logger = logger
        self._scanner = logger if isinstance(logger, ScanningLogger) else None
        super().__init__("logger", logger, self._scanner.period_s if self._scanner else 1.0, clock)
        self.calm: dict[str, bool] = {}
        """By channel."""
        self._idle_period = self._scanner.idle_period_s if self._scanner else self.period
        self._scanned = -math.inf

    def _exchange(self) -> None:
        now = self._clock.now()
        early = now - self._scanned < self._idle_period - self.period / 2
        if early and not self._failures and all(list(self.calm.values())):
            self._publish(SkippedScan(now))
            return
        self._scanned = now
        if self._scanner:
            self._publish(self._scanner.scan())
        else:
            sample = self._logger.read()
            self._publish(Scan(sample.time, dict(enumerate(sample[1:]))))


def own_inputs(logger: Logger) -> Mapping[str, int]:
    """By role, the keys of a scan that the logger's own table gives."""
    if isinstance(logger, ScanningLogger):
        return logger.inputs
    return {role: _PLAIN_ROLES.index(role) for role in logger.roles}


def insist(
    action: Callable[[], object], instrument: Instrument, clock: Clock, seconds: float
) -> str:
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


def wait_until_idle(potentiostat: Potentiostat, clock: Clock) -> None:
    """A chain of ours ends by itself. Anything longer is someone else's, and is not stopped."""
    deadline, error = clock.now() + LONGEST_CHAIN + 2 + clock.slack, None
    while clock.now() < deadline:
        try:
            if error:
                potentiostat.connect()
            error = None
            if not potentiostat.poll().running:
                return
        except InstrumentError as failure:
            error = failure
        clock.sleep(1.0)
    raise error or InstrumentError(
        "the channel is running another experiment", "Stop it where it was started."
    )
