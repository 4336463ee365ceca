"""The one report of a characterisation."""

from pathlib import Path

import numpy as np

from estimators.estimate import BAND
from labrig.analysis.figures import Figure, Series
from labrig.characterising.fitting import Fits
from labrig.characterising.verdict import Comparison, Verdict
from labrig.settings.cell import Cell
from labrig.viewing.figures import Section, write_document

_TITLES = {
    "electrical": "Capacity and open-circuit voltage",
    "impedance": "Impedance against temperature",
    "thermal": "Thermal model",
}
_MOST_POINTS = 2000
_TIME, _TEMPERATURE = "Time / min", "Temperature / °C"


def write_report(out: Path, fits: Fits, verdict: Verdict) -> None:
    cell = fits.cell
    sections = [
        _check(verdict),
        _limits(verdict, cell),
        *[
            Section(_TITLES[table], rows=[[line] for line in fit.summary], figures=fit.figures)
            for table, fit in fits.done.items()
        ],
        Section("The cell file", listings={"cell.toml": cell.text}),
    ]
    write_document(
        out,
        f"Characterisation of {cell.settings.name or 'a cell'}",
        sections,
        banner=("warning" if verdict.shortcomings else "completed", verdict.headline),
        warnings=list(dict.fromkeys(fits.warnings)),
    )


def _check(verdict: Verdict) -> Section:
    drilled = any(one.place == "core" for one in verdict.comparisons)
    text = (
        "The last run was not fitted, and its estimate came from impedance, current and the air "
        f"alone. The hottest point lay up to {verdict.gradient:.1f} K above the surface. "
    )
    if not drilled:
        text += "No thermocouple is inside the cell, so only the band speaks for the core."
    rows = [
        [one.place, f"{one.rmse:.2f} K", f"{np.abs(one.errors).max():.2f} K", f"{one.inside:.0%}"]
        for one in verdict.comparisons
    ]
    return Section(
        "How good it is",
        text.strip(),
        header=("Thermocouple", "RMS error", "Largest error", "Inside the 95 % band"),
        rows=rows,
        figures=[_hottest(verdict), *[_beside(one, verdict) for one in verdict.comparisons]],
    )


def _limits(verdict: Verdict, cell: Cell) -> Section:
    assert cell.calibration
    coldest, hottest = cell.calibration.span
    return Section(
        "What limits it",
        f"The calibration covers {coldest:.0f} to {hottest:.0f} °C, and the band widens beyond. "
        "Every temperature is on the scale of the surface thermocouple, whose own error is not in "
        "the band. The cooling is that of this mounting: after moving the cell, run "
        "inputs/heating.toml and `labrig identify` again.",
        header=("Source of error", "Up to", "What helps"),
        rows=[[limit.name, f"±{limit.kelvin:.2f} K", limit.remedy] for limit in verdict.limits],
    )


def _thinned(verdict: Verdict) -> slice:
    return slice(None, None, len(verdict.time) // _MOST_POINTS + 1)


def _hottest(verdict: Verdict) -> Figure:
    some = _thinned(verdict)
    minutes, value, band = verdict.time[some] / 60, verdict.hottest[some], verdict.band[some]
    series = [
        Series("95 % band", minutes, value + band, low=value - band, colour=0),
        Series("Estimated", minutes, value, colour=0),
    ]
    return Figure("Hottest point", _TIME, _TEMPERATURE, series)


def _beside(one: Comparison, verdict: Verdict) -> Figure:
    some = _thinned(verdict)
    minutes, value, band = verdict.time[some] / 60, one.estimated[some], BAND * one.std[some]
    series = [
        Series("95 % band", minutes, value + band, low=value - band, colour=0),
        Series("Estimated", minutes, value, colour=0),
        Series("Thermocouple", minutes, one.measured[some], "dots", colour=1),
    ]
    return Figure(one.place.capitalize(), _TIME, _TEMPERATURE, series)
