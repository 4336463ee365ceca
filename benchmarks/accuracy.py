"""Accuracy on real measurements, by the commands that a user would give.

The data are in the folder that LABRIG_DATA names. A run is estimated with its
cell thermocouples removed, and is then scored against them.
"""

import contextlib
import io
import json
import os
from collections.abc import Sequence
from itertools import permutations
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.harness import rms
from estimators.estimate import BAND
from labrig.cli import main
from labrig.settings.cell import BUILT_IN

TIME = "Test Time / s"
_PLACES = ("Core", "Surface", "Top", "Bottom")
_PUBLISHED_CALIBRATION = """
[thermal]
conductivity_W_mK = 0.8

[impedance]
frequency_Hz = 215
feature = "minus_imag"
offset_ohm = 0.001
coefficients = [231.059894, 4.64480298, 0.315631231]
equilibrium = true
"""
_SHEET = """
geometry = {{radius_m = {}, length_m = {}, mass_kg = {}}}
limits = {{voltage_min_V = 2.0, voltage_max_V = 4.2, current_max_A = 60, temperature_max_degC = 60}}

[electrical]
capacity_Ah = {}
ocv_V = {}
"""
SOC_SETS = (
    (1.0, 0.7, 0.4, 0.15),
    (0.9, 0.6, 0.3, 0.1),
    (0.95, 0.7, 0.5, 0.2),
    (0.8, 0.6, 0.4, 0.2),
)
"""The states of charge at which the Panasonic cell is calibrated."""


def command(*arguments: object) -> str:
    """What it printed. It runs in this process, since nothing here is timed."""
    out, errors = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(errors):
        code = main([str(argument) for argument in arguments])
    if code:
        raise RuntimeError(f"labrig {arguments} gave {code}: {errors.getvalue()}")
    return out.getvalue()


def score(
    estimated: pd.DataFrame, true: pd.DataFrame, start: float = 0.0, end: float = np.inf
) -> dict[str, float]:
    """RMSE at each place that both tables have, and how each band did."""
    rows, figures = estimated[estimated[TIME].between(start, end)], {}
    for place in (*_PLACES, "Hottest"):
        label, name = f"{place} Temperature / degC", place.lower()
        if label in true and f"Estimated {label}" in rows:
            error = rows[f"Estimated {label}"] - np.interp(rows[TIME], true[TIME], true[label])
            figures[f"{name}_rmse_K"] = rms(error)
            if (std := rows.get(f"{place} Temperature Std / K")) is not None:
                figures[f"{name}_in_band"] = float(np.mean(abs(error) <= BAND * std))
                figures[f"{name}_median_band_K"] = float(BAND * std.median())
    return figures


def estimate(run: Path, cell: Path, *options: object) -> pd.DataFrame:
    out = run.with_suffix(".estimate.csv")
    command("estimate", run, "--cell", cell, "--out", out, *options)
    return pd.read_csv(out)


def oxford(folder: Path) -> dict[str, Any]:
    """Fitted on run 1 with its core thermocouple; run 2 started at 25 °C and twice the true h."""
    runs = _data() / "oxford-26650"
    cell, first = _write(folder / "drilled.toml", _bare_a123()), _imported(runs / "run1", folder)
    for fit in ("identify", "calibrate"):
        command(fit, first, "--cell", cell, "--out", cell)
    blind, true = _imported(runs / "run2", folder, _PLACES), _thermocouples(runs / "run2")
    with_surface = _imported(runs / "run2", folder, ["Core"])
    start, late = ("--initial-temperature=25", "--initial-h=88"), (1200, 3500)
    forward = estimate(blind, cell, *start)
    return {
        "late": score(forward, true, *late),
        "whole": score(forward, true, 0, 3500),
        "smooth": score(estimate(blind, cell, *start, "--smooth"), true, *late),
        "use-surface": score(estimate(with_surface, cell, *start, "--use-surface"), true, *late),
    }


def oxford_undrilled(folder: Path) -> dict[str, Any]:
    """Run 1 without its core column, the published calibration, and conductivity started at 0.8."""
    runs = _data() / "oxford-26650"
    cell = _write(folder / "undrilled.toml", _bare_a123() + _PUBLISHED_CALIBRATION)
    fit = _fit("identify", _imported(runs / "run1", folder, ["Core"]), cell)
    estimated = estimate(_imported(runs / "run2", folder, _PLACES), cell)
    figures = score(estimated, _thermocouples(runs / "run2"))
    return {"conductivity_W_mK": fit["conductivity_W_mK"], **figures}


def two_mountings(folder: Path) -> dict[str, Any]:
    """The 32113 cell, fitted to each mounting: on its own run, and on the other."""
    runs, results = _data() / "oxford-32113", {}
    for mounting in ("side-cooled", "end-cooled"):
        cell = _write(folder / f"{mounting}.toml", _SHEET.format(0.016, 0.113, 0.2436, 4.4, 3.3))
        whole = _imported(runs / mounting, folder)
        fit = _fit("identify", whole, cell)
        _fit("calibrate", whole, cell)
        estimated = estimate(_imported(runs / mounting, folder, _PLACES), cell)
        figures = score(estimated, _thermocouples(runs / mounting), 1200)
        results[f"{mounting}, in-sample"] = {
            "conductivity_W_mK": fit["conductivity_W_mK"],
            **figures,
        }
    estimated = estimate(
        _imported(runs / "end-cooled", folder, _PLACES), folder / "side-cooled.toml"
    )
    results["remounted"] = score(estimated, _thermocouples(runs / "end-cooled"))
    for fitted, used in permutations(("side-cooled", "end-cooled")):
        skin, cell = _imported(runs / used, folder, ["Core"]), folder / f"{fitted}.toml"
        estimated = estimate(skin, cell, "--use-surface")
        results[f"remounted {used}, use-surface"] = score(estimated, _thermocouples(runs / used))
    return results


def other_states_of_charge(
    folder: Path, sets: Sequence[Sequence[float]] = SOC_SETS
) -> dict[str, Any]:
    """The Panasonic spectra: calibrated at four states of charge, and read at all the others."""
    spectra, results = pd.read_csv(_data() / "panasonic-18650pf" / "spectra.csv"), {}
    for number, socs in enumerate(sets):
        cell = _write(folder / "panasonic.toml", _SHEET.format(0.00925, 0.065, 0.047, 2.9, 3.6))
        fitted = spectra["State of Charge / 1"].isin(socs)
        fit = _fit("calibrate", _table_run(spectra[fitted], folder / f"fit-{number}"), cell)
        others = spectra[~fitted & np.isclose(spectra["Frequency / Hz"], fit["frequency_Hz"], 0.02)]
        blind = others.drop(columns="Chamber Setpoint / degC")
        read = estimate(_table_run(blind, folder / f"others-{number}"), cell, "--method=impedance")
        error = read["Estimated Mean Temperature / degC"] - others["Chamber Setpoint / degC"].values
        band = BAND * read["Mean Temperature Std / K"]
        results[", ".join(f"{soc:.0%}" for soc in socs)] = {
            **{key: fit[key] for key in ("frequency_Hz", "feature", "left_out_K")},
            "rmse_K": rms(error),
            "in_band": float(np.mean(abs(error) <= band)),
            "median_band_K": float(band.median()),
        }
    return results


def lg_m50(folder: Path) -> dict[str, Any]:
    """`ocv` on 0.1C and `identify` on 1C; then the surface at 0.5C, by the model alone."""
    slow, fast, held_out = (
        pd.read_csv(_data() / "lg-m50" / f"25degC-{rate}C.csv") for rate in (0.1, 1, 0.5)
    )
    cell, surface = folder / "m50.toml", "Surface Temperature / degC"
    command("ocv", _table_run(slow, folder / "slow"), "--cell=lg-m50", "--out", cell)
    _fit("identify", _table_run(fast, folder / "fast"), cell, "--ambient", fast[surface].iloc[-1])
    blind = _table_run(held_out.drop(columns=surface), folder / "held-out")
    estimated = estimate(blind, cell, "--method=open-loop", "--ambient", held_out[surface].iloc[-1])
    discharged = held_out[TIME][held_out["Current / A"] < -1].max()
    return {
        "whole": score(estimated, held_out),
        "discharge": score(estimated, held_out, 0, discharged),
    }


def _data() -> Path:
    return Path(os.environ["LABRIG_DATA"])


def _bare_a123() -> str:
    return (BUILT_IN / "a123-26650.toml").read_text("utf-8").partition("[thermal]")[0]


def _write(path: Path, text: str) -> Path:
    path.write_text(text, "utf-8")
    return path


def _fit(name: str, run: Path, cell: Path, *options: object) -> Any:
    return json.loads(command(name, run, "--cell", cell, "--out", cell, "--json", *options))


def _thermocouples(run: Path) -> pd.DataFrame:
    return pd.read_csv(run / "temperature.csv")


def _imported(run: Path, folder: Path, without: Sequence[str] = ()) -> Path:
    hidden = [f"{place} Temperature / degC" for place in without]
    temperatures = _thermocouples(run).drop(columns=hidden, errors="ignore")
    stem = folder / "-".join([run.name, *without])
    return _table_run(temperatures, stem, run / "electrical.csv", run / "impedance.csv")


def _table_run(table: pd.DataFrame, stem: Path, *others: Path) -> Path:
    if not (run := stem.with_suffix(".h5")).exists():
        table.to_csv(stem.with_suffix(".csv"), index=False)
        command("import", stem.with_suffix(".csv"), *others, "--out", run)
    return run
