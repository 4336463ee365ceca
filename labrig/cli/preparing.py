"""`init` and `plan`."""

import shutil
from argparse import Namespace
from pathlib import Path
from typing import Any

from labrig import settings
from labrig.cli.output import say, say_json, say_table, warn
from labrig.settings.cell import load_cell
from labrig.settings.protocol import load_experiment, plan_all, refuse_problems
from labrig.viewing.wording import duration
from protocols.plan import Planned


def init(arguments: Namespace) -> None:
    arguments.folder.mkdir(parents=True, exist_ok=True)
    for template in sorted(Path(settings.__file__).with_name("starter").glob("*.toml")):
        path = arguments.folder / template.name
        if path.exists():
            say(f"kept   {path}")
        else:
            say(f"wrote  {shutil.copyfile(template, path)}")


def _figures(items: list[Planned]) -> dict[str, Any]:
    return {
        "duration_s": sum(item.duration for item in items),
        "peak_current_A": max(item.peak_current for item in items),
        "soc_min": min(item.soc_low for item in items),
        "soc_max": max(item.soc_high for item in items),
        "problems": [problem for item in items for problem in item.problems],
    }


def _cells(figures: dict[str, Any]) -> tuple[str, ...]:
    socs = f"{figures['soc_min']:.0%} to {figures['soc_max']:.0%}"
    return duration(figures["duration_s"]), f"{figures['peak_current_A']:.3g} A", socs


def plan(arguments: Namespace) -> None:
    cell = load_cell(arguments.cell)
    experiments = [load_experiment(path, cell, warn) for path in arguments.protocols]
    plans = list(zip(experiments, plan_all(experiments, cell, arguments.soc, warn), strict=True))
    protocols: list[dict[str, Any]] = [
        {
            "name": experiment.name,
            **_figures(items),
            "steps": [
                {"type": item.step.type, "summary": item.summary, **_figures([item])}
                for item in items
            ],
        }
        for experiment, items in plans
    ]
    if arguments.json:
        say_json(
            {**_figures([item for _, items in plans for item in items]), "protocols": protocols}
        )
    else:
        for protocol in protocols:
            say(protocol["name"])
            steps = [
                (n, f"{s['type']} {s['summary']}", *_cells(s))
                for n, s in enumerate(protocol["steps"], 1)
            ]
            header = ("", "Step", "Duration", "Peak current", "State of charge")
            say_table([header, *steps, ("", "total", *_cells(protocol))])
        say("Times to reach equilibrium or a voltage are rough.")
    for experiment, items in plans:
        refuse_problems(experiment.source, items)
