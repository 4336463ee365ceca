"""The rig's logger and chamber, which are read and never commanded."""

import contextlib
import math
import time
from collections import deque
from collections.abc import Iterator
from pathlib import Path

from drivers.clock import RealClock
from drivers.scanning import Scan
from labrig.following.backlog import Backlog
from labrig.following.files import Event
from labrig.following.growing_file import Take
from labrig.recording.ownership import claim_instruments
from labrig.recording.schema import Rows, as_rows
from labrig.running.links import ChamberLink, ChamberReading, Failure, LoggerLink, News, own_inputs
from labrig.settings import toml_file
from labrig.settings.rig import Rig, make_rig
from labrig.tables.streams import QUANTITIES

_STREAMS = {"logger": ("temperature", "ends"), "chamber": ("chamber",)}
_KEPT_READINGS = 3600
"""While no file has a row, and so the run has no time."""


def load_rig_beside(path: Path, channel: str) -> Rig:
    """The potentiostat is the other software's, so the file need not have one."""
    text = toml_file.read_text(path)
    data = {"potentiostat": {"driver": ""}} | toml_file.parse(text, str(path))
    rig = make_rig(data, str(path), text)
    rig = rig.using([channel])
    rig = rig.for_channel(channel) if rig.settings.channels else rig
    for kind in _STREAMS.keys() & rig.tables.keys():
        rig.driver_settings(kind)
    return rig


class Instrument:
    """Its readings get their time from the files: a row cannot be read before it is measured."""

    def __init__(self, kind: str, rig: Rig, clock: RealClock, event: Event) -> None:
        self.name, self.streams = kind, set(_STREAMS[kind])
        self.backlog = Backlog()
        self.identity = self.problem = ""
        self.latest, self.heard = -math.inf, time.monotonic()
        self._clock, self._event = clock, event
        self._driver = rig.make(kind, clock)
        self._inputs = own_inputs(self._driver) if kind == "logger" else {}
        self.quantities = set(self._inputs) if kind == "logger" else {"setpoint", "chamber"}
        self._link = (LoggerLink if kind == "logger" else ChamberLink)(self._driver, clock)
        self._inbox: deque[News] = deque(maxlen=_KEPT_READINGS)
        self._untimed: deque[News] = deque(maxlen=_KEPT_READINGS)
        self._lead = -math.inf
        """Seconds from the clock's time to the run's."""

    @contextlib.contextmanager
    def connected(self) -> Iterator[None]:
        with contextlib.closing(self._driver):
            self.identity = self._driver.connect()
            self.set_calm(False)
            self._link.subscribe(self._inbox)
            self._link.start()
            try:
                yield
            finally:
                self._link.stop()

    def set_calm(self, calm: bool) -> None:
        """A logger scans slowly meanwhile, which spares its relays."""
        if isinstance(self._link, LoggerLink):
            self._link.calm[""] = calm

    def set_clock(self, newest_row: float) -> None:
        self._lead = max(self._lead, newest_row - self._clock.now())

    def collect(self, now: float, heard: Take, heard_early: Take) -> None:
        """While the run has no time, readings wait, and go to `heard_early` on the clock's time."""
        while self._inbox:
            news = self._inbox.popleft()
            if isinstance(news, Failure):
                if not self.problem:
                    self._event("fault", f"{self.name}: {news.cause}")
                self.problem = news.cause
                continue
            if self.problem:
                self._event("info", f"the {self.name} answers again")
            self.problem, self.heard = "", now
            self._untimed.append(news)
            if self._lead == -math.inf:
                for stream, rows in self._rows(news, news.time):
                    heard_early(stream, rows)
        while self._untimed and self._lead > -math.inf:
            news = self._untimed.popleft()
            self.latest = news.time + self._lead
            for stream, rows in self._rows(news, self.latest) if self.latest >= 0 else ():
                heard(stream, rows)
                self.backlog.add(stream, rows)

    def _rows(self, news: News, when: float) -> Iterator[tuple[str, Rows]]:
        readings = self._readings(news)
        for stream in _STREAMS[self.name]:
            if not readings.keys().isdisjoint(QUANTITIES[stream]):
                values = [readings.get(name, math.nan) for name in QUANTITIES[stream]]
                yield stream, as_rows(stream, [when, *values])

    def _readings(self, news: News) -> dict[str, float]:
        if isinstance(news, ChamberReading):
            return {"setpoint": news.sample.setpoint, "chamber": news.sample.temperature}
        if isinstance(news, Scan):
            return {role: news.degrees[number] for role, number in self._inputs.items()}
        return {}


@contextlib.contextmanager
def instruments_of(rig: Rig | None, event: Event) -> Iterator[list[Instrument]]:
    if rig is None:
        yield []
        return
    clock = RealClock(rig.settings.speed)
    found = [Instrument(kind, rig, clock, event) for kind in _STREAMS if kind in rig.tables]
    ours = [address for address in rig.addresses() if address.split()[0] in _STREAMS]
    with contextlib.ExitStack() as stack:
        stack.enter_context(claim_instruments(ours))
        for instrument in found:
            stack.enter_context(instrument.connected())
        yield found
