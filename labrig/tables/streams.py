"""A table's columns as the rows of a run's streams, and several tables on one time axis."""

from collections.abc import Sequence
from datetime import UTC, datetime
from pathlib import Path
from typing import NamedTuple

import numpy as np

from labrig.errors import InputError, Warn
from labrig.recording.schema import STREAMS, Rows
from labrig.tables.stamps import DAY
from labrig.tables.table import Reader
from labrig.tables.values import Batch

QUANTITIES = {
    "electrical": ("current", "voltage"),
    "impedance": ("frequency", "real", "imag"),
    "temperature": ("core", "surface", "ambient"),
    "chamber": ("setpoint", "chamber"),
    "ends": ("top", "bottom"),
    "soc": ("soc",),
}
"""By stream, in the order of its columns after the time."""
UNALIGNED = "only some files have time stamps, so all are taken to start together; see --offset"


def stream_rows(name: str, batch: Batch, skip: Warn | None = None) -> dict[str, Rows]:
    """The streams that the table has columns for, each without the rows in which it has nothing.

    With `skip`, a point without a frequency is reported to it and left out.
    """
    columns = dict(batch.columns)
    if {"modulus", "phase"} <= columns.keys():
        impedance = columns["modulus"] * np.exp(1j * columns["phase"])
        columns |= {"real": impedance.real, "imag": impedance.imag}
    streams = {}
    for stream, quantities in QUANTITIES.items():
        telling = [columns[q] for q in quantities if q in columns and q != "frequency"]
        if not telling:
            continue
        keep = ~np.logical_and.reduce([np.isnan(values) for values in telling])
        if stream == "impedance":
            frequency = columns.get("frequency", np.full(len(keep), np.nan))
            # Instruments write zeros here on their DC rows.
            keep &= (frequency != 0) & ~(np.isnan(frequency) & (telling[0] == 0))
            if (lacking := keep & np.isnan(frequency)).any():
                line = batch.lines[np.argmax(lacking)]
                cause = f"{name}, line {line}: an impedance has no 'Frequency / Hz'"
                if not skip:
                    raise InputError(cause)
                skip(f"{cause}; skipped")
                keep &= ~lacking
        rows = np.full((len(keep), len(STREAMS[stream])), np.nan, order="F")
        rows[:, 0] = batch.time
        for place, quantity in enumerate(quantities, start=1):
            rows[:, place] = columns.get(quantity, np.nan)
        streams[stream] = rows if keep.all() else rows[keep]
    return streams


def parse_offsets(texts: Sequence[str], paths: Sequence[Path]) -> list[float]:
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


class Alignment(NamedTuple):
    shifts: list[float]
    """Seconds to add to each table's times."""
    zero: float | None
    """The earliest origin, as in `Reader`; None if no table has one."""
    start: datetime | None
    """The same, if it is a date that can be read in one way only."""
    in_utc: bool
    """Every stamp names its zone."""
    doubt: str
    """What had to be assumed; else empty."""


def align(readers: Sequence[Reader]) -> Alignment:
    """Puts the tables that have stamps on one axis, which starts with the earliest."""
    stamped = [reader for reader in readers if reader.origins]
    if not stamped:
        return Alignment([0.0] * len(readers), None, None, False, "")
    in_utc = all(reader.zone is not None for reader in stamped)
    dated = [reader for reader in stamped if reader.dated] or stamped[:1]
    # Where day and month could be swapped, the files of one run lie closest together.
    readings = [[_origins(reader, in_utc)[order] for reader in dated] for order in (0, -1)]
    anchor = min(min(readings, key=lambda starts: max(starts) - min(starts)))
    origins = {reader: origin_near(reader, anchor, in_utc) for reader in stamped}
    zero = min(origins.values())
    shifts = [round(origins.get(reader, zero) - zero, 6) for reader in readers]
    certain = any(reader.dated and len(set(reader.origins)) == 1 for reader in dated) and zero > 0
    doubt = UNALIGNED if len(stamped) < len(readers) else ""
    if not in_utc and (universal := [reader.name for reader in stamped if reader.zone == 0]):
        doubt = (
            f"{universal[0]} is stamped in UTC, and the other files are taken to be; see --offset"
        )
    start = datetime.fromtimestamp(zero, UTC) if certain else None
    return Alignment(shifts, zero, start, in_utc, doubt)


def origin_near(reader: Reader, anchor: float, in_utc: bool) -> float:
    """Of the moments that the table's time zero may be, the one nearest to `anchor`."""
    origins = _origins(reader, in_utc)
    if reader.dated:
        return min(origins, key=lambda origin: abs(origin - anchor))
    return anchor + (origins[0] - anchor + DAY / 2) % DAY - DAY / 2


def _origins(reader: Reader, in_utc: bool) -> list[float]:
    """Beside stamps that name no zone, only the lab's own clock can be compared."""
    return [origin + (0.0 if in_utc else reader.zone or 0.0) for origin in reader.origins]
