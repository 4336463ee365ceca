"""The signed current of tables that do not simply state it."""

import math
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pyarrow as pa

from labrig.tables.numbers import Array, texts

_DISCHARGE = re.compile(r"^d$|dch|disch|entlad|^ela$", re.IGNORECASE)
_CHARGE = re.compile(r"^c$|^cha$|chg|charg|^lad", re.IGNORECASE)
_NOISE = 0.01
"""Of the largest current so far: a smaller one shows nothing about the file's signs."""
_EC_LAB_CURRENT_MODE = ("1", "Galvanostatic")
_EC_LAB_REST_MODE = ("3", "Rest", "Relax")


def _each(cells: Any, meaning: Any) -> Any:
    """`meaning` of each cell's text, asked once for each distinct one."""
    distinct = cells.cast(pa.string()).fill_null("").dictionary_encode()
    meanings = np.array([meaning(text.strip()) for text in texts(distinct.dictionary)])
    return meanings[distinct.indices.to_numpy()]


def _direction(state: str) -> int:
    return -1 if _DISCHARGE.search(state) else 1 if _CHARGE.search(state) else 0


class SignByState:
    """Gives the current the sign of a column that says charge or discharge, as Maccor's needs.

    Once a discharge has shown a negative current, the file has signs of its own. They are then
    kept, as a drive cycle charges at times within a step that is called a discharge.
    """

    def __init__(self) -> None:
        self._largest = 0.0
        self._signed = False

    def apply(self, current: Array, states: Any) -> tuple[Array, int | None]:
        """Also the first row in which more than noise was turned round."""
        if self._signed:
            return current, None
        direction = _each(states, _direction)
        largest = np.fmax.accumulate(np.fmax(np.abs(current), self._largest))
        clear = np.abs(current) > _NOISE * largest
        signed = np.logical_or.accumulate((direction < 0) & (current < 0) & clear)
        wrong = (current * direction < 0) & ~signed
        self._largest, self._signed = largest[-1], bool(signed[-1])
        first = int(np.argmax(wrong & clear)) if (wrong & clear).any() else None
        return np.where(wrong, -current, current), first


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
