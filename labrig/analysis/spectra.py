"""The impedance spectra in a run, each with the temperature at which it was measured."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from labrig.analysis.accuracy import Array, at_times
from labrig.recording.schema import STREAMS, Source, slices

_FEWEST_FREQUENCIES = 3
_LONGEST_PAUSE = 15.0
"""Seconds between the points of one spectrum, besides the periods that a point takes."""
_PERIODS = 10
_REACH = 300.0
"""Seconds from a spectrum within which a temperature still counts as its own."""
_THERMOMETERS = (
    ("temperature", ("core", "surface")),
    ("estimate", ("mean",)),
    ("temperature", ("ambient",)),
    ("chamber", ("temperature",)),
    ("chamber", ("setpoint",)),
)
"""The best first."""


@dataclass(frozen=True)
class Spectrum:
    time: float
    temperature: float
    soc: float
    """Like the temperature, NaN where the run has none."""
    frequency: Array
    """Rising. Repeats of one frequency are averaged."""
    real: Array
    imag: Array


def spectra_of(source: Source) -> list[Spectrum]:
    """In the order of their times."""
    found, points = [], source.rows("impedance")[:, :4]
    points = points[np.isfinite(points).all(axis=1) & (points[:, 1] > 0)]
    for stop in _sweep_stops(source):
        time, _, temperature, soc, frequency, real, imag, _ = stop.T
        points = points[(points[:, 0] < time.min()) | (points[:, 0] > time.max())]
        if len(set(frequency)) >= _FEWEST_FREQUENCIES:
            measured = np.column_stack([time, frequency, real, imag])
            found.append(_spectrum(measured, temperature.mean(), soc.mean()))
    scans = list(_scans(points, source.rows("steps")[:, 0].astype(float)))
    if scans:
        middles, counted = np.array([np.median(scan[:, 0]) for scan in scans]), source.rows("soc")
        socs = at_times(middles, counted[:, 0], counted[:, 1], _REACH)
        found += map(_spectrum, scans, _temperatures(source, middles), socs)
    return sorted(found, key=lambda spectrum: spectrum.time)


def _sweep_stops(source: Source) -> Iterator[Array]:
    """The rows of `sweep` for each setpoint and state of charge."""
    rows = source.rows("sweep")
    _, setpoint, _, soc, *_ = rows.T
    moved = (abs(np.diff(setpoint)) > 0) | (abs(np.diff(soc)) > 0.01)
    return (stop for stop in np.split(rows, np.flatnonzero(moved) + 1) if len(stop))


def _scans(points: Array, step_starts: Array) -> Iterator[Array]:
    """A scan ends at a pause, at the end of a step, or where a frequency comes round again."""
    time, frequency = points[:, 0], points[:, 1]
    allowed = _LONGEST_PAUSE + _PERIODS / np.minimum(frequency[1:], frequency[:-1])
    broken = (np.diff(time) > allowed) | (np.diff(np.searchsorted(step_starts, time)) > 0)
    starts, seen = [0], set(frequency[:1])
    for index in range(1, len(points)):
        again = frequency[index] in seen and frequency[index] != frequency[index - 1]
        if again or broken[index - 1]:
            starts.append(index)
            seen = set()
        seen.add(frequency[index])
    for first, stop in itertools.pairwise([*starts, len(points)]):
        if len(set(frequency[first:stop])) >= _FEWEST_FREQUENCIES:
            yield points[first:stop]


def _temperatures(source: Source, time: Array) -> Array:
    found = np.full(len(time), np.nan)
    for stream, places in _THERMOMETERS:
        if not np.isnan(found).any():
            break
        columns = [0, *map(list(STREAMS[stream]).index, places)]
        pieces = [rows[:, columns] for rows in slices(source, stream)]
        sampled, *readings = np.concatenate([np.empty((0, len(columns))), *pieces]).T
        known = np.ma.masked_invalid([at_times(time, sampled, r, _REACH) for r in readings])
        found = np.where(np.isnan(found), known.mean(axis=0).filled(np.nan), found)
    return found


def _spectrum(points: Array, temperature: float, soc: float) -> Spectrum:
    time, frequency, real, imag = points.T
    distinct, which, repeats = np.unique(frequency, return_inverse=True, return_counts=True)
    real, imag = (np.bincount(which, part) / repeats for part in (real, imag))
    return Spectrum(float(time[0]), float(temperature), float(soc), distinct, real, imag)
