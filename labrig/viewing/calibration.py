"""Impedance against temperature: a sweep with its fit, and a run against its cell's calibration."""

import numpy as np

from estimators.impedance import same_frequency
from labrig.analysis.accuracy import at_times
from labrig.analysis.figures import Figure, Series
from labrig.errors import InputError
from labrig.recording.schema import Rows, Source
from labrig.settings.cell import Cell
from labrig.viewing.figures import Section
from labrig.viewing.notices import cell_of

_MOST_POINTS = 2000
_TEMPERATURE = "Temperature / °C"


def sweep_section(source: Source) -> Section:
    """With the feature and frequency that `calibrate` would choose."""
    from labrig.analysis.impedance_fit import calibrate  # It loads SciPy, which few reports need.

    warnings: list[str] = []
    text = ""
    if cell := cell_of(source):
        try:
            found = calibrate([source], cell, warnings.append)
        except InputError as error:
            text = f"So far there is {error}."
        else:
            lines = [*found.summary, *warnings, "`labrig calibrate` writes it to a cell file."]
            return Section("Calibration", "\n".join(lines), figures=found.figures)
    figures = _unfitted_figures(source.rows("sweep"), source.progress().get("frequency_Hz"))
    return Section("Calibration", text, figures=figures)


def _unfitted_figures(rows: Rows, wanted: float | None) -> list[Figure]:
    """Until there are enough points to choose a feature, both are shown."""
    _, _, temperature, _, frequency, real, imag, settled = rows.T
    shown = frequency[np.argmin(abs(np.log(frequency / (wanted or frequency[0]))))]
    near = np.array([same_frequency(each, shown) for each in frequency])
    good, bad = near & (settled > 0), near & (settled == 0)
    return [
        Figure(
            f"{name} at {shown:g} Hz, not yet fitted",
            _TEMPERATURE,
            f"{name} / mΩ",
            [
                Series("measured", temperature[good], 1e3 * value[good], "markers"),
                Series("never settled", temperature[bad], 1e3 * value[bad], "crosses"),
            ],
        )
        for name, value in (("−Im Z", -imag), ("Re Z", real))
    ]


def cell_models_section(source: Source, cell: Cell, estimates: Rows) -> Section | None:
    """`estimates` are the settled rows of that stream."""
    if not (cell.calibration and cell.settings.thermal):
        return None
    thermal = cell.settings.thermal.model_dump(exclude_none=True)
    text = (
        "The cell file's thermal fit, and this run's impedance against the estimated mean. "
        "The calibration is drawn as it is in the file, before any zeroing."
    )
    rows = [(key, str(v)) for key, v in thermal.items() if isinstance(v, str | float | int)]
    return Section("Cell models", text, rows=rows, figures=_run_figures(source, cell, estimates))


def _run_figures(source: Source, cell: Cell, estimates: Rows) -> list[Figure]:
    if not (model := cell.calibration):
        return []
    points = [(row[0], model.select(*row[1:4])) for row in source.rows("impedance").tolist()]
    time, value = np.array([point for point in points if point[1] is not None]).reshape(-1, 2).T
    mean = at_times(time, estimates[:, 0], estimates[:, 3])
    if not len(known := np.flatnonzero(np.isfinite(mean))):
        return []
    some = known[:: len(known) // _MOST_POINTS + 1]
    mean, value, counted = mean[some], value[some], source.rows("soc")
    socs = at_times(time[some], counted[:, 0], counted[:, 1], np.inf)
    read = [model.read(v, None if np.isnan(s) else s) for v, s in zip(value, socs, strict=True)]
    usual = None if np.isnan(socs).any() else float(np.median(socs))
    grid = np.linspace(mean.min() - 1, mean.max() + 1, 60)
    curve = Series("calibration", grid, [1e3 * model.expected(t, usual) for t in grid])
    measured = Series("measured", mean, 1e3 * value, "markers")
    title, misses = f"Impedance at {model.frequency:g} Hz", np.array(read) - mean
    return [
        Figure(title, _TEMPERATURE, f"{model.label} / mΩ", [curve, measured]),
        Figure("Residuals", _TEMPERATURE, "Residual / K", [Series("all", mean, misses, "markers")]),
    ]
