"""`identify` and `calibrate`."""

import contextlib
import math
from argparse import Namespace
from typing import Any

from estimators.calibrate import Calibration
from labrig.analysis.impedance_fit import describe, fit_impedance, impedance_table
from labrig.analysis.thermal_fit import fit_thermal, records, thermal_table
from labrig.cli.output import say, say_json, say_table, warn
from labrig.recording.access import reading
from labrig.settings.cell import load_cell, save_cell

_KEYS = {
    "conductivity": "conductivity_W_mK",
    "specific_heat": "specific_heat_J_kgK",
    "convection": "convection_W_m2K",
}


def identify(arguments: Namespace) -> None:
    cell, stretches = load_cell(arguments.cell), []
    for run in arguments.run:
        with reading(run, warn) as source:
            stretches += records(source, cell.model.heat, arguments.ambient, arguments.soc, warn)
    fit = fit_thermal(stretches, cell)
    table = thermal_table(fit, cell)
    save_cell(cell, "thermal", table, arguments.out)
    for warning in fit.warnings:
        warn(warning)
    intervals = {key: fit.intervals.get(name) for name, key in _KEYS.items()}
    errors = {"core": fit.core_rmse, "surface": fit.surface_rmse}
    if arguments.json:
        named = {f"{place}_rmse_K": error for place, error in errors.items()}
        say_json({**table, "intervals_95": intervals, **named, "warnings": fit.warnings})
        return
    rows = [
        (key, table[key], f"{ends[0]:.4g} to {ends[1]:.4g}" if ends else "not determined")
        for key, ends in intervals.items()
    ]
    say_table([("", "fitted", "95 % confidence interval"), *rows])
    say(
        "Residual: "
        + ", ".join(
            f"{place} {error:.3f} K" for place, error in errors.items() if not math.isnan(error)
        )
    )
    say(f"Wrote {arguments.out}")


def _figures(fit: Calibration) -> dict[str, Any]:
    return {
        "frequency_Hz": fit.model.frequency,
        "feature": fit.model.feature,
        "residual_K": fit.residual,
        "largest_residual_K": float(abs(fit.residuals).max()),
        "sensitivity_ohm_K": fit.sensitivity,
        "soc_effect_K": fit.soc_effect,
    }


def calibrate(arguments: Namespace) -> None:
    cell = load_cell(arguments.cell)
    with contextlib.ExitStack() as stack:
        sources = [stack.enter_context(reading(run, warn)) for run in arguments.run]
        fits = fit_impedance(
            sources, cell, warn, arguments.frequency, arguments.ambient, arguments.soc
        )
    best = fits[0]
    save_cell(cell, "impedance", impedance_table(best), arguments.out)
    if best.outliers:
        warn(f"{best.outliers} points lie far from the curve and are left out")
    ranking = [_figures(fit) for fit in fits]
    if arguments.json:
        say_json(
            {**impedance_table(best), **ranking[0], "points": len(best.value), "ranking": ranking}
        )
        return
    if len(fits) > 1:
        cells = [
            [
                value if isinstance(value, str) else f"{value:.4g}".replace("nan", "-")
                for value in row.values()
            ]
            for row in ranking
        ]
        say_table([list(ranking[0]), *cells])
    say(describe(best))
    say(f"Wrote {arguments.out}")
