"""Looks at the connected cell before any direct current flows, and before any file is made."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

from drivers import (
    Clock,
    ElectricalSample,
    ImpedanceSample,
    InstrumentError,
    OpenCircuit,
    Potentiostat,
    Segment,
)
from labrig.running.links import insist
from labrig.safety import identity
from labrig.settings.cell import Cell

_OVERRUN = 15.0
"""Seconds by which a short chain may be late."""
_RELAXING_FOR = 5.0
_RELAXING_BY = 0.002
"""Volts. A cell that moves by more in that many seconds is not yet at rest."""
_LONGEST_RELAXATION = 300.0
_IMPEDANCE_TRIES = 2
"""One wild point is no reason to refuse."""


@dataclass
class FirstLook:
    """`patience` is for how many seconds a failing potentiostat is tried again."""

    potentiostat: Potentiostat
    cell: Cell
    clock: Clock
    patience: float
    rows: list[ElectricalSample] = field(default_factory=list)
    """They begin the first run's file. The impedance points are not the run's."""
    voltage: float = math.nan

    def voltage_mismatch(self, soc: float | None, left_at: float | None) -> str:
        """Why this cannot be the cell of the file; empty if it can.

        A cell that has only just come to rest is given time, for as long as its voltage moves.
        """
        deadline, rest = self.clock.now() + _LONGEST_RELAXATION, 1.0
        while True:
            before = self.voltage
            self._play([OpenCircuit(rest)])
            self.voltage, rest = self.rows[-1].voltage, _RELAXING_FOR
            cause = identity.voltage_mismatch(self.cell, self.voltage, soc, left_at)
            still = abs(self.voltage - before) < _RELAXING_BY
            if not cause or still or self.clock.now() > deadline:
                return cause

    def impedance_mismatch(self, soc: float | None, temperature: float) -> str:
        """The same, by one small sine. Only for a cell whose voltage has passed."""
        chain = [self.cell.ratings.point()]
        for _ in range(_IMPEDANCE_TRIES):
            points = [point for point in self._play(chain) if math.isfinite(point.real)]
            if not points:
                cause = "the potentiostat measures no impedance; check the cell's leads"
            elif not (
                cause := identity.impedance_mismatch(self.cell, points[-1], temperature, soc)
            ):
                break
        return cause

    def _play(self, chain: Sequence[Segment]) -> list[ImpedanceSample]:
        points: list[ImpedanceSample] = []
        tried = False

        def attempt() -> None:
            nonlocal tried
            if tried:
                self.potentiostat.stop()
            tried = True
            self._follow(chain, points)

        if error := insist(attempt, self.potentiostat, self.clock, self.patience):
            raise InstrumentError(f"potentiostat: {error}")
        return points

    def _follow(self, chain: Sequence[Segment], points: list[ImpedanceSample]) -> None:
        self.potentiostat.start(chain)
        deadline = self.clock.now() + _OVERRUN + self.clock.slack
        while self.clock.now() < deadline:
            self.clock.sleep(0.2)
            progress = self.potentiostat.poll()
            for sample in progress.samples:
                if isinstance(sample, ImpedanceSample):
                    points.append(sample)
                elif math.isfinite(sample.voltage):
                    self.rows.append(sample)
            if not progress.running and self.rows:
                return
        raise InstrumentError("the potentiostat gives no voltage")
