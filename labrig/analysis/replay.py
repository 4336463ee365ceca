"""A recorded run through the estimator, row by row as it would have come live."""

import heapq
import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from estimators.estimate import Estimate
from estimators.heat import HeatModel
from estimators.impedance import PLAUSIBLE, ImpedanceModel
from estimators.stream import NEEDS_IMPEDANCE, NEEDS_SURFACE, Options, StreamEstimator
from estimators.ticks import RESTART_GAP
from labrig.analysis.feed import ORDER, Feed, Row, missing_models
from labrig.analysis.readings import first_soc, known_socs
from labrig.errors import InputError, Warn
from labrig.recording.schema import Source, slices
from labrig.settings.cell import Cell


def in_order(source: Source) -> Iterator[tuple[float, int, Row]]:
    """(time, index into the streams, row) for the whole run, in constant memory."""

    def stream(index: int) -> Iterator[tuple[float, int, Row]]:
        for rows in slices(source, ORDER[index]):
            for row in rows.tolist():
                yield row[0], index, row

    return heapq.merge(*map(stream, range(len(ORDER))))


def has(source: Source, stream: str, column: int) -> bool:
    return any(np.isfinite(rows[:, column]).any() for rows in slices(source, stream))


def need_ambient(source: Source, ambient: float | None) -> None:
    if ambient is None and not has(source, "temperature", 3) and not has(source, "chamber", 2):
        raise InputError(
            "the run has no ambient temperature", "Give a constant one with --ambient."
        )


def starting_soc(source: Source, heat: HeatModel, given: float | None, warn: Warn) -> float:
    """NaN leaves it to the run's own record, or else to the first rested voltage."""
    if given is not None:
        return given
    has_tables = isinstance(heat.ocv, tuple) or isinstance(heat.entropic, tuple)
    if has_tables and not len(known_socs(source)) and first_soc(source, heat) is None:
        warn("the state of charge at the start is not known, so it is taken as 0.5; give --soc")
    return math.nan


def replay(
    source: Source, cell: Cell, options: Options, soc: float | None, warn: Warn
) -> Iterator[Estimate]:
    """The estimates of a recorded run, one a second. `soc` overrides what the run recorded."""
    _check(source, cell, options, warn)
    start = starting_soc(source, cell.model.heat, soc, warn)
    estimator = StreamEstimator(cell.model, replace(options, soc=start, max_lag=RESTART_GAP))
    feed = Feed(estimator)
    takers = [getattr(feed, stream) for stream in ORDER]
    since = known_socs(source)[:, 0].min(initial=math.inf) if soc is None else math.inf
    takers[ORDER.index("soc")] = lambda row: feed.soc(row) if row[0] >= since else []

    def estimates() -> Iterator[Estimate]:
        for _, index, row in in_order(source):
            yield from takers[index](row)
        yield from estimator.finish()

    return estimates()


def _check(source: Source, cell: Cell, options: Options, warn: Warn) -> None:
    method, calibration = options.method, cell.calibration
    if missing := missing_models(cell, method, options.use_surface):
        raise InputError(f"method {method} cannot run: {missing}")
    if method != "joint" and (options.smooth or options.use_surface):
        raise InputError("--smooth and --use-surface are for the method joint")
    need_ambient(source, options.ambient)
    if (method in NEEDS_SURFACE or options.use_surface) and not has(source, "temperature", 2):
        raise InputError(f"the run has no surface temperature, which method {method} is to use")
    if method != "qa" and not (has(source, "electrical", 1) and has(source, "electrical", 2)):
        warn("the run lacks current or voltage, so the heat is taken as zero")
    if calibration and method in NEEDS_IMPEDANCE and not options.use_surface:
        need_points(source, calibration)


def need_points(source: Source, calibration: ImpedanceModel) -> None:
    found = False
    for rows in slices(source, "impedance"):
        for point in rows[:, 1:4].tolist():
            if (value := calibration.select(*point)) is not None:
                if PLAUSIBLE[0] < calibration.read(value) < PLAUSIBLE[1]:
                    return
                found = True
    if found:
        raise InputError(
            "no impedance point of the run lies on the cell's calibration curve",
            "Check that it is the same cell, and the unit and sign of the impedance.",
        )
    raise InputError(
        f"the run has no impedance point at the calibrated {calibration.frequency:g} Hz",
        "Calibrate at the run's frequency, or use --use-surface, or --method open-loop, kf or dkf.",
    )
