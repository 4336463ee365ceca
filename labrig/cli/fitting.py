"""`identify` and `calibrate`."""

import contextlib
from argparse import Namespace
from collections.abc import Iterator
from typing import Any

from estimators.calibrate import Calibration
from labrig.analysis import impedance_fit, thermal_fit
from labrig.cli.output import say, say_json, say_table, warn
from labrig.recording.access import reading
from labrig.recording.schema import Source
from labrig.settings.cell import Cell, load_cell, write_cell
from labrig.settings.cell_thermal import KEYS

_RANKED = 8
"""Frequencies that the table shows. `--json` has them all."""


def identify(arguments: Namespace) -> None:
    with _inputs(arguments) as (sources, cell):
        found = thermal_fit.identify(
            sources, cell, warn, ambient=arguments.ambient, soc=arguments.soc
        )
    write_cell(found.cell, arguments.out)
    if not arguments.json:
        say("\n".join([*found.summary, f"Wrote {arguments.out}"]))
        return
    fit = found.fit
    errors = {"core": None, "surface": None, **fit.errors}
    say_json(
        {
            **_written(found.table),
            "intervals_95": {KEYS[name]: fit.intervals.get(name) for name in fit.parameters},
            **{f"{name}_rmse_K": error for name, error in errors.items()},
            "conductivity_from": fit.conductivity_from,
            "warnings": fit.warnings,
        }
    )


def calibrate(arguments: Namespace) -> None:
    given = {name: getattr(arguments, name) for name in ("frequency", "ambient", "soc")}
    with _inputs(arguments) as (sources, cell):
        found = impedance_fit.calibrate(sources, cell, warn, **given)
    write_cell(found.cell, arguments.out)
    ranking = [_figures(fit) for fit in found.fits]
    if arguments.json:
        points = len(found.fits[0].value)
        say_json({**_written(found.table), **ranking[0], "points": points, "ranking": ranking})
        return
    if len(ranking) > 1:
        shown = (
            "frequency_Hz",
            "feature",
            "expected_K",
            "left_out_K",
            "moved_leads_K",
            "soc_effect_K",
        )
        say_table([shown, *[[_text(row[key]) for key in shown] for row in ranking[:_RANKED]]])
    say("\n".join([*found.summary, f"Wrote {arguments.out}"]))


@contextlib.contextmanager
def _inputs(arguments: Namespace) -> Iterator[tuple[list[Source], Cell]]:
    cell = load_cell(arguments.cell)
    for warning in cell.warnings:
        warn(warning)
    with contextlib.ExitStack() as stack:
        yield [stack.enter_context(reading(run, warn)) for run in arguments.run], cell


def _written(table: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in table.items() if value is not None}


def _text(value: str | float) -> str:
    return value if isinstance(value, str) else f"{value:.4g}".replace("nan", "-")


def _figures(fit: Calibration) -> dict[str, Any]:
    return {
        "frequency_Hz": fit.model.frequency,
        "feature": fit.model.feature,
        "expected_K": fit.score,
        "left_out_K": fit.left_out,
        "moved_leads_K": fit.moved_leads,
        "residual_K": fit.residual,
        "largest_residual_K": float(abs(fit.residuals).max()),
        "sensitivity_ohm_K": fit.sensitivity,
        "soc_effect_K": fit.soc_effect,
    }
