"""Charge, energy, efficiency, peak temperature and pulse resistance, for each step and cycle."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from labrig.analysis.accuracy import Array
from labrig.analysis.electrical import intervals, pulses
from labrig.analysis.run_steps import Step, steps_of
from labrig.recording.schema import STREAMS, Source, slices

Row = dict[str, Any]
"""Figures by name, with the unit in the name. One that is not known is NaN."""

SETTLED_STD = 3.0
"""Kelvin. Until it has first been as sure as this, an estimate is the filter's starting guess."""
UNSETTLED_STD = 10.0
"""Kelvin. An estimate as unsure as this says nothing, as when the filter has had to start again."""
_CLOSED = (0.75, 1.05)
"""Charge out over charge in, for a cell that has ended about where it began. Beyond these the
ratio tells how far the state of charge moved, and is no efficiency."""
_NEGLIGIBLE_GAP = 0.001
"""Of the charge in. Gaps that may hide more leave the efficiency unknown."""
_ONE_WAY = 0.25
"""The share of a step's throughput that must go one way for it to be half of a cycle."""
_SMALLEST_HALF = 0.05
"""Of the largest step's net charge. A smaller step is a pulse, and begins no cycle."""
_PULSE_DELAYS = {"pulse_resistance_ohm": 1.0, "pulse_resistance_10s_ohm": 10.0}
"""Seconds into a pulse at which its voltage is read."""
_THERMOCOUPLES = {"temperature": ("core", "surface"), "ends": ("top", "bottom")}
_ESTIMATES = {"estimate": "core", "field": "hottest"}


@dataclass(frozen=True)
class Half:
    """A cycle's charge, whose sign is 1, or its discharge."""

    cycle: int
    start: float
    end: float
    sign: int


@dataclass(frozen=True)
class Summary:
    steps: list[Row]
    cycles: list[Row]
    total: Row
    """Empty for a run with no steps and no current."""

    @property
    def warnings(self) -> list[str]:
        missing = self.total.get("missing_s")
        return (
            [f"for {missing:.0f} s no current was recorded, and none is counted"] if missing else []
        )


def summarise_run(source: Source) -> Summary:
    if not (steps := steps_of(source)):
        return Summary([], [], {})
    ledger = _Ledger(source, steps)
    cycles = _cycles(ledger.sums["charge_Ah"], ledger.sums["discharge_Ah"])
    return Summary(
        steps=[
            {
                "number": steps[index].number,
                "cycle": cycle,
                "type": steps[index].type,
                "summary": steps[index].summary,
                **ledger.over(range(index, index + 1)),
            }
            for cycle, members in enumerate(cycles, start=1)
            for index in members
        ],
        cycles=[
            {
                "number": cycle,
                "first_step": steps[members[0]].number,
                "last_step": steps[members[-1]].number,
                **ledger.over(members),
            }
            for cycle, members in enumerate(cycles, start=1)
        ],
        total=ledger.over(range(len(steps))),
    )


class _Ledger:
    """Each step's figures. A step lasts until the next begins, so that no sample is lost."""

    def __init__(self, source: Source, steps: Sequence[Step]) -> None:
        self._steps = steps
        self._edges = np.array([step.start for step in steps[1:]])
        self.sums, self._hidden_Ah = self._add_up(source)
        self._peaks = {
            "peak_measured_degC": self._highest(_measured(source)),
            "peak_estimated_degC": self._highest(_estimated(source)),
        }
        self._pulses = {}
        for name, delay in _PULSE_DELAYS.items():
            found = pulses(source, delay)
            self._pulses[name] = (self._step_at(found.time), found.resistance)

    def over(self, members: range) -> Row:
        """The figures of the steps with these indices, taken together."""
        part = slice(members.start, members.stop)
        sums = {name: float(values[part].sum()) for name, values in self.sums.items()}
        peaks = {name: float(np.fmax.reduce(values[part])) for name, values in self._peaks.items()}
        closed = _is_closed(sums["charge_Ah"], sums["discharge_Ah"]) and sums["charge_Wh"] != 0
        closed &= bool(self._hidden_Ah[part].sum() <= _NEGLIGIBLE_GAP * sums["charge_Ah"])
        row = {
            "start_s": self._steps[members[0]].start,
            "end_s": self._steps[members[-1]].end,
            **sums,
            "coulombic_efficiency": sums["discharge_Ah"] / sums["charge_Ah"]
            if closed
            else math.nan,
            "energy_efficiency": sums["discharge_Wh"] / sums["charge_Wh"] if closed else math.nan,
            "peak_temperature_degC": float(np.fmax.reduce(list(peaks.values()))),
            **peaks,
        }
        for name, (owners, resistance) in self._pulses.items():
            first, stop = np.searchsorted(owners, [members.start, members.stop])
            row[name] = float(np.median(resistance[first:stop])) if stop > first else math.nan
        return row

    def _step_at(self, time: Array) -> Any:
        return np.searchsorted(self._edges, time)

    def _add_up(self, source: Source) -> tuple[dict[str, Array], Array]:
        """With the charge by which each step may have reached into a gap."""
        names = ("charge_Ah", "discharge_Ah", "charge_Wh", "discharge_Wh", "missing_s")
        sums = {name: np.zeros(len(self._steps)) for name in names}
        hidden = np.zeros(len(self._steps))
        for piece in intervals(source):
            charge = piece.charge_Ah
            energy = charge * abs(piece.voltage)
            amounts = {
                "charge_Ah": np.where(charge > 0, charge, 0.0),
                "discharge_Ah": np.where(charge < 0, -charge, 0.0),
                "charge_Wh": np.where(charge > 0, energy, 0.0),
                "discharge_Wh": np.where(charge < 0, -energy, 0.0),
                "missing_s": np.where(np.isnan(charge), piece.end - piece.start, 0.0),
            }
            owners = self._step_at((piece.start + piece.end) / 2)
            for name, amount in amounts.items():
                sums[name] += np.bincount(owners, amount, len(self._steps))
            hours = (piece.end - piece.start) / 3600
            earlier = self._step_at(piece.start)
            later = np.searchsorted(self._edges, piece.end, side="right")
            hidden += np.bincount(earlier, piece.current_before * hours, len(hidden))
            hidden += np.bincount(later, piece.current_after * hours, len(hidden))
        return sums, hidden

    def _highest(self, readings: Iterator[tuple[Array, Array]]) -> Array:
        peaks = np.full(len(self._steps), np.nan)
        for time, degrees in readings:
            np.fmax.at(peaks, self._step_at(time), degrees)
        return peaks


def _columns(source: Source, stream: str) -> Iterator[dict[str, Array]]:
    return (dict(zip(STREAMS[stream], rows.T, strict=True)) for rows in slices(source, stream))


def _measured(source: Source) -> Iterator[tuple[Array, Array]]:
    """Each thermocouple on the cell, while the run trusted it."""
    trust = dict(zip(STREAMS["trust"], source.rows("trust").T, strict=True))
    for stream, places in _THERMOCOUPLES.items():
        for columns in _columns(source, stream):
            changes = np.searchsorted(trust["time"], columns["time"], side="right")
            for place in places:
                trusted = np.append(1, trust[place])[changes] != 0
                yield columns["time"][trusted], columns[place][trusted]


def settled_since(source: Source) -> float:
    """The time from which the recorded estimate counts. Infinite if it never does."""
    for columns in _columns(source, "estimate"):
        if (sure := columns["core_std"] < SETTLED_STD).any():
            return float(columns["time"][np.argmax(sure)])
    return math.inf


def _estimated(source: Source) -> Iterator[tuple[Array, Array]]:
    since = settled_since(source)
    for stream, place in _ESTIMATES.items():
        for columns in _columns(source, stream):
            settled = (columns["time"] >= since) & (columns[f"{place}_std"] < UNSETTLED_STD)
            yield columns["time"][settled], columns[place][settled]


def _is_closed(charge: float, discharge: float) -> bool:
    return charge > 0 and _CLOSED[0] <= discharge / charge <= _CLOSED[1]


def half_cycles(summary: Summary) -> list[Half]:
    steps = summary.steps
    charge, discharge = (np.array([s[key] for s in steps]) for key in ("charge_Ah", "discharge_Ah"))
    return [
        Half(
            cycle=steps[indices[0]]["cycle"],
            start=steps[indices[0]]["start_s"],
            end=steps[indices[-1]]["end_s"],
            sign=1 if charge[indices[0]] > discharge[indices[0]] else -1,
        )
        for indices in _halves(charge, discharge)
    ]


def _halves(charge: Array, discharge: Array) -> list[list[int]]:
    """The indices of the steps that move much charge one way, until one moves it the other."""
    net = charge - discharge
    one_way = abs(net) > _ONE_WAY * (charge + discharge)
    moves = np.flatnonzero(one_way & (abs(net) > _SMALLEST_HALF * abs(net).max(initial=0)))
    return [list(run) for _, run in itertools.groupby(moves.tolist(), lambda i: net[i] > 0)]


def _cycles(charge: Array, discharge: Array) -> list[range]:
    """The indices of each cycle's steps: a charge and a discharge in either order, with rests.

    A half that does not match the next, while that one matches the one after, stands alone. Such
    is the top-up with which most tests begin.
    """
    net, halves = charge - discharge, _halves(charge, discharge)

    def closes(half: int) -> bool:
        amounts = sorted(float(net[indices].sum()) for indices in halves[half : half + 2])
        return len(amounts) == 2 and _is_closed(amounts[1], -amounts[0])

    starts, half = [], 0
    while half < len(halves):
        starts.append(int(halves[half][0]))
        half += 1 if closes(half + 1) and not closes(half) else 2
    return [range(*ends) for ends in itertools.pairwise([0, *starts[1:], len(net)])]
