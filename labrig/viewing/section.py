"""The estimated temperature field of a cell with ends, as a figure in millimetres."""

import bisect
import math
import tomllib
from dataclasses import dataclass

import numpy as np

from labrig.analysis.figures import Figure, Series
from labrig.recording.schema import Rows, Source, slices
from labrig.viewing.wording import duration


@dataclass(frozen=True)
class _Outline:
    across_label: str
    half_width_mm: float
    length_mm: float


def section_figure(source: Source, time: float = math.inf) -> Figure | None:
    """The last section recorded up to `time`, if any. A cylinder's is mirrored about its axis."""
    if not source.count("section") or not (outline := _outline(source)):
        return None
    rows = _rows_at(source, time)
    when, across, along, temperature = rows.T
    mirrored = (across > 0) & (across.min() >= 0)
    field = Series(
        "estimate",
        (np.append(across, -across[mirrored]) * outline.half_width_mm).round(4),
        (np.append(along, along[mirrored]) * outline.length_mm).round(4),
        "field",
        shade=np.append(temperature, temperature[mirrored]).round(3),
    )
    title = f"Estimated section at {duration(when[0])}"
    return Figure(title, outline.across_label, "From the bottom / mm", [field])


def hottest_section_time(source: Source) -> float:
    peaks = [
        rows[np.argmax(np.nan_to_num(rows[:, 3], nan=-np.inf))]
        for rows in slices(source, "section")
    ]
    return float(max(peaks, key=lambda row: row[3])[0])


def _rows_at(source: Source, time: float) -> Rows:
    def time_of(row: int) -> float:
        return float(source.rows("section", row, row + 1)[0, 0])

    rows = range(source.count("section"))
    stop = max(bisect.bisect_right(rows, time, key=time_of), 1)
    start = bisect.bisect_left(rows, time_of(stop - 1), key=time_of)
    return source.rows("section", start, bisect.bisect_right(rows, time_of(start), key=time_of))


def _outline(source: Source) -> _Outline | None:
    """Read without the cell's validation, whose libraries the page's server does not load."""
    geometry = tomllib.loads(source.header().setup.get("cell", "")).get("geometry")
    if not geometry:
        return None
    if geometry.get("shape") == "slab":
        label, depth = "From the middle / mm", geometry["thickness_m"] / 2
        end_area = geometry["thickness_m"] * geometry["width_m"]
    else:
        label, depth = "From the axis / mm", geometry["radius_m"]
        end_area = math.pi * depth**2
    length = geometry.get("length_m") or geometry["volume_m3"] / end_area
    return _Outline(label, 1e3 * depth, 1e3 * length)
