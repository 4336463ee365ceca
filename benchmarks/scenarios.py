"""The estimator and the limits on the simulated rig, judged by its truth. Tests hold the bounds."""

from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.harness import A123, FAST, cycling, group, labrig, rms, truth, write_protocol
from labrig.public_data import oxford_run
from labrig.settings.cell import BUILT_IN
from mock_instruments.cells import DESIGNS
from mock_instruments.physics import Cell

_COLD = "equilibrate, temperature_degC = 8, hold_s = 30, drift_K_min = 1"
_COLD_START = ("--soc=0.5", "--set=temperature_degC=8")


def _run(folder: Path, name: str, steps: list[str], *options: object) -> Path:
    run = folder / f"{name}.h5"
    (folder / "truth.csv").unlink(missing_ok=True)
    protocol = write_protocol(run.with_suffix(".toml"), *steps)
    files = ("--out", run, "--truth", folder / "truth.csv")
    labrig("run", protocol, *FAST, *files, *options, codes=(0, 4))
    return run


def _core_error(run: Path) -> tuple[np.ndarray, np.ndarray]:
    rows, estimate = truth(run.parent), group(run, "estimate")
    return estimate["time"], estimate["core"] - np.interp(estimate["time"], rows[:, 0], rows[:, 3])


def new_cell(folder: Path, name: str, amperes: float) -> dict[str, Any]:
    """Sweep, calibrate, cycle and identify; then another cycle with no cell thermocouple."""
    cell, start = folder / "cell.toml", ("--soc=0.5", "--set=temperature_degC=25")
    sweep = "calibration_sweep, temperatures_degC = [24, 30, 36, 42], drift_K_min = 0.05"
    run = _run(folder, "sweep", [sweep], "--cell", name, *start)
    labrig("calibrate", run, "--cell", name, "--out", cell)
    hold, scale = _COLD.replace("= 8", "= 25"), f"current_range_A = [{-amperes}, {amperes}]"
    steps = [hold, f"{cycling(1500)}, {scale}", "rest, duration_s = 500"]
    labrig(
        "identify", _run(folder, "1", steps, "--cell", cell, *start), "--cell", cell, "--out", cell
    )
    steps = [hold, f"{cycling(2000)}, {scale}, portion_s = [200, 500]"]
    blind = ("--set=thermocouples=none", "--set=seed=2")
    time, error = _core_error(_run(folder, "2", steps, "--cell", cell, *start, *blind))
    return {"core_rmse_K": rms(error[time > 30]), "core_rise_K": truth(folder)[:, 3].max() - 25}


def failed_fan(folder: Path) -> dict[str, Any]:
    """h halves at 1500 s."""
    options = ("--fault=failed-fan@1500", "--set=thermocouples=none")
    run = _run(folder, "fan", [_COLD, cycling(3000)], A123, *_COLD_START, *options)
    time, error = _core_error(run)
    over = time[(time > 1500) & (np.abs(error) >= 0.5)]
    return {
        "back_under_0.5_K_after_s": over.max(initial=1500) - 1500,
        "largest_error_K": np.abs(error[time > 1500]).max(),
        "h_at_the_end": group(run, "estimate")["h"][-1],
    }


def internal_heating(folder: Path) -> dict[str, Any]:
    """3 W from 300 s on, no cell thermocouple, and limits that so much heat can reach."""
    results = {}
    for name, ambient, limit, step in (
        ("cycling", 25, 40, cycling(3000)),
        ("resting", 25, 40, "rest, duration_s = 3000"),
        ("cycling_hot", 40, 55, cycling(3000)),
    ):
        cell, text = folder / f"{name}-cell.toml", (BUILT_IN / "a123-26650.toml").read_text("utf-8")
        cell.write_text(text.replace("max_degC = 55", f"max_degC = {limit}"), "utf-8")
        options = ["--fault=internal-heating=3@300", "--set=thermocouples=none", "--soc=0.5"]
        options += [f"--cell={cell}", f"--set=temperature_degC={ambient}"]
        run = _run(folder, name, [_COLD.replace("= 8", f"= {ambient}"), step], *options)
        results[name] = {
            "ending": group(run, "events")["message"][-1],
            "true_core_over_the_limit_K": truth(folder)[:, 3].max() - limit,
        }
    return results


def artemis(folder: Path) -> dict[str, Any]:
    cycles = ("urban", "rural", "motorway")
    steps = [f'drive_cycle, profile = "artemis-{name}"' for name in cycles]
    run = _run(folder, "roads", [_COLD, *steps], A123, *_COLD_START)
    electrical, spans = group(run, "electrical"), group(run, "steps")
    soc = np.cumsum(electrical["current"] * np.diff(electrical["time"], prepend=0)) / (2.3 * 3600)
    changes = np.diff(np.interp(spans["end"], electrical["time"], soc))
    _run(folder, "hev", [_COLD, 'drive_cycle, profile = "artemis-hev-2"'], A123, *_COLD_START)
    return {
        "ending": group(run, "events")["message"][-1],
        "soc_change": dict(zip(cycles, changes.tolist(), strict=True)),
        "hev_2_peak_core_degC": truth(folder)[:, 3].max(),
        "measured_peak_core_degC": oxford_run(2).rows("temperature")[:, 1].max(),
    }


def simulated_cell(_: Path) -> dict[str, Any]:
    """The simulated A123, driven by the current and the air of Oxford run 2."""
    electrical, measured = (oxford_run(2).rows(name) for name in ("electrical", "temperature"))
    cell, now, voltages, cores = Cell(DESIGNS["a123-26650"], 0.5, measured[0, 1]), 0.0, [], []
    for time, current, _voltage in electrical:
        while now < time:
            end = min(time, len(cores) + 1)
            cell.carry(current, end - now)
            if (now := end) == len(cores) + 1:
                cell.conduct(np.interp(now, measured[:, 0], measured[:, 3]), cell.design.h, 0.0)
                cores.append(cell.core)
        voltages.append(cell.voltage(current))
    core = np.interp(np.arange(1, len(cores) + 1), measured[:, 0], measured[:, 1])
    errors, spans = voltages - electrical[:, 2], np.diff(electrical[:, 0], prepend=0)
    return {
        "core_rmse_K": rms(cores - core),
        "voltage_rmse_over_time_V": float(np.sqrt(np.average(errors**2, weights=spans))),
        "voltage_rmse_over_rows_V": rms(errors),
    }
