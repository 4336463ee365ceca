"""Takes in every sample of one cell: safety check first, then recorder and estimator."""

import math
import threading
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, Protocol

from drivers import ChamberSample, ElectricalSample, ImpedanceSample, TemperatureSample
from drivers.scanning import Scan
from labrig.analysis.feed import rows_of
from labrig.running.estimating import LiveEstimator
from labrig.running.links import ChamberReading, Failure, News, SkippedScan
from labrig.running.orders import CellOrders
from labrig.safety import CellGuard, RigGuard
from labrig.settings.cell import Cell
from labrig.settings.rig import PLACES

if TYPE_CHECKING:
    from labrig.running.station import Station

Event = Callable[[str, str], None]
"""Takes a level (info, warning, fault or error) and a message."""

_GAP = 1.5
"""Seconds between electrical rows that are too many, if rows may have been lost."""
_LONGEST_COAST = 30.0
"""Seconds between runs that the estimate goes on for, with no impedance point."""
_LAPSED = "the cell has no run"
_ALERT_FOR = 120.0
"""Seconds of quick scans after the campaign's start, and after current was last wanted."""


class Outlet(Protocol):
    """Where a cell's rows and events go."""

    def record(self, stream: str, row: Sequence[Any]) -> None: ...

    def event(self, level: str, message: str, shared: bool = False) -> None:
        """`shared` says that every cell has the same event."""


class Acquisition:
    """Lives as long as the campaign, on a time line of its own that begins at `start.time`.

    Only the cell's own thread changes it. Another thread holds `lock` to read it.
    """

    def __init__(self, station: "Station", orders: CellOrders, outlet: Outlet) -> None:
        name, cell, start = orders.name, orders.cell, orders.start
        self._station, self._name = station, name
        self._record, self._event = outlet.record, outlet.event
        self._clock, settings = station.clock, station.rig.settings
        self._origin = self._clock.now() - start.time
        self._inputs = station.instruments.inputs[name]
        self.lock = threading.RLock()
        self.inbox: deque[News] = deque()
        warn_of_rig = partial(self._event, "fault", shared=True)
        self.rig_guard = RigGuard(
            station.cells, settings.safety, self._clock.slack, warn_of_rig, settings.ambient_degC
        )
        periods = {kind: link.period for kind, link in station.links.items()}
        self.rig_guard.expect(periods, start.time, periods)
        self.guard = CellGuard(cell, self.rig_guard, partial(self._event, "fault"))
        self.guard.trust_cell = station.trust_cell
        self.cell, self.estimator = cell, self._make_estimator(cell)
        self.soc, self.soc_known = start.soc, start.soc_known
        self.disturbed = False
        """Set while electrical rows may have been lost, so that a gap is recorded as one."""
        self.electrical = ElectricalSample(start.time, math.nan, math.nan)
        self.temperature = TemperatureSample(-math.inf)
        self.thermocouples: Mapping[str, float] = {}
        """The cell's own, by place, as they read at the time of `temperature`."""
        self.chamber = ChamberSample(-math.inf, math.nan, math.nan)
        self.errors: dict[str, str] = {}
        """By instrument, while its link is down."""
        self.recalibrate = ""
        """The warning of the last zeroing, if it gave one."""
        self._coulombs = cell.ratings.coulombs
        self._standing: dict[str, Sequence[float]] = {}
        """The latest rows of the streams whose rows hold until the next."""
        self._alert_until = start.time + _ALERT_FOR
        self._dozing = self._lapsed = False
        for link in station.links.values():
            link.subscribe(self.inbox)

    def now(self) -> float:
        return self._clock.now() - self._origin

    def swap(self, cell: Cell) -> None:
        """Go on with newly fitted models of the same cell."""
        with self.lock:
            self.cell, self._coulombs = cell, cell.ratings.coulombs
            self.guard.swap(cell)
            self.estimator, self.recalibrate = self._make_estimator(cell), ""
            self._standing.pop("zero", None)

    def coast(self) -> None:
        """The cell has no run, so no current, and its potentiostat is left alone.

        The estimate bridges a short gap. Over a long one its band would widen until it tripped,
        so it lapses, and only the thermocouples are watched.
        """
        now, last = self.now(), self.electrical
        with self.lock:
            if last.current != 0 or now - last.time > _LONGEST_COAST:
                self.estimator.off, self._lapsed = _LAPSED, True
                self.guard.estimated(None)
            elif now > last.time:
                self._pass_on("electrical", (now, 0.0, last.voltage))

    def wake(self) -> None:
        """Before a run: start a new estimate if the last one has lapsed."""
        if self._lapsed:
            self.estimator, self._lapsed = self._make_estimator(self.cell), False

    def begin_file(self, time: float) -> None:
        """Give a new file, and a new estimator, all that they cannot learn from samples."""
        with self.lock:
            self._pass_on("soc", (time, self._soc_to_record()))
            for stream, row in self._standing.items():
                self._pass_on(stream, (time, *row[1:]))

    def set_soc(self, soc: float) -> None:
        with self.lock:
            self.soc = soc
            self._pass_on("soc", (self.electrical.time, self._soc_to_record()))

    def zero_at(self, temperature: float) -> None:
        """The cell is at `temperature` throughout, and its impedance has just been measured."""
        with self.lock:
            if zeroing := self.estimator.equilibrium(self.now(), temperature):
                self.adopt_zero(zeroing.row)
                self.recalibrate = zeroing.warning
                shift = zeroing.row[2]
                self._event("info", f"the calibration read {shift:+.1f} K off, and is zeroed again")
                if zeroing.warning:
                    self._event("warning", zeroing.warning)

    def adopt_zero(self, row: Sequence[float]) -> None:
        with self.lock:
            self._standing["zero"] = row
            self._pass_on("zero", row)
            if self.estimator.calibration:
                self.guard.zeroed(row[0], self.estimator.calibration)

    def take(self, samples: Sequence[ElectricalSample | ImpedanceSample]) -> list[Any]:
        """Samples come on the clock's time. Returns them on ours."""
        taken = [sample._replace(time=sample.time - self._origin) for sample in samples]
        with self.lock:
            for sample in taken:
                if isinstance(sample, ImpedanceSample):
                    self.guard.impedance(sample)
                    self._pass_on("impedance", sample)
                elif sample.time > self.electrical.time:
                    self._take_electrical(sample)
        return taken

    def collect(self) -> None:
        """What the chamber and the logger have sent since the last call."""
        arrived = [self.inbox.popleft() for _ in range(len(self.inbox))]
        with self.lock:
            for news in sorted(arrived, key=lambda each: (each.time, isinstance(each, Scan))):
                self._take_news(news, news.time - self._origin)
            now = self.now()
            if not self._station.links and now - self.temperature.time >= 1:
                self._take_temperatures(now, {})
            self.rig_guard.check(now)

    def discard_news(self) -> None:
        """Of what the chamber and the logger have sent, keep only that they answered."""
        for news in [self.inbox.popleft() for _ in range(len(self.inbox))]:
            if not isinstance(news, Failure):
                self.rig_guard.heard(_sender(news), news.time - self._origin)

    def awaits_scan(self) -> bool:
        """Current is wanted. Whether it must wait, since the logger has been scanning slowly."""
        self._alert_until = self.now() + _ALERT_FOR
        if self._station.logger:
            self._station.logger.calm[self._name] = False
        return self._dozing and self.rig_guard.fresh("logger", self.now())

    def note_link(self, kind: str, error: str) -> None:
        """One event when an instrument fails and one when it is back, not one for each retry."""
        if error and kind not in self.errors:
            self._event("fault", f"{kind}: {error}", shared=kind != "potentiostat")
        if error:
            self.errors[kind] = error
        elif self.errors.pop(kind, None):
            self._event("info", f"the {kind} answers again")

    def _soc_to_record(self) -> float:
        """A guess is NaN wherever a model or a fit would take it for the truth."""
        electrical, calibration = self.cell.settings.electrical, self.cell.calibration
        matters = (
            self._station.options.fits_the_cell
            or isinstance(electrical.ocv_V, tuple)
            or isinstance(electrical.entropic_V_K, tuple)
            or bool(calibration and calibration.soc_shift)
        )
        return self.soc if self.soc_known or not matters else math.nan

    def _make_estimator(self, cell: Cell) -> LiveEstimator:
        station = self._station
        has_air = station.has_air(self._name)
        return LiveEstimator(cell, station.options, has_air, self._clock.slack, self._event)

    def _take_news(self, news: News, time: float) -> None:
        if isinstance(news, Failure):
            self.note_link(news.kind, news.cause)
            return
        self.note_link(_sender(news), "")
        self.rig_guard.heard(_sender(news), time)
        if isinstance(news, ChamberReading):
            if time > self.chamber.time:
                self._take_chamber(news.sample._replace(time=time), news.commanded)
            return
        self._dozing = isinstance(news, SkippedScan)
        if isinstance(news, Scan):
            self._take_temperatures(time, {r: news.degrees[n] for r, n in self._inputs.items()})
        if self._station.logger:
            self._station.logger.calm[self._name] = self._calm(time)

    def _calm(self, time: float) -> bool:
        return time > self._alert_until and self.guard.calm(time)

    def _take_electrical(self, sample: ElectricalSample) -> None:
        span = sample.time - self.electrical.time
        if self.disturbed and span > _GAP:
            self._pass_on("electrical", (sample.time - 1e-3, math.nan, math.nan))
            self._event("warning", f"gap of {span:.1f} s in current and voltage")
        elif math.isfinite(sample.current):
            self.soc += sample.current * span / self._coulombs
        self.electrical = sample
        self.guard.electrical(sample, self.soc)
        self._pass_on("electrical", sample)

    def _take_chamber(self, sample: ChamberSample, commanded: float | None) -> None:
        self.chamber = sample
        self.rig_guard.chamber(sample, commanded)
        self._pass_on("chamber", sample[:3])
        if not self._station.logger:
            self._take_temperatures(sample.time, {})

    def _take_temperatures(self, time: float, readings: Mapping[str, float]) -> None:
        if time <= self.temperature.time:
            return
        if "ambient" in readings:
            # One in doubt is recorded as missing, so that a replay also turns to the chamber's.
            air = self.rig_guard.ambient(time, readings["ambient"])
        else:
            air = self.rig_guard.air(time)
        own = {place: readings[place] for place in PLACES if place in readings}
        self.guard.temperatures(time, own)
        core, surface, top, bottom = (own.get(place, math.nan) for place in PLACES)
        self.temperature, self.thermocouples = TemperatureSample(time, core, surface, air), own
        self._note_trust(time)
        if "top" in own or "bottom" in own:
            self._pass_on("ends", (time, top, bottom))
        self._pass_on("temperature", self.temperature)

    def _note_trust(self, time: float) -> None:
        trust = [
            float(place not in self.thermocouples or not math.isnan(self.guard.believed(place)))
            for place in PLACES
        ]
        before = self._standing.get("trust")
        if trust != (list(before[1:]) if before else [1.0] * len(PLACES)):
            self._standing["trust"] = (time, *trust)
            self._pass_on("trust", self._standing["trust"])

    def _pass_on(self, stream: str, row: Sequence[float]) -> None:
        self._record(stream, row)
        for estimate in self.estimator.take(stream, row):
            self.guard.estimated(estimate)
            for name, values in rows_of(estimate):
                self._record(name, values)
            self.estimator.caution(estimate)
        if self.estimator.off:
            self.guard.estimated(None)


def _sender(news: ChamberReading | Scan | SkippedScan) -> str:
    return "chamber" if isinstance(news, ChamberReading) else "logger"
