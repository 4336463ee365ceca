"""What flowed between the rows of a run, and how the voltage answered each step of current."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from estimators.gaps import gaps, held
from labrig.analysis.accuracy import Array, at_times
from labrig.recording.schema import Source, slices

_PIECE = 1 << 16
"""Rows that are in memory at once."""
_OVERLAP = 4096
"""Rows read on either side of a piece, so that a pulse across its edge is seen whole."""
_STEADY_CURRENT = 0.02
"""The share by which a current may change between two rows and still be the same level."""
_VOLTAGE_REACH = 120.0
"""Seconds over which a row with no voltage may take that of its neighbours."""
_NOISE = 0.001
"""The share of a run's largest current below which a current is the instrument's offset."""
_SMALLEST_PULSE = 20
"""Times that offset. The voltage's answer to a smaller step is lost in its noise."""
_HELD_BEFORE = 0.9
"""Seconds for which the current before a pulse must have been steady."""


@dataclass(frozen=True)
class Intervals:
    """From each row to the next. A current or voltage that is not known is NaN."""

    start: Array
    end: Array
    current: Array
    voltage: Array
    """The mean, like the current."""
    end_voltage: Array
    current_before: Array
    current_after: Array
    """Amperes, without sign, that may have run on into a gap from that side; 0 if it is no gap."""

    @property
    def charge_Ah(self) -> Array:
        return self.current * (self.end - self.start) / 3600


@dataclass(frozen=True)
class Pulses:
    time: Array
    resistance: Array


@dataclass(frozen=True)
class _Piece:
    time: Array
    current: Array
    voltage: Array
    own: NDArray[np.bool_]
    """For each row after the first, whether it belongs here and not to a neighbouring piece."""


def noise_current(source: Source) -> float:
    """Amperes below which the run counts as resting."""
    pieces = slices(source, "electrical")
    return _NOISE * max((np.nan_to_num(abs(rows[:, 1])).max() for rows in pieces), default=0.0)


def _pieces(source: Source) -> Iterator[_Piece]:
    for first in range(0, source.count("electrical"), _PIECE):
        start = max(first - _OVERLAP, 0)
        time, current, voltage = source.rows("electrical", start, first + _PIECE + _OVERLAP).T
        number = start + np.arange(len(time))
        # A row with neither value marks a gap. One with only a voltage closes no interval.
        keep = np.isfinite(current) | np.isnan(voltage)
        filled = np.where(np.isnan(voltage), at_times(time, time, voltage, _VOLTAGE_REACH), voltage)
        own = (first <= number) & (number < first + _PIECE)
        yield _Piece(time[keep], current[keep], filled[keep], own[keep][1:])


def intervals(source: Source) -> Iterator[Intervals]:
    """The whole run, in pieces.

    Where the instrument held the current or the voltage, both changed smoothly, and an interval
    has the mean of its two rows. Across a step of current, it has the row that closes it.
    """
    noise = noise_current(source)
    for piece in _pieces(source):
        before, after = piece.current[:-1], piece.current[1:]
        smooth = held(piece.current, piece.voltage)
        current = np.where(smooth, (before + after) / 2, after)
        voltage = piece.voltage[1:] - np.where(smooth, np.nan_to_num(np.diff(piece.voltage)) / 2, 0)
        lost = gaps(piece.time, piece.current, piece.voltage, noise)
        current[lost] = np.nan
        sides = np.where(np.isnan(current), _either_side(piece.current, noise), 0.0)
        # Only its voltage shows a gap between two rests, and any current may have moved that.
        sides[:, lost & (abs(before) <= noise) & (abs(after) <= noise)] = noise / _NOISE
        keep = piece.own & (np.diff(piece.time) > 0)
        yield Intervals(
            start=piece.time[:-1][keep],
            end=piece.time[1:][keep],
            current=current[keep],
            voltage=voltage[keep],
            end_voltage=piece.voltage[1:][keep],
            current_before=sides[0][keep],
            current_after=sides[1][keep],
        )


def _either_side(current: Array, noise: float) -> Array:
    """The size of the last known current before each interval, and of the first after it."""
    known, interval = np.flatnonzero(np.isfinite(current)), np.arange(len(current))[:-1]
    sizes = np.pad(np.where(abs(current) > noise, abs(current), 0.0)[known], 1)
    last = np.searchsorted(known, interval, side="right")
    return np.array([sizes[last], sizes[last + 1]])


def pulses(source: Source, delay: float) -> Pulses:
    """ΔV / ΔI, `delay` seconds into each step to a larger or reversed current that lasts."""
    noise = noise_current(source)
    found = [_pulses(piece, delay, noise) for piece in _pieces(source) if len(piece.own)]
    return Pulses(*np.concatenate([np.empty((2, 0)), *found], axis=1))


def _pulses(piece: _Piece, delay: float, noise: float) -> Array:
    time, current, voltage = piece.time, piece.current, piece.voltage
    changes = ~(abs(np.diff(current)) <= _STEADY_CURRENT * abs(current[1:]) + noise)
    # Each level of current ends at one of these rows, which is also where the next one begins.
    before = np.flatnonzero(changes)
    if not len(before):
        return np.empty((2, 0))
    last = np.append(before[1:], len(time) - 1)
    lasted = np.diff(time[before], prepend=-np.inf)
    due = time[before] + delay
    # The voltage is interpolated between two rows of the new level, or else is its nearest row's.
    late = np.searchsorted(time, due).clip(before + 1, last)
    early = np.maximum(late - 1, before + 1)
    between = time[late] - time[early]
    share = ((due - time[early]) / np.where(between > 0, between, np.inf)).clip(0, 1)
    answer = voltage[early] + share * (voltage[late] - voltage[early]) - voltage[before]
    step = current[late] - current[before]
    usable = (
        piece.own[before]
        & (lasted >= _HELD_BEFORE)
        & (time[last] >= due - 0.1 * delay)
        & (np.minimum(abs(time[early] - due), abs(time[late] - due)) <= delay)
        & (step * current[late] > 0)
        & (abs(step) > _SMALLEST_PULSE * noise)
        & (abs(step) > abs(current[late]) / 4)
        & np.isfinite(answer)
    )
    return np.array([due[usable] - delay / 2, answer[usable] / step[usable]])
