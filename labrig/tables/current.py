"""The signed current of tables that do not simply state it."""

import math
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pyarrow as pa

from labrig.tables.numbers import Array, texts

_DISCHARGE = re.compile(r"^d$|dch|disch|entlad|^ela$|放电", re.IGNORECASE)
_CHARGE = re.compile(r"^c$|^cha$|chg|charg|^lad|充电", re.IGNORECASE)
_CLOSING = re.compile("^[os]$", re.IGNORECASE)
"""Maccor's last row, which repeats the current of the step that was stopped."""
_NOISE = 0.01
"""A smaller share of the current shows nothing about the file's signs."""
_EC_LAB_CURRENT_MODE = ("1", "Galvanostatic")
_EC_LAB_REST_MODE = ("3", "Rest", "Relax")


def _each(cells: Any, meaning: Any) -> Any:
    """`meaning` of each cell's text, asked once for each distinct one."""
    distinct = cells.cast(pa.string()).fill_null("").dictionary_encode()
    meanings = np.array([meaning(text.strip()) for text in texts(distinct.dictionary)])
    return meanings[distinct.indices.to_numpy()]


def _direction(state: str) -> float:
    """NaN for a state that only closes the one before it."""
    if _CLOSING.search(state):
        return math.nan
    return -1 if _DISCHARGE.search(state) else 1 if _CHARGE.search(state) else 0


class SignByState:
    """Gives the current the sign of a column that says charge or discharge, as Maccor's needs.

    A direction is turned round only while its current has had the wrong sign alone. Otherwise the
    file has signs of its own: a drive cycle charges at times within a step called a discharge.
    """

    def __init__(self) -> None:
        self._last_direction = 0.0
        self._largest = 0.0
        self._agreeing = {-1: 0.0, 1: 0.0}
        """By direction, the sum of the currents that had its sign."""
        self._opposing = {-1: 0.0, 1: 0.0}

    def apply(self, current: Array, states: Any) -> tuple[Array, int | None]:
        """Also the first row in which more than noise was turned round."""
        stated = np.append(self._last_direction, _each(states, _direction))
        latest = np.maximum.accumulate(np.where(np.isnan(stated), 0, np.arange(len(stated))))
        directions = stated[latest][1:]
        along = np.nan_to_num(current) * directions
        turn = np.zeros(len(current), bool)
        for direction in (-1, 1):
            own = directions == direction
            self._agreeing[direction] += along[own & (along > 0)].sum()
            self._opposing[direction] -= along[own & (along < 0)].sum()
            if self._agreeing[direction] <= _NOISE * self._opposing[direction]:
                turn |= own & (along < 0)
        self._last_direction = directions[-1]
        self._largest = max(self._largest, np.abs(along).max())
        clear = turn & (-along > _NOISE * self._largest)
        return np.where(turn, -current, current), int(np.argmax(clear)) if clear.any() else None


class FromCharge:
    """EC-Lab's GCPL stores no current, but the charge since the row before."""

    def __init__(self) -> None:
        self._last_time = math.nan

    def current(self, time: Array, values: Mapping[str, Array], modes: Any | None) -> Array:
        """Where no time has passed, it is the current that was asked for, or zero at rest."""
        current = values.get("control", np.full(len(time), np.nan))
        if modes is not None:
            current = np.where(_each(modes, _EC_LAB_CURRENT_MODE.__contains__), current, np.nan)
            current[_each(modes, _EC_LAB_REST_MODE.__contains__)] = 0.0
        if "dq" in values:
            steps = np.diff(time, prepend=self._last_time)
            self._last_time = time[-1]
            known = (steps > 0) & ~np.isnan(values["dq"])
            current = np.where(np.isnan(current) & (values["dq"] == 0), 0.0, current)
            current = np.divide(values["dq"], steps, out=current, where=known)
        return current
