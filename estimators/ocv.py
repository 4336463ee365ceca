"""Capacity, the open-circuit curve, its hysteresis and dU/dT, from slow cycling and rests.

A slow charge or discharge gives the curve's shape, and each rest how far that lay from
equilibrium. With no rests, the two directions share their gap in the ratio of their currents.
With one direction alone, the resistance is that of a step in the current, or else a typical one.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from estimators.cycling import Array, Cycling
from estimators.entropic import Slope, slope
from estimators.identify import FitError

REFERENCE = 25.0
"""°C at which the curve is given."""
_GRID = np.unique(
    np.concatenate([np.arange(0, 10), np.arange(10, 96, 2.5), np.arange(96, 101)]) / 100
)
_BUILDING_UP = 180.0
"""Seconds after a rest, while the overpotential is still short of its steady value."""
_AT_AN_END = 0.015
"""Of capacity. A rest so near full or empty gives the curve's end, not a typical resistance."""
_RESTS_REACH = 0.2
"""Of capacity: how far from a rest its resistance is trusted."""
_LEAST_COVERAGE = 0.5
_FASTEST = 1.1
"""In C."""
_FLOOR_STD = 0.003
_UNSEEN_HYSTERESIS = 0.012
"""Volts, typical of LFP cells and of those with silicon."""
_TYPICAL_DROP = 0.15
"""Volts at 1 C and 25 °C. Cells made for power have a third of it, and for energy up to twice."""
_COLD_SCALE = 30.0
"""Kelvin of cooling over which a typical resistance grows by a factor of e."""
_NEARLY_EMPTY = 0.15
"""State of charge below which the resistance is several times that of the rest of the curve."""
_NEARLY_FULL = 0.95
"""State of charge above which a flat curve turns steeply upwards."""
_FLAT = 0.2
"""Volts from half charged to nearly full, within which a curve is as flat as LFP's."""
_LONGEST_STEP = 0.05
"""Of capacity. Rows further apart show the curve's slope, and not the answer to a step."""
_HOLE_STD = 0.1
"""Of the voltage across a stretch with no rows, by which the curve may leave a straight line."""
_UNMEASURED_CAPACITY = 0.05
"""The share by which a capacity may be out if both ends were not seen. It stretches the curve."""
_TYPICAL_ENTROPIC = 2e-4
"""V/K by which dU/dT changes over half of the capacity."""


class RestPoint(NamedTuple):
    soc: float
    voltage: float
    direction: int
    resistance: float
    """How far the voltage under load lay from this one, for each ampere; NaN with no load."""


class Branch(NamedTuple):
    """On the grid, by the slowest leg that passes there; NaN where none does."""

    voltage: Array
    current: Array


@dataclass(frozen=True)
class OcvCurve:
    soc: Array
    voltage: Array
    hysteresis: Array | None
    std: float
    assumed_resistance: float | None
    """Ohms, if the records showed none."""
    discharge: Branch
    charge: Branch


@dataclass(frozen=True)
class OcvFit:
    capacity: float | None
    """Coulombs, if a record goes between full and empty, or nearly."""
    capacity_is_whole: bool
    """Otherwise an end was not seen, and the cell may hold more."""
    curve: OcvCurve | None
    rests: Sequence[RestPoint]
    slopes: Sequence[Slope]
    unplaced: Sequence[int]
    """The records whose state of charge is not known, which are left out."""

    @property
    def entropic_std(self) -> float:
        """Of the slopes themselves, and of what may lie in the widest gap between them."""
        socs = np.array([found.soc for found in self.slopes])
        gap = max(2 * socs[0], 2 * (1 - socs[-1]), *np.diff(socs))
        own = float(np.median([found.std for found in self.slopes]))
        return math.hypot(own, _TYPICAL_ENTROPIC * min(gap, 1.0))


class _Placed(NamedTuple):
    record: Cycling
    soc: Array
    voltage: Array
    """As it would be at the reference temperature."""


def fit_ocv(records: Sequence[Cycling]) -> OcvFit:
    found = filter(None, (record.capacity() for record in records))
    measured, whole = max(found, default=(None, False))
    socs = [record.soc(measured or record.ends.capacity) for record in records]
    known = [(record, soc) for record, soc in zip(records, socs, strict=True) if soc is not None]
    if not known:
        raise FitError("the cell is never full or empty, so its state of charge is not known")
    slopes = _merged([s for r, soc in known for rest in r.rests if (s := slope(r, rest, soc))])
    placed = [_Placed(record, soc, _at_reference(record, soc, slopes)) for record, soc in known]
    rests = sorted(point for one in placed for point in _rest_points(one))
    curve = _curve(placed, rests, stretch=0.0 if whole else _UNMEASURED_CAPACITY)
    if curve is None and not slopes:
        raise FitError(
            f"no charge or discharge at {_FASTEST:.0f} C or less covers {_LEAST_COVERAGE:.0%} of "
            "the capacity, and no rest spans several temperatures"
        )
    unplaced = [index for index, soc in enumerate(socs) if soc is None]
    return OcvFit(measured, whole, curve, rests, slopes, unplaced)


def _merged(slopes: Sequence[Slope]) -> list[Slope]:
    """In order, keeping the surest of those at one state of charge."""
    least_sure_first = sorted(slopes, key=lambda found: -found.std)
    by_soc = {min(max(round(found.soc, 2), 0.0), 1.0): found for found in least_sure_first}
    return [found._replace(soc=soc) for soc, found in sorted(by_soc.items())]


def _at_reference(record: Cycling, soc: Array, slopes: Sequence[Slope]) -> Array:
    if not slopes:
        return record.voltage
    entropic = np.interp(soc, [found.soc for found in slopes], [found.value for found in slopes])
    return np.asarray(record.voltage - entropic * np.nan_to_num(record.temperature - REFERENCE))


def _rest_points(placed: _Placed) -> list[RestPoint]:
    record, points = placed.record, []
    after_legs = {int(row) for leg in record.legs for row in leg[len(leg) // 20 :]}
    for rows, direction in record.rests:
        time, loaded = record.time[rows], rows.start - 1
        if direction and loaded not in after_legs:
            continue
        voltage = float(placed.voltage[rows][time >= time[-1] - 60].mean())
        drop = placed.voltage[loaded] - voltage
        resistance = drop / record.current[loaded] if direction else math.nan
        points.append(RestPoint(float(placed.soc[rows.start]), voltage, direction, resistance))
    return points


def _branch(placed: Sequence[_Placed], direction: int) -> Branch:
    voltage, current = np.full(len(_GRID), np.nan), np.full(len(_GRID), np.nan)
    for record, soc, volts in placed:
        woken = np.array([-np.inf, *[record.time[rest.rows.stop - 1] for rest in record.rests]])
        for leg in record.legs:
            if np.sign(record.current[leg[0]]) != direction:
                continue
            time = record.time[leg]
            steady = time - woken[np.searchsorted(woken, time) - 1] >= _BUILDING_UP
            rows = (leg[steady] if steady.sum() > 2 else leg)[::direction]
            size = np.interp(_GRID, soc[rows], np.abs(record.current[rows]))
            within = (soc[rows[0]] - 0.002 <= _GRID) & (soc[rows[-1]] + 0.002 >= _GRID)
            slow = size <= _FASTEST * record.ends.capacity / 3600
            better = within & slow & ~(size >= np.abs(current))
            voltage[better] = np.interp(_GRID, soc[rows], volts[rows])[better]
            current[better] = direction * size[better]
    return Branch(voltage, current)


def _filled(values: Array) -> Array:
    """Gaps are bridged by straight lines, and the ends carried on level."""
    known = np.isfinite(values)
    return np.asarray(np.interp(_GRID, _GRID[known], values[known]))


def _rested(branch: Branch, rests: Sequence[RestPoint], direction: int) -> Array:
    """By the rests of its own direction if there are several, or else by all."""
    own = [rest for rest in rests if rest.direction == direction]
    used = own if len(own) > 2 else rests
    resistance = np.interp(_GRID, [r.soc for r in used], [r.resistance for r in used])
    return np.asarray(branch.voltage - branch.current * resistance)


def _step_resistance(placed: Sequence[_Placed], loaded: Array) -> float | None:
    """From the jump in voltage as the current starts or stops, so it is on the low side."""
    flat = np.ptp(np.interp([0.5, _NEARLY_FULL], _GRID, _filled(loaded))) < _FLAT
    found: list[float] = []
    for record, soc, _ in placed:
        jump = np.diff(record.current)
        large = np.flatnonzero(np.abs(jump) > 0.5 * np.abs(record.current).max())
        after = np.minimum(large + 2, len(jump))  # The first row may still hold the old voltage.
        ohms = (record.voltage[after] - record.voltage[large]) / jump[large]
        reach = np.abs(jump[large]) * (record.time[after] - record.time[large])
        prompt = reach <= _LONGEST_STEP * record.ends.capacity
        # At the knee of a flat curve, a large jump is mostly the fall of the curve itself.
        knee = flat & (soc[large] > _NEARLY_FULL) & (ohms > _typical_resistance(placed))
        found += list(ohms[prompt & ~knee & (soc[large] > _NEARLY_EMPTY)])
    return min((value for value in found if value > 0), default=None)


def _typical_resistance(placed: Sequence[_Placed]) -> float:
    """For the capacity, and more in the cold."""
    degrees = np.concatenate([one.record.temperature[one.record.flowing] for one in placed])
    known = degrees[np.isfinite(degrees)]
    colder = max(REFERENCE - float(np.median(known)), 0.0) if len(known) else 0.0
    one_c = placed[0].record.ends.capacity / 3600
    return _TYPICAL_DROP / one_c * math.exp(colder / _COLD_SCALE)


def _widest_hole(voltage: Array) -> float:
    """Volts between the two sides of a stretch of the grid that no leg passes."""
    known = np.flatnonzero(np.isfinite(voltage))
    return float(np.abs(np.diff(voltage[known]))[np.diff(known) > 1].max(initial=0.0))


def _curve(
    placed: Sequence[_Placed], rests: Sequence[RestPoint], stretch: float
) -> OcvCurve | None:
    down, up = _branch(placed, -1), _branch(placed, 1)
    loaded = np.where(np.isfinite(down.voltage), down.voltage, up.voltage)
    covered, both = np.isfinite(loaded), np.isfinite(down.voltage + up.voltage)
    if not covered.any() or np.ptp(_GRID[covered]) < _LEAST_COVERAGE:
        return None
    inner = [r for r in rests if _AT_AN_END < r.soc < 1 - _AT_AN_END and r.resistance > 0]
    reach = [min((abs(r.soc - soc) for r in inner), default=1.0) for soc in _GRID[covered]]
    two_way = both.any() and np.ptp(_GRID[both]) >= _LEAST_COVERAGE
    current = np.where(np.isfinite(down.voltage), down.current, up.current)
    hysteresis, assumed, least_correction = None, None, 0.0
    if np.quantile(reach, 0.9) <= _RESTS_REACH:
        lower, upper, doubt = _rested(down, inner, -1), _rested(up, inner, 1), 0.1
        half = _filled((upper - lower) / 2) if two_way else np.zeros(len(_GRID))
        voltage = np.where(np.isfinite(lower), lower + half, upper - half)
        hysteresis = np.maximum(half, 0.0) if two_way else None
    elif two_way:
        resistance = _filled((up.voltage - down.voltage) / (up.current - down.current))
        voltage, doubt = loaded - current * resistance, 0.3
    elif stepped := _step_resistance(placed, loaded):
        voltage, doubt = loaded - current * stepped, 0.5
        # A small jump may only mean that the rows caught little of the answer.
        least_correction = float(np.nanmedian(np.abs(current))) * _typical_resistance(placed)
    else:
        assumed = _typical_resistance(placed)
        voltage, doubt = loaded - current * assumed, 1.0
    correction = max(float(np.nanmedian(np.abs(voltage - loaded))), least_correction)
    std = math.hypot(
        _FLOOR_STD,
        doubt * correction,
        0.0 if two_way else _UNSEEN_HYSTERESIS,
        _HOLE_STD * _widest_hole(voltage),
        stretch * float(np.ptp(np.interp([0.1, 0.9], _GRID, _filled(voltage)))),
    )
    rising = _rising(_with_rested_ends(voltage, rests))
    return OcvCurve(
        soc=_GRID[np.isfinite(rising)],
        voltage=rising[np.isfinite(rising)],
        hysteresis=None if hysteresis is None else hysteresis[np.isfinite(rising)],
        std=std,
        assumed_resistance=assumed,
        discharge=Branch(*[column[np.isfinite(rising)] for column in down]),
        charge=Branch(*[column[np.isfinite(rising)] for column in up]),
    )


def _with_rested_ends(voltage: Array, rests: Sequence[RestPoint]) -> Array:
    """Under load the voltage runs away near each end, and the rest after it is the better guide."""
    voltage = voltage.copy()
    for end, inward in ((0, 1), (-1, -1)):
        near = [rest for rest in rests if abs(rest.soc - _GRID[end]) <= _AT_AN_END]
        if near:
            rested = min(near, key=lambda rest: abs(rest.soc - _GRID[end])).voltage
            voltage[(voltage - rested) * inward <= 0] = np.nan
            voltage[end] = rested
    return voltage


def _rising(voltage: Array) -> Array:
    """Never falling, as no cell's curve does; midway between the two ways to make it so."""
    known = np.isfinite(voltage)
    upwards = np.maximum.accumulate(voltage[known])
    downwards = np.minimum.accumulate(voltage[known][::-1])[::-1]
    result = voltage.copy()
    result[known] = (upwards + downwards) / 2
    return result
