"""`estimate`."""

import contextlib
import itertools
from argparse import Namespace
from collections.abc import Callable, Iterator
from operator import attrgetter
from pathlib import Path
from typing import Any

import numpy as np

from estimators.estimate import BAND, Estimate
from estimators.stream import Options
from labrig.analysis.accuracy import COLUMNS, Array, at_times, deviations, numbers, summarise
from labrig.analysis.readings import impedance_temperatures, known_socs
from labrig.analysis.replay import need_points, replay
from labrig.cli.output import say, say_json, warn
from labrig.errors import InputError
from labrig.files import check_output, replacing
from labrig.recording.access import reading
from labrig.recording.schema import Source
from labrig.settings.cell import Cell, load_cell
from labrig.tables.labels import ESTIMATE_LABELS, LABELS

_END_LABELS = {
    "top": "Estimated Top Temperature / degC",
    "bottom": "Estimated Bottom Temperature / degC",
    "hottest": "Estimated Hottest Temperature / degC",
    "surface_std": "Surface Temperature Std / K",
    "top_std": "Top Temperature Std / K",
    "bottom_std": "Bottom Temperature Std / K",
    "hottest_std": "Hottest Temperature Std / K",
}
_IMPEDANCE_LABELS = ("Estimated Mean Temperature / degC", "Mean Temperature Std / K")
_FORMATS = {"time": "%.0f", "h": "%.3f"}


def estimate(arguments: Namespace) -> None:
    cell = load_cell(arguments.cell)
    for warning in cell.warnings:
        warn(warning)
    if arguments.out:
        check_output(arguments.out, f"{LABELS['time']},Estimated ")
    with reading(arguments.run, warn) as source:
        by_impedance = arguments.method == "impedance"
        result = (_read_points if by_impedance else _filter)(source, cell, arguments)
    if arguments.json:
        say_json(result)
    else:
        (_say_points if by_impedance else _say_filtered)(result)


def _filter(source: Source, cell: Cell, arguments: Namespace) -> dict[str, Any]:
    options = Options(
        method=arguments.method,
        initial_temperature=arguments.initial_temperature,
        initial_h=arguments.initial_h,
        ambient=arguments.ambient,
        use_surface=arguments.use_surface,
        smooth=arguments.smooth,
    )
    has_ends = cell.model.field.has_ends and options.method in ("joint", "open-loop")
    labels = {"time": LABELS["time"], **ESTIMATE_LABELS, **(_END_LABELS if has_ends else {})}
    rows = _collect(replay(source, cell, options, arguments.soc, warn), labels, arguments.out)
    column = dict(zip(COLUMNS, rows.T, strict=True))
    time, core = column["time"], column["core"]
    counted = column["settled"] > 0 if column["settled"].any() else np.isfinite(core)
    window = arguments.window or [time[np.argmax(counted)], time[-1]]
    result: dict[str, Any] = {
        "method": options.method,
        "seconds": len(rows),
        "peak_core_degC": np.fmax.reduce(core[counted], initial=np.nan),
        "peak_hottest_degC": np.fmax.reduce(column["hottest"][counted], initial=np.nan),
        "final": {
            "core_degC": core[-1],
            "band_K": BAND * column["core_std"][-1],
            "h_W_m2K": column["h"][-1],
        },
        "out_of_range_s": int((column["in_range"][counted] == 0).sum()),
        "disagreeing_s": int(column["disagreeing"].sum()),
        "contradicted_s": int((column["contradiction"] > 0).sum()),
        "window_s": window,
        "errors": _errors(source, rows, column, window),
    }
    if result["out_of_range_s"]:
        warn(f"for {result['out_of_range_s']} s the estimate is outside the calibrated range")
    if result["disagreeing_s"]:
        first = time[np.argmax(column["disagreeing"])]
        warn(f"measurements and model keep disagreeing, first at {first:.0f} s")
    if result["contradicted_s"]:
        warn(
            f"for {result['contradicted_s']} s a thermocouple contradicts the estimate, by up to "
            f"{column['contradiction'].max():.1f} K; the band is widened there"
        )
    return result


def _errors(
    source: Source, rows: Array, column: dict[str, Array], window: list[float]
) -> dict[str, float]:
    errors = deviations(rows, source.rows("temperature"))
    # A band that a thermocouple has widened gets no credit for holding that thermocouple.
    errors[column["contradiction"] > 0, 3] = 0.0
    figures, ends = summarise(errors, *window), source.rows("ends")
    inside = (column["time"] >= window[0]) & (column["time"] <= window[1])
    for index, place in enumerate(("top", "bottom"), 1):
        error = (column[place] - at_times(column["time"], ends[:, 0], ends[:, index]))[inside]
        if np.isfinite(error).any():
            figures[f"{place}_rmse_K"] = float(np.sqrt(np.nanmean(error**2)))
    return figures


def _say_filtered(result: dict[str, Any]) -> None:
    final, figures, (start, end) = result["final"], result["errors"], result["window_s"]
    peak, hottest = result["peak_core_degC"], result["peak_hottest_degC"]
    elsewhere = f", hottest point up to {hottest:.2f} °C" if hottest > peak + 0.05 else ""
    say(f"{result['method']}: {result['seconds']} s, core up to {peak:.2f} °C{elsewhere}")
    cooling = f", h {final['h_W_m2K']:.1f} W/m²K" if final["h_W_m2K"] > 0 else ""
    say(f"At the end: core {final['core_degC']:.2f} °C ± {final['band_K']:.2f} K{cooling}")
    parts = [
        f"{place} {figures[key]:.3f} K RMSE"
        for place in ("core", "surface", "top", "bottom")
        if (key := f"{place}_rmse_K") in figures
    ]
    if "core_in_band" in figures:
        parts.append(f"{figures['core_in_band']:.1%} inside the band")
    if parts:
        say(f"Against thermocouples, {start:g} to {end:g} s: {', '.join(parts)}")


def _read_points(source: Source, cell: Cell, arguments: Namespace) -> dict[str, Any]:
    if (calibration := cell.calibration) is None:
        raise InputError("the cell file has no [impedance] table; `labrig calibrate` fits one")
    if arguments.smooth or arguments.use_surface:
        raise InputError("--smooth and --use-surface are for the method joint")
    need_points(source, calibration)
    rows = impedance_temperatures(source, cell.model.heat, calibration, arguments.soc)
    if not len(rows):
        raise InputError("no impedance point of the run lies on the cell's calibration curve")
    if calibration.soc_shift and arguments.soc is None and not len(known_socs(source)):
        warn("the run does not give its state of charge, so the band may be wide; give --soc")
    with _csv(arguments.out, [LABELS["time"], *_IMPEDANCE_LABELS]) as write:
        write("".join(f"{time!r},{mean:.4f},{std:.4f}\n" for time, mean, std in rows.tolist()))
    _, mean, std = rows.T
    if outside := sum(calibration.outside(temperature) >= 0.5 for temperature in mean.tolist()):
        warn(f"{outside} of {len(rows)} points are outside the calibrated range")
    return {
        "method": "impedance",
        "points": len(rows),
        "range_degC": [mean.min(), mean.max()],
        "median_band_K": BAND * np.median(std),
        "out_of_range": outside,
    }


def _say_points(result: dict[str, Any]) -> None:
    low, high = result["range_degC"]
    say(
        f"impedance: {result['points']} points, mean temperature {low:.2f} to {high:.2f} °C, "
        f"typically ± {result['median_band_K']:.2f} K"
    )


def _collect(estimates: Iterator[Estimate], labels: dict[str, str], out: Path | None) -> Array:
    """As one array, and into the CSV file on the way."""
    blocks, pick = [], attrgetter(*labels)
    line = ",".join(_FORMATS.get(name, "%.4f") for name in labels) + "\n"
    with _csv(out, list(labels.values())) as write:
        while block := list(itertools.islice(estimates, 4096)):
            blocks.append(np.array(list(map(numbers, block)), float))
            if out:
                write("".join(line % pick(item) for item in block).replace("nan", ""))
        if not blocks:
            raise InputError("the run is shorter than a second, so there is nothing to estimate")
    return np.concatenate(blocks)


@contextlib.contextmanager
def _csv(out: Path | None, labels: list[str]) -> Iterator[Callable[[str], object]]:
    """Gives the function that writes, which does nothing if no file was asked for."""
    if out is None:
        yield lambda _: None
        return
    with replacing(out) as draft, draft.open("w", encoding="utf-8") as file:
        file.write(",".join(labels) + "\n")
        yield file.write
