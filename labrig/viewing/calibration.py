"""Impedance against temperature: a sweep with its fit, and a run against its cell's calibration."""

import numpy as np

from estimators.impedance import FREQUENCY_TOLERANCE, ImpedanceModel
from labrig.analysis.accuracy import Array, at_times
from labrig.analysis.figures import Figure, Series
from labrig.analysis.impedance_fit import describe, ranked, sweep_points
from labrig.errors import InputError
from labrig.recording.schema import Rows, Source
from labrig.settings.cell import Cell
from labrig.viewing.figures import Section

_MOST_POINTS = 2000
_TEMPERATURE = "Temperature / °C"


def _label(model: ImpedanceModel) -> str:
    return f"{'Re Z' if model.feature == 'real' else '−Im Z'} / mΩ"


def curve_figures(
    model: ImpedanceModel, temperature: Array, value: Array, residuals: Array
) -> list[Figure]:
    grid = np.linspace(temperature.min() - 1, temperature.max() + 1, 60)
    some = slice(None, None, len(value) // _MOST_POINTS + 1)
    curve = Series("calibration", grid, [1e3 * model.predict(t)[0] for t in grid])
    points = Series("measured", temperature[some], 1e3 * value[some], "markers")
    misses = Series("residual", temperature[some], residuals[some], "markers")
    return [
        Figure(
            f"Impedance at {model.frequency:g} Hz", _TEMPERATURE, _label(model), [curve, points]
        ),
        Figure("Residuals", _TEMPERATURE, "Residual / K", [misses]),
    ]


def sweep_section(source: Source) -> Section:
    """With the feature and frequency that `calibrate` would choose."""
    rows = source.rows("sweep")
    try:
        fit = ranked(sweep_points(rows))[0]
    except InputError as error:
        figures = _unfitted_figures(rows, source.progress().get("frequency_Hz"))
        return Section("Calibration", f"There is {error}.", figures=figures)
    figures = curve_figures(fit.model, fit.temperature, fit.value, fit.residuals)
    text = f"{describe(fit)}. `labrig calibrate` writes it to a cell file."
    return Section("Calibration", text, figures=figures)


def _unfitted_figures(rows: Rows, wanted: float | None) -> list[Figure]:
    """Until there are enough points to choose a feature, both are shown."""
    _, _, temperature, _, frequency, real, imag, settled = rows.T
    shown = frequency[np.argmin(abs(np.log(frequency / (wanted or frequency[0]))))]
    near = abs(frequency / shown - 1) <= FREQUENCY_TOLERANCE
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
    model = cell.calibration
    points = [(row[0], model.select(*row[1:4])) for row in source.rows("impedance").tolist()]
    time, value = np.array([point for point in points if point[1] is not None]).reshape(-1, 2).T
    mean = at_times(time, estimates[:, 0], estimates[:, 3])
    mean, value = mean[np.isfinite(mean)], value[np.isfinite(mean)]
    residuals = np.array([model.temperature(v) for v in value]) - mean
    thermal = cell.settings.thermal.model_dump(exclude_none=True)
    return Section(
        "Cell models",
        "The cell file's thermal fit, and this run's impedance against the estimated mean.",
        rows=[(key, str(v)) for key, v in thermal.items() if isinstance(v, str | float | int)],
        figures=curve_figures(model, mean, value, residuals) if len(mean) else [],
    )
