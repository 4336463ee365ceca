"""The fitting commands as functions. Import these names from `labrig`."""

import contextlib
import copy
import warnings
from collections.abc import Callable, Sequence
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from labrig import own_packages
from labrig.analysis import impedance_fit, ocv_fit, thermal_fit
from labrig.api import File, Fit, Run, cell_from
from labrig.errors import InputError, Warn
from labrig.importing import from_frames
from labrig.recording.access import reading
from labrig.recording.schema import Source

Data = File | Run | pd.DataFrame | Sequence[pd.DataFrame]
"""One run: its file, one table, or several tables on the same clock."""

_RANGES = {"soc": (0, 1), "ambient": (-80, 200), "frequency": (1e-6, 1e8)}


def ocv(*runs: Data, cell: File | Fit, soc: float | None = None) -> Fit:
    """`labrig ocv`: capacity, the open-circuit curve and dU/dT."""
    return _fit(ocv_fit.measure_ocv, runs, cell, soc=soc)


def calibrate(
    *runs: Data,
    cell: File | Fit,
    frequency: float | None = None,
    ambient: float | None = None,
    soc: float | None = None,
) -> Fit:
    """`labrig calibrate`: impedance against temperature."""
    options = {"frequency": frequency, "ambient": ambient, "soc": soc}
    return _fit(impedance_fit.calibrate, runs, cell, **options)


def identify(
    *runs: Data, cell: File | Fit, ambient: float | None = None, soc: float | None = None
) -> Fit:
    """`labrig identify`: conductivity, specific heat and cooling."""
    return _fit(thermal_fit.identify, runs, cell, ambient=ambient, soc=soc)


def _fit(
    fitter: Callable[..., Any],
    runs: Sequence[Data],
    cell: File | Fit,
    **options: float | None,
) -> Fit:
    if not runs:
        raise InputError("no run is given to fit to")
    for name, value in options.items():
        low, high = _RANGES[name]
        if value is not None and not low <= value <= high:
            raise InputError(f"{name} is {value}, and must be from {low:g} to {high:g}")
    warned: list[str] = []
    with own_packages.in_place(), contextlib.ExitStack() as stack:
        sources = [_open(run, stack, warned.append) for run in runs]
        found = fitter(sources, cell_from(cell), warned.append, **options)
    for warning in warned:
        warnings.warn(warning, stacklevel=3)
    values = {key: copy.deepcopy(value) for key, value in found.table.items() if value is not None}
    return Fit(values, "\n".join(found.summary), tuple(warned), found.cell, tuple(found.figures))


def _open(run: Data, stack: contextlib.ExitStack, warn: Warn) -> Source:
    if isinstance(run, Run | str | PathLike):
        return stack.enter_context(reading(run.path if isinstance(run, Run) else Path(run), warn))
    tables: list[Any] = list(run) if isinstance(run, list | tuple) else [run]
    if tables and all(isinstance(table, pd.DataFrame) for table in tables):
        return from_frames(tables, warn)
    raise InputError(
        f"a run is a file, a Run, a table or a list of tables; this {type(run).__name__} is none",
        "Give several runs as separate arguments.",
    )
