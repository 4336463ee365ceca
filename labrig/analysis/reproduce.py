"""The tables and figures of Richardson and Howey (2015), computed from their measurements."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from estimators import response
from estimators.paper_fit import fit_two_states, simulate
from estimators.record import Record, rms
from estimators.stream import Options
from estimators.thermal import radial_profile
from labrig import public_data
from labrig.analysis.accuracy import Array, deviations, numbers, summarise
from labrig.analysis.figures import Figure, Series
from labrig.analysis.records import records
from labrig.analysis.replay import replay
from labrig.recording.schema import Source
from labrig.settings.cell import Cell, load_cell
from labrig.settings.cell_impedance import Impedance
from labrig.settings.cell_thermal import Thermal

PUBLISHED_PARAMETERS = {
    "conductivity_W_mK": 0.404,
    "specific_heat_J_kgK": 1171.6,
    "convection_W_m2K": 39.3,
}
PUBLISHED_ERRORS = {
    "ekf": (2.04, 2.06, 1.79, 1.98),
    "kf": (2.49, 1.44, 2.90, 1.58),
    "dekf": (1.43, 1.24, 0.47, 0.42),
    "dkf": (0.36, 0.33, 0.16, 0.14),
}
ERROR_NAMES = ("core_0_3500_K", "surface_0_3500_K", "core_1200_3500_K", "surface_1200_3500_K")
_CYCLING = 3500.0
"""Seconds of each run that the paper scores."""
_AMBIENT = 8.0
"""°C, as the paper takes it."""
_NOT_IN_PAPER = "Not in the paper"
_FIGURES = {
    "run 1": "Fig. 5",
    "run 2": "Fig. 6",
    "ekf": "Fig. 8",
    "dekf": "Fig. 8",
    "kf": "Fig. 9",
    "dkf": "Fig. 9",
    "qa": _NOT_IN_PAPER,
}
"""The paper's figure for the model alone on each run, and for each filter."""


@dataclass(frozen=True)
class Reproduction:
    results: dict[str, Any]
    figures: list[Figure]


def paper_cell() -> Cell:
    cell = load_cell("a123-26650")
    impedance = Impedance(
        frequency_Hz=215,
        feature="minus_imag",
        offset_ohm=0.001,
        coefficients=[231.059894, 4.64480298, 0.315631231],
    )
    thermal = Thermal.model_validate({**PUBLISHED_PARAMETERS, "heat": "sampled"})
    return Cell("", cell.settings.model_copy(update={"thermal": thermal, "impedance": impedance}))


def reproduce() -> Reproduction:
    runs, cell = [public_data.oxford_run(1), public_data.oxford_run(2)], paper_cell()
    first, second = (_cycling(run, cell) for run in runs)
    fit = fit_two_states(
        replace(cell.model.thermal, conductivity=0.55, specific_heat=1050), 20.0, first
    )
    ours = (fit.model.conductivity, fit.model.specific_heat, fit.h)
    parameters = {
        name: {"ours": value, "published": published}
        for (name, published), value in zip(PUBLISHED_PARAMETERS.items(), ours, strict=True)
    }
    figures, open_loop = [_calibration_figure(cell), *_response_figures(cell)], {}
    for name, record in (("run 1", first), ("run 2", second)):
        core, surface = simulate(fit.model, fit.h, record)
        open_loop[name] = {
            "core_K": rms(core - record.readings["core"]),
            "surface_K": rms(surface - record.readings["surface"]),
        }
        title = f"{_FIGURES[name]}: the fitted model alone, {name}"
        figures.append(_against(title, record, record.time, core, surface))

    errors: dict[str, Any] = {}
    for method in (*PUBLISHED_ERRORS, "qa"):
        options = Options(method, 28.0, 78.6, _AMBIENT)
        errors[method], rows = _errors(runs[0], cell, options, PUBLISHED_ERRORS.get(method))
        figures.append(_against(f"{_FIGURES[method]}: {method} on run 1", first, *rows[:, :3].T))
        if method in ("dekf", "dkf"):
            h = [
                Series("estimate", rows[:, 0], rows[:, 5]),
                Series("fitted", [0, _CYCLING], [39.3] * 2),
            ]
            title = f"{_FIGURES[method]}: the convection coefficient of {method}"
            figures.append(Figure(title, "Time / s", "h / W m⁻² K⁻¹", h))
        if method == "dekf":
            figures.append(_profile_figure(rows))
    errors["joint, run 2"], rows = _errors(
        runs[1], load_cell("a123-26650"), Options("joint", 25.0, 88.0), None
    )
    title = f"{_NOT_IN_PAPER}: joint on run 2, fitted on run 1 only"
    figures.append(_against(title, second, *rows[:, :3].T))
    return Reproduction(
        {"parameters": parameters, "open_loop": open_loop, "errors": errors}, figures
    )


def _cycling(run: Source, cell: Cell) -> Record:
    record = records(run, cell, _AMBIENT, None, lambda _: None)[0]
    return record[: int(np.searchsorted(record.time, _CYCLING, side="right"))]


def _errors(
    run: Source, cell: Cell, options: Options, published: tuple[float, ...] | None
) -> tuple[Any, Array]:
    rows = np.array([numbers(e) for e in replay(run, cell, options, None, lambda _: None)])
    rows = rows[rows[:, 0] <= _CYCLING]
    windows = [summarise(deviations(rows, run.rows("temperature")), start) for start in (0, 1200)]
    ours = [window[f"{place}_rmse_K"] for window in windows for place in ("core", "surface")]
    return {
        name: {"ours": ours[index], "published": published and published[index]}
        for index, name in enumerate(ERROR_NAMES)
    }, rows


def _against(title: str, record: Record, time: Array, core: Array, surface: Array) -> Figure:
    series = [
        Series("core", time, core),
        Series("surface", time, surface),
        Series("core thermocouple", record.time, record.readings["core"], "dots"),
        Series("surface thermocouple", record.time, record.readings["surface"], "dots"),
    ]
    return Figure(title, "Time / s", "Temperature / °C", series)


def _calibration_figure(cell: Cell) -> Figure:
    assert cell.calibration
    temperature = np.linspace(0, 50, 51)
    values = [1e3 * cell.calibration.predict(t)[0] for t in temperature]
    series = [Series("published", temperature, values)]
    return Figure(
        "Fig. 1: the calibration at 215 Hz, as impedance", "Temperature / °C", "−Im Z / mΩ", series
    )


def _profile_figure(rows: Array) -> Figure:
    fraction = np.linspace(0, 1, 30)
    series = [
        Series(
            f"{time:.0f} s",
            12.9 * fraction,
            [radial_profile(core, mean, surface, f) for f in fraction],
        )
        for time, core, surface, mean in rows[600::900, :4]
    ]
    title = f"{_NOT_IN_PAPER}: the radial profile of dekf"
    return Figure(title, "Radius / mm", "Temperature / °C", series)


def _response_figures(cell: Cell) -> list[Figure]:
    frequency = np.geomspace(1e-5, 1e-1, 120)
    models = {
        "analytical": response.analytical,
        "two-state": response.two_state,
        "quadratic": response.quadratic,
    }
    gains = {
        name: model(cell.model.thermal, cell.model.h, frequency) for name, model in models.items()
    }
    return [
        Figure(
            f"Fig. 3: response of the {output} to {cause}",
            "Frequency / Hz",
            "Gain / dB",
            [
                Series(name, frequency, 20 * np.log10(abs(gain[:, i, j])))
                for name, gain in gains.items()
            ],
            log_x=True,
        )
        for i, output in enumerate(("core", "surface"))
        for j, cause in enumerate(("heat per volume", "ambient"))
    ]
