"""Simulated cells from a data sheet, through `characterise`, to live estimates against the truth.

No cell has a core thermocouple. Each trial is a plain step that starts from rest in the room's air.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.accuracy import TIME, command, score
from benchmarks.harness import FAST, group, write_protocol
from labrig.settings.cell import BUILT_IN


@dataclass(frozen=True)
class Subject:
    sheet: str
    """The built-in cell file whose unfitted part is the data sheet."""
    discharge_A: float
    charge_A: float
    empty_V: float
    mounting: tuple[str, ...] = ()
    thermocouples: str = "surface"


SUBJECTS = {
    "lg-m50": Subject("lg-m50", 7.2, 3.3, 2.5),
    "a123-26650": Subject("a123-26650", 9.2, 6.9, 2.2),
    "lfp-32113": Subject("lfp-32113", 22, 13.5, 2.2),
    "cold-plate": Subject("lg-m50", 7.2, 3.3, 2.5, ("--set=mounting=cold-plate",), "ends"),
    "nmc-pouch": Subject("nmc-pouch", 60, 30, 2.8, (), "ends"),
}
_EQUILIBRIUM = "equilibrate, temperature_degC = 25"


def characterised(folder: Path, name: str) -> dict[str, Any]:
    subject, sheet = SUBJECTS[name], folder / "sheet.toml"
    text = (BUILT_IN / f"{subject.sheet}.toml").read_text("utf-8")
    sheet.write_text(text.partition("[thermal]")[0], "utf-8")
    rig = (*FAST, *subject.mounting, f"--set=thermocouples={subject.thermocouples}")
    command("characterise", "--cell", sheet, *rig, "--out", folder / "characterised")
    results = trials(folder, folder / "characterised" / "cell.toml", subject)
    return results | {"faults reported": _faults(folder)}


def _faults(folder: Path) -> list[str]:
    """Of every run in the folder. Only ageing and moved leads give cause for any."""
    return [
        f"{run.relative_to(folder)}: {event.message}"
        for run in sorted(folder.rglob("*.h5"))
        for event in pd.DataFrame(group(run, "events")).itertuples()
        if event.level == "fault"
    ]


def trials(folder: Path, cell: Path, subject: Subject) -> dict[str, Any]:
    loads = _loads(subject)
    sensors = {
        "no thermocouple": ["--set=thermocouples=none"],
        "--use-surface": [f"--set=thermocouples={subject.thermocouples}", "--use-surface"],
    }
    results = {
        f"{load}, {name}": trial(folder, cell, [step], soc, *subject.mounting, *options)
        for load, (soc, step) in loads.items()
        for name, options in sensors.items()
    }
    soc, discharge = loads["discharge"]
    for change in ("ageing=1.5", "leads=moved"):
        options = (*subject.mounting, "--set=thermocouples=none", f"--set={change}")
        results[f"discharge, {change}"] = trial(
            folder, cell, [_EQUILIBRIUM, discharge], soc, *options
        )
    return results


def trial(
    folder: Path, cell: Path, steps: Sequence[str], soc: float, *options: str
) -> dict[str, float]:
    """Over the last step. The run is not told `soc`, unless its voltage is too flat to show it."""
    place = folder / f"trial-{len(list(folder.glob('trial-*')))}"
    place.mkdir()
    protocol, run, truth = write_protocol(place / "p.toml", *steps), place / "r.h5", place / "t.csv"
    start = (
        f"--soc={soc}"
        if "charge_voltage_V = 3.6" in cell.read_text("utf-8")
        else f"--set=soc={soc}"
    )
    files = ("--cell", cell, "--out", run, "--truth", truth, "--set=truth=full")
    command("run", protocol, *FAST, start, *files, *options)
    estimates, field, true = group(run, "estimate"), group(run, "field"), pd.read_csv(truth)
    columns = {
        TIME: estimates["time"],
        **_labelled("Core", estimates["core"], estimates["core_std"]),
    }
    if len(field["time"]):
        columns |= _labelled("Hottest", field["hottest"], field["hottest_std"])
    figures = score(pd.DataFrame(columns), true, group(run, "steps")["start"][-1])
    return figures | {"core_rise_K": float(np.ptp(true["Core Temperature / degC"]))}


def _loads(subject: Subject) -> dict[str, tuple[float, str]]:
    """Each with the state of charge that it starts from."""
    out, into = subject.discharge_A, subject.charge_A
    cycle = f'profile = "synthetic-ev", current_range_A = [{-out}, {into}], on_limit = "hold"'
    return {
        "discharge": (1.0, f"discharge, current_A = {out}, until_voltage_V = {subject.empty_V}"),
        "charge": (0.05, f"charge, current_A = {into}, taper_c_rate = 0.05"),
        "drive cycle": (0.9, f"drive_cycle, {cycle}, until_soc = 0.2"),
    }


def _labelled(place: str, values: np.ndarray, std: np.ndarray) -> dict[str, np.ndarray]:
    return {f"Estimated {place} Temperature / degC": values, f"{place} Temperature Std / K": std}
