"""Where a record of current and voltage has rows missing, as against rows that are far apart."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

Array = NDArray[np.float64]
Mask = NDArray[np.bool_]

_STEADY_CURRENT = 0.02
"""The share by which a current may change between two rows and still count as held."""
_STEADY_VOLTAGE = 0.002
"""Volts by which a held voltage may change between two rows."""
_LONGEST_JUMP = 600.0
"""Seconds between rows beyond which nobody can say when a change of current happened."""
_SHORTEST_GAP = 65.0
"""Seconds. Many cyclers log in bursts, and otherwise once a minute."""
_NEIGHBOURS = 8
"""Intervals on either side that show how often the cycler was logging."""
_OVERDUE = 5.0
"""Times the spacing of its neighbours, beyond which an interval has lost rows."""
_OVERDUE_ON_A_PLATEAU = 50.0
"""The same where a change of voltage makes each row, which a plateau puts off for long."""
_SAME_CHANGE = 0.2
"""The share by which the changes of voltage that make such rows differ."""
_SLOWING = 3.0
"""The factor by which such rows have already slowed beside a plateau."""
_RELAXED_AFTER = 600.0
"""Seconds of rest."""
_RELAXED_WITHIN = 0.03
"""Volts that a rested cell may still move by itself, or with its temperature."""


def held(current: Array, voltage: Array) -> Mask:
    """For each interval, whether the instrument kept the current or the voltage as it was."""
    before, after = current[:-1], current[1:]
    by_current = abs(after - before) <= _STEADY_CURRENT * abs(after)
    by_voltage = (abs(np.diff(voltage)) <= _STEADY_VOLTAGE) & (before * after > 0)
    return np.asarray(by_current | by_voltage)


def gaps(time: Array, current: Array, voltage: Array, noise: float) -> Mask:
    """For each interval, whether its rows leave unknown what flowed. `noise` amperes are a rest.

    The same current at both ends proves nothing: a paused cycler takes up where it left off.
    """
    span, change = np.diff(time), abs(np.diff(voltage))
    if not (span > _SHORTEST_GAP).any():
        return np.zeros(len(span), bool)
    overdue, resting = _overdue(span, change), abs(current) <= noise
    long_jump = ~held(current, voltage) & (span > _LONGEST_JUMP)
    # A rest is often logged less often than the load before it, whose end is then still known.
    after_sparse_load = np.append(np.inf, span[:-1]) > _LONGEST_JUMP
    stopped_unseen = long_jump & (overdue | after_sparse_load)
    last_loaded = np.maximum.accumulate(np.where(resting, -np.inf, time))
    relaxed = (time - last_loaded)[:-1] >= _RELAXED_AFTER
    moved_unseen = overdue & relaxed & (change > _RELAXED_WITHIN)
    closed_at_rest = np.where(resting[:-1], moved_unseen, stopped_unseen)
    return np.where(resting[1:], closed_at_rest, overdue | long_jump)


def _overdue(span: Array, change: Array) -> Mask:
    """Far longer than its neighbours but the longest, which may be another gap."""
    long = np.flatnonzero(span > _SHORTEST_GAP)
    spans, changes = _neighbours(span, long), _neighbours(change, long)
    spacing = np.sort(np.nan_to_num(spans), axis=1)[:, -2]
    own, count = change[long, None], np.isfinite(spans).sum(axis=1)
    alike = (abs(changes - own) <= _SAME_CHANGE * own) & (own > _STEADY_VOLTAGE)
    much_shorter = spans < spacing[:, None] / _SLOWING
    plateau = (alike.sum(axis=1) > count / 2) & (much_shorter.sum(axis=1) >= count / 2)
    plateau &= np.fmax(spans[:, _NEIGHBOURS - 1], spans[:, _NEIGHBOURS]) >= spacing
    limit = spacing * np.where(plateau, _OVERDUE_ON_A_PLATEAU, _OVERDUE)
    overdue = np.zeros(len(span), bool)
    overdue[long] = (span[long] > limit) & (spacing > 0)
    return overdue


def _neighbours(values: Array, indices: NDArray[np.intp]) -> Array:
    """A row for each index, of the values on either side of it; NaN beyond the ends."""
    padded = np.pad(values, _NEIGHBOURS, constant_values=np.nan)
    windows = sliding_window_view(padded, 2 * _NEIGHBOURS + 1)[indices]
    return np.delete(windows, _NEIGHBOURS, axis=1)
