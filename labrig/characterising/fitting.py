"""The fits of a characterisation. Each builds on the cell that the one before it leaves."""

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from statistics import median
from typing import Protocol

from labrig.analysis.figures import Figure
from labrig.analysis.impedance_fit import calibrate
from labrig.analysis.ocv_fit import MeasuredOcv, measure_ocv
from labrig.analysis.thermal_fit import identify
from labrig.errors import InputError
from labrig.recording.access import reading
from labrig.recording.schema import Source
from labrig.settings.cell import Cell


class Fit(Protocol):
    @property
    def cell(self) -> Cell: ...

    @property
    def summary(self) -> Sequence[str]: ...

    @property
    def figures(self) -> Sequence[Figure]: ...


@dataclass
class Fits:
    """`cell` starts as the data sheet, and gains a table with each fit."""

    cell: Cell
    done: dict[str, Fit] = field(default_factory=dict)
    """By the name of the table."""
    warnings: list[str] = field(default_factory=list)

    def electrical(self, *runs: Path) -> MeasuredOcv:
        with self._fitting("ocv", runs) as sources:
            fit = measure_ocv(sources, self.cell, self.warnings.append)
        self._take("electrical", fit)
        return fit

    def impedance(self, sweep: Path, amplitude: float) -> None:
        with self._fitting("calibrate", [sweep]) as sources:
            self._take("impedance", calibrate(sources, self.cell, self.warnings.append))
        self.cell = self.cell.updated("impedance", {"amplitude_App": amplitude})

    def thermal(self, heating: Path) -> None:
        with self._fitting("identify", [heating]) as sources:
            self._take("thermal", identify(sources, self.cell, self.warnings.append))

    def _take(self, table: str, fit: Fit) -> None:
        self.cell, self.done[table] = fit.cell, fit

    @contextlib.contextmanager
    def _fitting(self, command: str, runs: Sequence[Path]) -> Iterator[list[Source]]:
        with contextlib.ExitStack() as stack:
            try:
                yield [stack.enter_context(reading(run, self.warnings.append)) for run in runs]
            except InputError as error:
                names = " and ".join(run.name for run in runs)
                remedy = f"The runs are kept, and `labrig {command}` makes this fit alone."
                raise InputError(
                    f"{names} cannot be fitted: {error}", f"{error.remedy} {remedy}".strip()
                ) from None


def steady_resistance(measured: MeasuredOcv) -> float | None:
    """Ohms, in the upper half of the charge, where the heating run works."""
    found = [rest.resistance for rest in measured.fit.rests if 0.4 < rest.soc < 0.95]
    return median(positive) if (positive := [ohms for ohms in found if ohms > 0]) else None
