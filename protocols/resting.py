"""Rests and impedance points, and the pacing that puts a point at a wanted time."""

import math
import statistics
from collections import deque
from collections.abc import Mapping

from drivers import ImpedanceSample, MeasureImpedance, OpenCircuit, Segment
from protocols.bench import CHAIN_SECONDS, Bench, Played, StepFailed
from protocols.steps import Eis, Rest

_SHORTEST_WAIT, _LONGEST_WAIT = 0.02, 4.0


def rest_until(bench: Bench, deadline: float) -> None:
    while (left := deadline - bench.now()) > 0.2:
        bench.play([OpenCircuit(min(left, CHAIN_SECONDS))])


def measure(bench: Bench, point: MeasureImpedance) -> ImpedanceSample:
    for _ in range(20):
        if found := bench.play([point]).impedance:
            return found[-1]
    raise StepFailed(f"the potentiostat gives no impedance at {point.frequency:g} Hz")


class Pacer:
    """Learns how long a reload and an impedance point take, and shortens the rest by as much."""

    def __init__(self, bench: Bench, point: MeasureImpedance) -> None:
        self._bench, self._point = bench, point
        self._overheads: deque[float] = deque(maxlen=5)
        self._expected = 0.0
        self._warned = False

    @property
    def point_time(self) -> float:
        learnt = statistics.median(self._overheads or [self._bench.impedance_overhead])
        return learnt + self._point.duration

    def lead_in(self, due: float) -> list[Segment]:
        """The start of a chain whose impedance point ends at `due`, if played at once."""
        rest_until(self._bench, due - self.point_time - _LONGEST_WAIT)
        now = self._bench.now()
        wait = min(max(due - now - self.point_time, _SHORTEST_WAIT), _LONGEST_WAIT)
        wait = min(wait, max(CHAIN_SECONDS - self._point.duration, _SHORTEST_WAIT))
        self._expected = now + wait + self._point.duration
        return [OpenCircuit(wait), self._point]

    def observe(self, played: Played, allowed: float) -> None:
        """Call after playing a `lead_in`. `allowed` is the time the point should fit into."""
        if played.undisturbed and played.impedance:
            self._overheads.append(played.impedance[0].time - self._expected)
        if len(self._overheads) > 2 and self.point_time > allowed and not self._warned:
            self._warned = True
            self._bench.warn(f"an impedance point takes {self.point_time:.1f} s, so rests overrun")


def rest(step: Rest, bench: Bench, state: Mapping[str, float]) -> None:
    rested = state.get("rested", 0.0)
    start = bench.now() - rested
    pacer = Pacer(bench, bench.cell.point(step.frequency_Hz, step.amplitude_App))
    period = step.eis_every_s or CHAIN_SECONDS
    while rested < step.duration_s - 0.2:
        bench.checkpoint({"rested": rested}, rested / step.duration_s)
        target = (math.floor(rested / period + 1e-9) + 1) * period
        if step.eis_every_s and target <= step.duration_s:
            pacer.observe(bench.play(pacer.lead_in(start + target)), period)
        else:
            rest_until(bench, start + min(target, step.duration_s))
        rested = max(target, bench.now() - start)


def frequencies(step: Eis, default: float) -> list[float]:
    if step.from_Hz and step.to_Hz:
        ratio = step.to_Hz / step.from_Hz
        count = max(round(abs(math.log10(ratio)) * step.points_per_decade), 1)
        return [step.from_Hz * ratio ** (index / count) for index in range(count + 1)]
    return step.frequencies_Hz or [step.frequency_Hz or default]


def eis(step: Eis, bench: Bench, state: Mapping[str, float]) -> None:
    """One chain for each point, so that a dead PC leaves no long spectrum running."""
    wanted = frequencies(step, bench.cell.frequency) * step.repeats
    for index in range(int(state.get("point", 0)), len(wanted)):
        bench.checkpoint({"point": index}, index / len(wanted), f"{wanted[index]:.4g} Hz")
        measure(bench, bench.cell.point(wanted[index], step.amplitude_App))
