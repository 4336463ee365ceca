"""A run's steps: as they were recorded, or else as its current shows them."""

import itertools
from dataclasses import dataclass, replace

import numpy as np

from labrig.analysis.electrical import intervals, noise_current
from labrig.recording.schema import Source, last_time

_SHORTEST_STEP = 120.0
"""Seconds. Shorter stretches of current or rest that follow one another are taken as one step."""
_LONGEST_BREAK = 10.0
"""Seconds for which a current may stop, as for an impedance point, and still be the same step."""
_TYPES = {1: "charge", -1: "discharge", 0: "rest"}
"""By the sign of the current."""


@dataclass(frozen=True)
class Step:
    number: int
    type: str
    summary: str
    start: float
    end: float


def steps_of(source: Source) -> list[Step]:
    return _recorded(source) or _from_current(source)


def _recorded(source: Source) -> list[Step]:
    """With the step in progress. The parts of a step that was resumed are joined."""
    rows, progress = source.rows("steps").tolist(), source.progress()
    now = progress.get("step") or {}
    if progress["status"] == "running" and now.get("start_s") is not None:
        end = max(last_time(source), now["start_s"])
        rows.append((now["start_s"], end, now["number"], now["type"], now["summary"]))
    steps: list[Step] = []
    for start, end, number, kind, summary in rows:
        if steps and steps[-1].number == number:
            steps[-1] = replace(steps[-1], end=end)
        else:
            steps.append(Step(int(number), kind, summary, start, end))
    return steps


def _from_current(source: Source) -> list[Step]:
    steps: list[Step] = []
    stretches = _stretches(source)
    for short, run in itertools.groupby(stretches, lambda s: s.end - s.start < _SHORTEST_STEP):
        for group in [list(run)] if short else [[stretch] for stretch in run]:
            kinds = {stretch.type for stretch in group} - {"rest"} or {"rest"}
            kind = kinds.pop() if len(kinds) == 1 else "dynamic"
            if steps and steps[-1].type == kind:
                steps[-1] = replace(steps[-1], end=group[-1].end)
            else:
                steps.append(Step(len(steps) + 1, kind, "", group[0].start, group[-1].end))
    return steps


def _stretches(source: Source) -> list[Step]:
    """Of current in one direction, through any short breaks in it; or of no current."""
    noise, stretches = noise_current(source), list[Step]()
    for piece in intervals(source):
        signs = np.where(abs(piece.current) > noise, np.sign(piece.current), 0)
        starts = np.flatnonzero(np.diff(signs, prepend=np.nan)).tolist()
        for first, stop in itertools.pairwise([*starts, len(signs)]):
            kind, end = _TYPES[int(signs[first])], float(piece.end[stop - 1])
            if stretches and stretches[-1].type == kind:
                stretches[-1] = replace(stretches[-1], end=end)
            elif len(stretches) > 1 and stretches[-2].type == kind and _is_break(stretches[-1]):
                stretches[-2:] = [replace(stretches[-2], end=end)]
            else:
                stretches.append(Step(0, kind, "", float(piece.start[first]), end))
    return stretches


def _is_break(stretch: Step) -> bool:
    return stretch.type == "rest" and stretch.end - stretch.start <= _LONGEST_BREAK
