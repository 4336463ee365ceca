"""`estimate`."""

import contextlib
import itertools
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from estimators.estimate import BAND, Estimate
from estimators.stream import Options
from labrig.analysis.accuracy import deviations, summarise
from labrig.cli.output import say, say_json, warn
from labrig.errors import InputError
from labrig.files import check_output, replacing
from labrig.recording.access import reading
from labrig.tables.labels import ESTIMATE_LABELS, LABELS

_HEADER = ",".join([LABELS["time"], *ESTIMATE_LABELS.values()])


def estimate(arguments: Namespace) -> None:
    from labrig.analysis.feed import replay
    from labrig.settings.cell import load_cell

    cell, start = load_cell(arguments.cell), (arguments.initial_temperature, arguments.initial_h)
    options = Options(
        arguments.method, *start, arguments.ambient, arguments.use_surface, arguments.smooth
    )
    if arguments.out:
        check_output(arguments.out, _HEADER)
    with reading(arguments.run, warn) as source:
        rows = _collect(replay(source, cell, options, arguments.soc, warn), arguments.out)
        errors = deviations(rows, source.rows("temperature"))
    time, core, _, _, std, h, in_range, settled, _, disagreeing = rows.T[:10]
    counted = settled > 0 if settled.any() else np.isfinite(core)
    window = arguments.window or [time[np.argmax(counted)], time[-1]]
    result: dict[str, Any] = {
        "method": options.method,
        "seconds": len(rows),
        "peak_core_degC": np.fmax.reduce(core[counted], initial=np.nan),
        "final": {"core_degC": core[-1], "band_K": BAND * std[-1], "h_W_m2K": h[-1]},
        "out_of_range_s": int((in_range[counted] == 0).sum()),
        "disagreeing_s": int(disagreeing.sum()),
        "window_s": window,
        "errors": summarise(errors, *window),
    }
    if result["out_of_range_s"]:
        warn(f"for {result['out_of_range_s']} s the estimate is outside the calibrated range")
    if result["disagreeing_s"]:
        warn(f"impedance and model keep disagreeing, first at {time[np.argmax(disagreeing)]:.0f} s")
    if arguments.json:
        say_json(result)
        return
    say(f"{options.method}: {len(rows)} s, core up to {result['peak_core_degC']:.2f} °C")
    say(
        f"At the end: core {core[-1]:.2f} °C ± {BAND * std[-1]:.2f} K"
        + f", h {h[-1]:.1f} W/m²K" * bool(h[-1] > 0)
    )
    if figures := result["errors"]:
        parts = [
            f"{place} {figures[key]:.3f} K RMSE"
            for place in ("core", "surface")
            if (key := f"{place}_rmse_K") in figures
        ]
        parts += (
            [f"{figures['core_in_band']:.1%} inside the band"] if "core_in_band" in figures else []
        )
        say(f"Against thermocouples, {window[0]:g} to {window[1]:g} s: {', '.join(parts)}")


def _collect(estimates: Iterator[Estimate], out: Path | None) -> np.ndarray:
    """As one array, and into the CSV file on the way."""
    blocks = []
    with contextlib.ExitStack() as stack:
        file = out and stack.enter_context(
            stack.enter_context(replacing(out)).open("w", encoding="utf-8")
        )
        if file:
            file.write(_HEADER + "\n")
        while block := list(itertools.islice(estimates, 4096)):
            blocks.append(np.array(block, float))
            if file:
                lines = (f"{e[0]:.0f},{e[1]:.4f},{e[2]:.4f},{e[4]:.4f},{e[5]:.3f}\n" for e in block)
                file.write("".join(lines).replace("nan", ""))
        if not blocks:
            raise InputError("the run is shorter than a second, so there is nothing to estimate")
    return np.concatenate(blocks)
