"""Rows of a run into the estimator. Live runs and recorded files both come through here."""

import heapq
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from operator import attrgetter

import numpy as np

from estimators.estimate import Estimate
from estimators.heat import HeatModel, soc_at_rest
from estimators.stream import NEEDS_IMPEDANCE, NEEDS_SURFACE, Options, StreamEstimator
from estimators.ticks import RESTART_GAP
from labrig.errors import InputError, Warn
from labrig.recording.schema import STREAMS, Source, slices
from labrig.settings.cell import Cell

Row = Sequence[float]

_ORDER = ("impedance", "electrical", "soc", "chamber", "temperature")
"""In which rows of the same time arrive."""
_estimate_row = attrgetter(*STREAMS["estimate"])
_field_row = attrgetter(*STREAMS["field"])


class Feed:
    """A method for each stream, named after it, that returns the estimates a row completes."""

    def __init__(self, estimator: StreamEstimator) -> None:
        self._estimator = estimator
        self._voltage = (-math.inf, math.nan)
        self._ambient_time = -math.inf

    def electrical(self, row: Row) -> list[Estimate]:
        time, current, voltage = row
        if voltage == voltage:
            self._voltage = (time, voltage)
            if current != current:
                return []
        elif time - self._voltage[0] < 5:
            voltage = self._voltage[1]
        return self._estimator.add_electrical(time, current, voltage)

    def impedance(self, row: Row) -> list[Estimate]:
        return self._estimator.add_impedance(*row[:4])

    def soc(self, row: Row) -> list[Estimate]:
        self._estimator.set_soc(row[1])
        return []

    def chamber(self, row: Row) -> list[Estimate]:
        """The chamber's own sensor stands in while there is no ambient thermocouple."""
        if row[0] - self._ambient_time < 5:
            return []
        return self._estimator.add_temperature(row[0], row[2])

    def temperature(self, row: Row) -> list[Estimate]:
        time, _, surface, ambient = row
        if ambient == ambient:
            self._ambient_time = time
        return self._estimator.add_temperature(time, ambient, surface)

    def ends(self, row: Row) -> list[Estimate]:
        return []

    def zero(self, row: Row) -> list[Estimate]:
        return []

    def equilibrium(self, time: float, temperature: float) -> list[Estimate]:
        return []


def rows_of(estimate: Estimate) -> Iterator[tuple[str, Row]]:
    """All that a run file records of an estimate, as (stream, row)."""
    yield "estimate", _estimate_row(estimate)
    if not math.isnan(estimate.top):
        yield "field", _field_row(estimate)
    for point in estimate.section or ():
        yield "section", (estimate.time, *point)
    if estimate.contradiction:
        yield "doubt", (estimate.time, estimate.contradiction)
    if estimate.zeroing:
        yield "zero", estimate.zeroing.row


def in_order(source: Source) -> Iterator[tuple[float, int, Row]]:
    """(time, index into the streams, row) for the whole run, in constant memory."""

    def stream(index: int) -> Iterator[tuple[float, int, Row]]:
        for rows in slices(source, _ORDER[index]):
            for row in rows.tolist():
                yield row[0], index, row

    return heapq.merge(*map(stream, range(len(_ORDER))))


def missing_models(cell: Cell, method: str) -> str:
    """What keeps `method` from running on this cell; empty if nothing does."""
    if not cell.has_thermal_model and method != "qa":
        return "the cell file has no complete [thermal] table; `labrig identify` fits one"
    if cell.settings.impedance is None and method in NEEDS_IMPEDANCE:
        return "the cell file has no [impedance] table; `labrig calibrate` fits one"
    return ""


def has(source: Source, stream: str, column: int) -> bool:
    return any(np.isfinite(rows[:, column]).any() for rows in slices(source, stream))


def need_ambient(source: Source, ambient: float | None) -> None:
    if ambient is None and not has(source, "temperature", 3) and not has(source, "chamber", 2):
        raise InputError(
            "the run has no ambient temperature", "Give a constant one with --ambient."
        )


def starting_soc(source: Source, heat: HeatModel, given: float | None, warn: Warn) -> float:
    """Needed only by a cell with tables. A run recorded here carries its own."""
    if given is not None:
        return given
    if source.count("soc"):
        return float(source.rows("soc", 0, 1)[0, 1])
    if not isinstance(heat.ocv, tuple) and not isinstance(heat.entropic, tuple):
        return 0.5
    for _, current, voltage in source.rows("electrical", 0, 1).tolist():
        rested = abs(current) < heat.capacity / 3600 / 50
        if rested and (soc := soc_at_rest(heat.ocv, voltage)) is not None:
            return soc
    warn("the state of charge at the start is taken as 0.5; give --soc")
    return 0.5


def replay(
    source: Source, cell: Cell, options: Options, soc: float | None, warn: Warn
) -> Iterator[Estimate]:
    """The estimates of a recorded run, one a second. `soc` overrides what the run recorded."""
    _check(source, cell, options, warn)
    start = starting_soc(source, cell.model.heat, soc, warn)
    estimator = StreamEstimator(cell.model, replace(options, soc=start, max_lag=RESTART_GAP))
    feed = Feed(estimator)
    takers: list[Callable[[Row], list[Estimate]]] = [getattr(feed, stream) for stream in _ORDER]
    if soc is not None:
        takers[_ORDER.index("soc")] = lambda _: []

    def estimates() -> Iterator[Estimate]:
        for _, index, row in in_order(source):
            yield from takers[index](row)
        yield from estimator.finish()

    return estimates()


def _check(source: Source, cell: Cell, options: Options, warn: Warn) -> None:
    method, calibration = options.method, cell.calibration
    if missing := missing_models(cell, method):
        raise InputError(f"method {method} cannot run: {missing}")
    if method != "joint" and (options.smooth or options.use_surface):
        raise InputError("--smooth and --use-surface are for the method joint")
    need_ambient(source, options.ambient)
    if (method in NEEDS_SURFACE or options.use_surface) and not has(source, "temperature", 2):
        raise InputError(f"the run has no surface temperature, which method {method} is to use")
    if method != "qa" and not (has(source, "electrical", 1) and has(source, "electrical", 2)):
        warn("the run lacks current or voltage, so the heat is taken as zero")
    if calibration and method in NEEDS_IMPEDANCE and not options.use_surface:
        points = (row for rows in slices(source, "impedance") for row in rows[:, 1:4].tolist())
        values = (value for row in points if (value := calibration.select(*row)) is not None)
        if (first := next(values, None)) is None:
            raise InputError(
                f"the run has no impedance point at the calibrated {calibration.frequency:g} Hz",
                "Calibrate at the run's frequency, or use --method open-loop, kf or dkf.",
            )
        if not any(
            -80 < calibration.temperature(v) < 250 for v in itertools.chain([first], values)
        ):
            raise InputError(
                "no impedance point of the run lies on the cell's calibration curve",
                "Check that it is the same cell, and the unit and sign of the impedance.",
            )
