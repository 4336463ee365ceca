"""Makes one run file from tables of measurements."""

import itertools
import tempfile
from collections.abc import Sequence
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from labrig._version import __version__
from labrig.errors import InputError, Warn
from labrig.files import replacing
from labrig.recording import hdf5
from labrig.recording.recorder import check_new
from labrig.recording.schema import STREAMS, Header, InMemory, Rows, as_rows
from labrig.tables.labels import parse_mapping
from labrig.tables.stamps import DAY
from labrig.tables.table import Table, read_table

_COLUMNS = {
    "electrical": ("current", "voltage"),
    "impedance": ("frequency", "real", "imag"),
    "temperature": ("core", "surface", "ambient"),
    "chamber": ("setpoint", "chamber"),
    "ends": ("top", "bottom"),
    "soc": ("soc",),
}


def import_files(
    paths: Sequence[Path],
    out: Path,
    warn: Warn,
    columns: Sequence[str] = (),
    offsets: Sequence[str] = (),
    discharge_positive: bool = False,
    decimal: str | None = None,
) -> dict[str, int]:
    """Returns the number of rows in each stream."""
    check_new(out)
    notes: list[str] = []

    def note(message: str) -> None:
        notes.append(message)
        warn(message)

    mappings = [parse_mapping(text) for text in columns]
    tables = [read_table(path, note, mappings, decimal) for path in paths]
    used = {column.quantity for table in tables for column in table.mapped}
    for text, readings in zip(columns, mappings, strict=True):
        if not used & {role.quantity for role in readings.values()}:
            raise InputError(f"--column {text!r} matches no header in the files")
    start = _align(tables, _parse_offsets(offsets, paths), note)
    streams = {stream: _join(stream, tables) for stream in _COLUMNS}
    if not any(map(len, streams.values())):
        raise InputError(f"{paths[0]} holds no current, voltage, impedance or temperature")
    if discharge_positive:
        streams["electrical"][:, 1] = 0.0 - streams["electrical"][:, 1]
    if _contradicts_sign(streams["electrical"]):
        advice = "leave out" if discharge_positive else "give"
        note(f"the voltage contradicts the current's sign: {advice} --discharge-positive")
    events = [(0.0, "info", f"imported from {path.name}") for path in paths]
    events += [(0.0, "warning", message) for message in notes]
    rows = as_rows("events", [(when, level, hdf5.storable(text)) for when, level, text in events])
    source = InMemory(Header(start.isoformat(), __version__), streams | {"events": rows}, out.stem)
    with replacing(out) as draft:
        hdf5.write(draft, source, source.progress(), anew=True)
    return {stream: len(rows) for stream, rows in streams.items()}


def from_frames(frames: Sequence[pd.DataFrame], warn: Warn, name: str = "tables") -> InMemory:
    """A run from pandas tables, whose columns are labelled as those of a file would be."""
    with tempfile.TemporaryDirectory() as folder:
        tables = []
        for number, frame in enumerate(frames, start=1):
            frame.to_csv(path := Path(folder, f"table {number}"), index=bool(frame.index.name))
            tables.append(read_table(path, warn))
    start = _align(tables, [0.0] * len(tables), warn)
    streams = {stream: _join(stream, tables) for stream in _COLUMNS}
    return InMemory(Header(start.isoformat(), __version__), streams, name)


def _parse_offsets(texts: Sequence[str], paths: Sequence[Path]) -> list[float]:
    """FILE=SECONDS, or SECONDS alone for every file after the first."""
    shifts = [0.0] * len(paths)
    for text in texts:
        name, _, number = text.rpartition("=")
        named = [i for i, path in enumerate(paths) if Path(name) in (path, Path(path.name))]
        try:
            if not abs(seconds := float(number)) < 1e9:
                raise ValueError
        except ValueError:
            raise InputError(f"--offset {text!r} is not SECONDS or FILE=SECONDS") from None
        if name and len(named) != 1:
            raise InputError(f"--offset {text!r} does not name one of the files")
        for index in named if name else range(len(paths) > 1, len(paths)):
            shifts[index] += seconds
    return shifts


def _align(tables: Sequence[Table], shifts: Sequence[float], warn: Warn) -> datetime:
    """Put stamped files on one axis that starts at their earliest stamp, and return that time."""
    stamped = [table for table in tables if table.origins]
    if 0 < len(stamped) < len(tables) and not any(shifts):
        warn("only some files have time stamps, so all are taken to start together; see --offset")
    start = datetime.now(UTC)
    if stamped:
        dated = [table for table in stamped if table.dated] or stamped[:1]
        # Where day and month could be swapped, the files of one run lie closest together.
        readings = [[table.origins[order] for table in dated] for order in (0, -1)]
        anchor = min(min(readings, key=lambda starts: max(starts) - min(starts)))
        origins = [
            min(table.origins, key=lambda origin: abs(origin - anchor))
            if table.dated
            else anchor + (table.origins[0] - anchor + DAY / 2) % DAY - DAY / 2
            for table in stamped
        ]
        for table, origin in zip(stamped, origins, strict=True):
            table.time = table.time + round(origin - min(origins), 6)
        if dated[0].dated and len(set(dated[0].origins)) == 1 and min(origins) > 0:
            start = datetime.fromtimestamp(min(origins), UTC)
    for table, shift in zip(tables, shifts, strict=True):
        table.time = table.time + shift
    return start


def _stream_rows(stream: str, table: Table) -> Rows:
    blank = np.full(len(table.time), np.nan)
    columns: dict[str, Any] = dict(table.columns)
    if "real" not in columns and {"modulus", "phase"} <= set(columns):
        z = columns["modulus"] * np.exp(1j * columns["phase"])
        columns |= {"real": z.real, "imag": z.imag}
    values = np.column_stack([columns.get(name, blank) for name in _COLUMNS[stream]])
    keep = ~np.isnan(values).all(axis=1)
    if stream == "impedance":
        # EC-Lab writes zeros here on its DC rows.
        keep = ~np.isnan(values[:, 1:]).all(axis=1) & (values[:, 0] != 0)
        if (lacking := keep & np.isnan(values[:, 0])).any():
            line = table.lines[np.argmax(lacking)]
            raise InputError(f"{table.path}, line {line:.0f}: an impedance has no 'Frequency / Hz'")
    spare = [blank] * (len(STREAMS[stream]) - 1 - values.shape[1])
    return np.column_stack([table.time, values, *spare]).compress(keep, axis=0)


def _join(stream: str, tables: Sequence[Table]) -> Rows:
    parts = [(table.path, rows) for table in tables if len(rows := _stream_rows(stream, table))]
    for (path, rows), (other_path, other) in itertools.combinations(parts, 2):
        shared = ~np.isnan(rows[:, 1:]).all(axis=0) & ~np.isnan(other[:, 1:]).all(axis=0)
        overlap = min(rows[-1, 0], other[-1, 0]) - max(rows[0, 0], other[0, 0])
        distinct = stream == "impedance" and not set(rows[:, 1]) & set(other[:, 1])
        if shared.any() and not distinct and (overlap > 0 or rows[0, 0] == other[0, 0]):
            raise InputError(
                f"{path} and {other_path} both give the {_COLUMNS[stream][np.argmax(shared)]} "
                "for the same time",
                "Move one with --offset FILE=SECONDS, or import them as separate runs.",
            )
    joined = np.concatenate([as_rows(stream, []), *[rows for _, rows in parts]])
    return joined[np.argsort(joined[:, 0], kind="stable")]


def _contradicts_sign(electrical: Rows) -> bool:
    """Charging raises the voltage: at once where the current steps, and slowly where it holds."""
    time, current, voltage = electrical[np.isfinite(electrical).all(axis=1)].T
    if len(time) < 3 or not np.abs(current).max() > 0:
        return False
    rise, step = voltage[2:] - voltage[:-2], current[2:] - current[:-2]
    if np.abs(step).max() > 0.2 * np.abs(current).max():
        return bool(rise @ step < -0.2 * np.linalg.norm(rise) * np.linalg.norm(step))
    return bool((voltage[-1] - voltage[0]) * np.sign(current.mean()) < -0.02)
