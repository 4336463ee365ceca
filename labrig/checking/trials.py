"""Runs short chains outside any protocol."""

from collections.abc import Sequence
from dataclasses import dataclass

from drivers import (
    Clock,
    ElectricalSample,
    ImpedanceSample,
    InstrumentError,
    OpenCircuit,
    Potentiostat,
    Segment,
)
from labrig.running.links import wait_until_idle

BUG_REPORT = "Send a --trace log with a bug report."
_LONGEST_TRIAL_S = 60.0


@dataclass(frozen=True)
class Trial:
    rows: list[ElectricalSample]
    points: list[ImpedanceSample]
    completed: bool
    started: float
    latency: float
    """Seconds taken to load and start."""
    warnings: list[str]

    @property
    def charge(self) -> float:
        """In coulombs."""
        pairs = zip(self.rows, self.rows[1:], strict=False)
        return sum(row.current * (row.time - before.time) for before, row in pairs)


def try_chain(potentiostat: Potentiostat, chain: Sequence[Segment], clock: Clock) -> Trial:
    began = clock.now()
    try:
        potentiostat.start(chain)
        started = clock.now()
        polls = [potentiostat.poll()]
        while polls[-1].running:
            if clock.now() - began > _LONGEST_TRIAL_S + clock.slack:
                raise InstrumentError("a short chain does not end")
            clock.sleep(0.1)
            polls.append(potentiostat.poll())
    finally:
        potentiostat.stop()
    samples = [sample for progress in polls for sample in progress.samples]
    rows = [sample for sample in samples if isinstance(sample, ElectricalSample)]
    if not rows:
        raise InstrumentError("the channel runs but sends no data", BUG_REPORT)
    return Trial(
        rows=rows,
        points=[sample for sample in samples if isinstance(sample, ImpedanceSample)],
        completed=polls[-1].completed,
        started=started,
        latency=started - began,
        warnings=[warning for progress in polls for warning in progress.warnings],
    )


def rest(potentiostat: Potentiostat, clock: Clock) -> Trial:
    """A moment at open circuit, once the channel is free."""
    wait_until_idle(potentiostat, clock)
    return try_chain(potentiostat, [OpenCircuit(0.5)], clock)
