"""`characterise`."""

import sys
from argparse import Namespace
from collections.abc import Mapping, Sequence
from contextlib import redirect_stdout
from typing import Any

import tomlkit

from labrig.characterising.conditions import climate, heating_currents, require_full_range
from labrig.characterising.folder import Folder
from labrig.characterising.recipes import Recipes
from labrig.characterising.stages import Stages
from labrig.cli.ordering import load_cells
from labrig.cli.output import say, say_json, say_table, warn
from labrig.cli.running import conduct
from labrig.errors import InputError
from labrig.settings.cell import Cell, parse_cell
from labrig.settings.protocol import Experiment, plan_all, refuse_problems
from labrig.settings.rig import Rig
from labrig.viewing.wording import duration


def characterise(arguments: Namespace) -> int:
    if arguments.method or arguments.use_surface:
        raise InputError("characterise checks the default estimator, so it takes no other")
    if arguments.resume and (arguments.temperatures or arguments.amplitude or arguments.plan):
        raise InputError("--resume goes on as it was planned at first")
    if arguments.plan:
        _show_plan(load_cells(arguments), arguments)
        return 0

    def prepare(cells: Mapping[str, Cell]) -> dict[str, tuple[Cell, Sequence[Experiment]]]:
        for name in cells:
            Folder(arguments.out / name).require_unused()
        with redirect_stdout(sys.stderr if arguments.json else sys.stdout):
            planned = _show_plan(cells, arguments)
        prepared: dict[str, tuple[Cell, Sequence[Experiment]]] = {}
        for name, recipes in planned.items():
            folder, sheet = Folder(arguments.out / name), _uncalibrated(cells[name])
            prepared[name] = sheet, [recipes.capacity(), recipes.sweep()]
            folder.begin(sheet, recipes)
            for experiment in prepared[name][1]:
                folder.keep(experiment)
        return prepared

    return conduct(arguments, prepare, Stages(), _check_rig)


def _uncalibrated(cell: Cell) -> Cell:
    """An old calibration is what is being replaced, so it must not judge the cell meanwhile."""
    document = tomlkit.parse(cell.text)
    document.pop("impedance", None)
    return parse_cell(tomlkit.dumps(document), "the cell file")


def _show_plan(cells: Mapping[str, Cell], arguments: Namespace) -> dict[str, Recipes]:
    """Of all four runs. The last two are sized again once the resistance has been measured."""
    for cell in cells.values():
        require_full_range(cell)
        for doubt in cell.warnings:
            warn(doubt)
    air = climate(list(cells.values()), arguments.temperatures)
    planned, runs = {}, []
    for name, cell in cells.items():
        amplitude = arguments.amplitude or cell.ratings.point().amplitude_pp
        recipes = planned[name] = Recipes(cell.ratings, air, amplitude)
        currents = heating_currents(cell, None)
        experiments = [recipes.capacity(), recipes.sweep()]
        experiments += [recipes.heating(currents), recipes.check(currents)]
        plans = plan_all(experiments, cell, None, lambda _: None)
        for experiment, items in zip(experiments, plans, strict=True):
            refuse_problems(experiment.name, items)
            setpoints = [setpoint for item in items for setpoint in item.setpoints]
            runs.append(
                {
                    "channel": name,
                    "name": experiment.name,
                    "duration_s": sum(item.duration for item in items),
                    "peak_current_A": max(item.peak_current for item in items),
                    "temperatures_degC": sorted({min(setpoints), max(setpoints)}),
                }
            )
    if arguments.plan and arguments.json:
        say_json(runs)
    else:
        _say_plan(runs)
    return planned


def _say_plan(runs: Sequence[Mapping[str, Any]]) -> None:
    rows = [
        (
            f"{run['channel']} {run['name']}".strip(),
            duration(run["duration_s"]),
            f"{run['peak_current_A']:.3g} A",
            " to ".join(f"{setpoint:g}" for setpoint in run["temperatures_degC"]) + " °C",
        )
        for run in runs
    ]
    say_table([("Run", "Duration", "Peak current", "Chamber"), *rows])
    names = {run["name"] for run in runs}
    total = sum(max(run["duration_s"] for run in runs if run["name"] == name) for name in names)
    say(
        f"About {total / 3600:.0f} h in all. The currents of the last two runs are set after the "
        "first, within the cell's limits."
    )


def _check_rig(rig: Rig) -> None:
    settings = rig.settings
    if settings.chamber is None:
        raise InputError(
            f"characterise needs a chamber, and {rig.source} has none",
            "`labrig ocv`, `calibrate` and `identify` make its fits from runs of your own.",
        )
    # Another maker's driver names its inputs in its own way, so only ours can be asked here.
    ours = (settings.logger or {}).get("driver") in (None, "keysight", "pico-tc08")
    if ours and "surface" not in (settings.logger or {}):
        raise InputError(
            f"characterise needs a thermocouple on the cell's surface, and {rig.source} has none",
            "Tape one to the middle of the cell's side, and give its input as `surface`.",
        )
