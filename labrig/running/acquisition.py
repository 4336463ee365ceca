"""Takes in every sample: safety check first, then recorder and estimator."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from drivers import ChamberSample, Clock, ElectricalSample, ImpedanceSample, TemperatureSample
from estimators.estimate import Estimate
from estimators.stream import Options, StreamEstimator
from labrig.analysis.feed import Feed, missing_models
from labrig.running.links import Link, Reading
from labrig.running.safety import Monitor
from labrig.settings.cell import Cell
from labrig.settings.rig import RigSettings

Record = Callable[[str, Sequence[Any]], None]
Event = Callable[[str, str], None]
"""Takes a level (info, warning, fault or error) and a message."""

_GAP = 1.5
_DISAGREEING = "impedance and model keep disagreeing: changed cooling, or the cell heats itself"
_QUIET = 600.0
"""Seconds before the estimator's warning is given again."""


class Acquisition:
    """Samples come in on the clock's time, and leave on the run's, which starts at `start`."""

    def __init__(
        self,
        cell: Cell,
        rig: RigSettings,
        links: Mapping[str, Link],
        clock: Clock,
        start: float,
        method: str,
        record: Record,
        event: Event,
    ) -> None:
        self._links, self._clock, self._record, self._event = links, clock, record, event
        self._origin, self._fixed_ambient = clock.now() - start, rig.ambient_degC
        self._coulombs = cell.ratings.coulombs
        self._roles: tuple[str, ...] = links["logger"].instrument.roles if "logger" in links else ()
        self.monitor = Monitor(cell, rig.safety, clock.slack, lambda text: event("fault", text))
        self.monitor.expect(links, start)
        self.soc = math.nan
        self.disturbed = False
        """Set while electrical rows may have been lost, so that a gap is recorded as one."""
        self.electrical = ElectricalSample(start, math.nan, math.nan)
        self.point: ImpedanceSample | None = None
        self.temperature = TemperatureSample(-math.inf)
        self.chamber = ChamberSample(-math.inf, math.nan, math.nan)
        self.errors: dict[str, str] = {}
        """By instrument, while its link is down."""
        self._warned: dict[str, float] = {}
        self.estimator_off = missing_models(cell, method)
        """Why there is no estimate; empty if there is one."""
        if "chamber" not in links and "ambient" not in self._roles and rig.ambient_degC is None:
            self.estimator_off = (
                self.estimator_off or "the rig gives no ambient temperature; set ambient_degC"
            )
        options = Options(method, max_lag=10.0 + clock.slack)
        self._feed = Feed(StreamEstimator(cell.model, options))

    def now(self) -> float:
        return self._clock.now() - self._origin

    def set_soc(self, soc: float) -> None:
        self.soc = soc
        self._pass_on("soc", (self.electrical.time, soc))

    def take(self, samples: Sequence[ElectricalSample | ImpedanceSample]) -> list[Any]:
        """Returns them on the run's time."""
        taken = [sample._replace(time=sample.time - self._origin) for sample in samples]
        for sample in taken:
            if isinstance(sample, ImpedanceSample):
                self.point = sample
                self.monitor.impedance(sample)
                self._pass_on("impedance", sample)
            elif sample.time > self.electrical.time:
                self._take_electrical(sample)
        return taken

    def collect(self) -> None:
        """What the chamber and the logger have sent since the last call."""
        readings: list[tuple[float, str, Reading]] = []
        for kind, link in self._links.items():
            while link.news:
                news = link.news.popleft()
                self.note_link(kind, news if isinstance(news, str) else "")
                if not isinstance(news, str):
                    readings.append((news.sample.time - self._origin, kind, news))
        for time, kind, (sample, commanded) in sorted(readings, key=lambda item: item[:2]):
            self.monitor.heard[kind] = time
            if kind == "logger":
                self._take_temperature(sample._replace(time=time))
            elif time > self.chamber.time:
                self._take_chamber(sample._replace(time=time), commanded)
        if (
            not self._links
            and self.now() - self.temperature.time >= 1
            and self._fixed_ambient is not None
        ):
            self._take_temperature(TemperatureSample(self.now()))
        self.monitor.check_links(self.now())

    def note_link(self, kind: str, error: str) -> None:
        """One event when an instrument fails and one when it is back, not one for each retry."""
        if error and kind not in self.errors:
            self._event("fault", f"{kind}: {error}")
        if error:
            self.errors[kind] = error
        elif self.errors.pop(kind, None):
            self._event("info", f"the {kind} answers again")

    def _take_electrical(self, sample: ElectricalSample) -> None:
        span = sample.time - self.electrical.time
        if self.disturbed and span > _GAP:
            self._pass_on("electrical", (sample.time - 1e-3, math.nan, math.nan))
            self._event("warning", f"gap of {span:.1f} s in current and voltage")
        elif math.isfinite(sample.current):
            self.soc += sample.current * span / self._coulombs
        self.electrical = sample
        self.monitor.electrical(sample, self.soc)
        self._pass_on("electrical", sample)

    def _take_chamber(self, sample: ChamberSample, commanded: float | None) -> None:
        self.chamber = sample
        self.monitor.chamber(sample, commanded)
        self._pass_on("chamber", sample[:3])
        if "logger" not in self._links:
            self._take_temperature(TemperatureSample(sample.time))

    def _take_temperature(self, sample: TemperatureSample) -> None:
        if sample.time <= self.temperature.time:
            return
        if "ambient" not in self._roles:
            if self.monitor.fresh("chamber", sample.time):
                sample = sample._replace(ambient=self.chamber.temperature)
            elif self._fixed_ambient is not None:
                sample = sample._replace(ambient=self._fixed_ambient)
        self.monitor.temperature(sample, self._roles)
        air = self.monitor.thermocouples.get("ambient")
        if air and air.doubt:
            # Recorded as missing, so that a replay also turns to the chamber's sensor.
            sample = sample._replace(ambient=math.nan)
        self.temperature = sample
        self._pass_on("temperature", sample)

    def _pass_on(self, stream: str, row: Sequence[float]) -> None:
        self._record(stream, row)
        if self.estimator_off:
            return
        try:
            estimates: list[Estimate] = getattr(self._feed, stream)(row)
            if any(e.settled and not math.isfinite(e.core + e.core_std) for e in estimates):
                raise ArithmeticError("the estimate is not a number")
        except Exception as error:  # The recording goes on whatever the estimator does.
            self.estimator_off, self.monitor.estimate = f"it failed with {error!r}", None
            self._event("fault", f"the estimator is off: {self.estimator_off}")
            return
        for estimate in estimates:
            self.monitor.estimated(estimate)
            self._record("estimate", estimate[:7])
            if estimate.disagreeing:
                self._caution(estimate, _DISAGREEING, "fault")
            if estimate.settled and not estimate.in_range:
                self._caution(
                    estimate, "the estimate is outside the calibrated temperature range", "warning"
                )

    def _caution(self, estimate: Estimate, message: str, level: str) -> None:
        if estimate.time - self._warned.get(message, -math.inf) > _QUIET:
            self._event(level, message)
        self._warned[message] = estimate.time
