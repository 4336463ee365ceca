"""What a reader must know before trusting a recorded run's estimate."""

from collections.abc import Iterator

import numpy as np

from labrig.analysis.summary import settled_since
from labrig.errors import InputError
from labrig.recording.schema import Source, slices
from labrig.settings.cell import Cell, parse_cell
from labrig.viewing.wording import duration


def cell_of(source: Source) -> Cell | None:
    """None for an imported run, and for a cell file that today's checks would refuse."""
    try:
        return parse_cell(source.header().setup["cell"], "the run's cell")
    except (KeyError, InputError):
        return None


def notices(source: Source) -> list[str]:
    return [*_contradiction(source), *_recalibration(source), *_extrapolation(source)]


def _contradiction(source: Source) -> Iterator[str]:
    if seconds := source.count("doubt"):
        worst = max(abs(rows[:, 1]).max() for rows in slices(source, "doubt"))
        first = source.rows("doubt", 0, 1)[0, 0]
        yield (
            f"A thermocouple contradicts the estimate, by up to {worst:.1f} K: for "
            f"{duration(seconds)} in all, first at {duration(first)}. The band is widened there."
        )


def _recalibration(source: Source) -> Iterator[str]:
    if source.count("zero") and (cell := cell_of(source)) and cell.calibration:
        for time, temperature, shift in reversed(source.rows("zero")[:, :3].tolist()):
            if warning := cell.calibration.stale(shift, temperature):
                yield f"At {duration(time)}: {warning}"
                return


def _extrapolation(source: Source) -> Iterator[str]:
    since = settled_since(source)
    seconds = sum(
        int(np.count_nonzero((rows[:, 0] >= since) & (rows[:, 6] == 0)))
        for rows in slices(source, "estimate")
    )
    if seconds:
        yield f"For {duration(seconds)} the estimate is outside the calibrated range."
