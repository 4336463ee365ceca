"""Whether measurements are mostly missing or contradict themselves, whatever their format."""

import math
from collections.abc import Sequence

import numpy as np

from labrig.recording.schema import Rows

_STEP = 0.2
"""Of the largest current so far: a change that must show in the voltage."""
_RESPONSE_V = 0.002
"""A smaller change of voltage may be noise."""
_DRIFT_V = 0.02
_OFFSET_A = 1e-4
"""A smaller current may be an instrument's offset, beside a cell that relaxes."""
_CAPACITIVE_BELOW_HZ = 100.0
_FEWEST_ROWS = 3
_UNSIGNED = ", so it may have none; if a column gives the direction, give --column state=HEADER"


class Doubts:
    """Takes the rows of one table piece by piece.

    Charging raises the voltage: at once where the current steps, and slowly where it holds.
    """

    def __init__(self) -> None:
        self.rows = self.currents = self.voltages = self.points = 0
        self._standstills = 0
        self._last_time = math.nan
        self._tail = np.empty((2, 0))
        self._first_voltage = math.nan
        self._lowest, self._highest = math.inf, -math.inf
        self._agreement, self._opposition = np.zeros(2), np.zeros(2)
        """Of the voltage with the current's steps, judged over one row and over two."""
        self._stepped = False
        self._capacitive = self._inductive = 0

    def add(self, stream: str, rows: Rows) -> None:
        if len(rows) and stream == "electrical":
            self._electrical(*rows.T)
        elif stream == "impedance":
            _, frequency, _, imag, *_ = rows.T
            self.points += len(rows)
            self._capacitive += int((imag[frequency < _CAPACITIVE_BELOW_HZ] < 0).sum())
            self._inductive += int((imag[frequency < _CAPACITIVE_BELOW_HZ] > 0).sum())

    def _electrical(self, time: Rows, current: Rows, voltage: Rows) -> None:
        has_current, has_voltage = ~np.isnan(current), ~np.isnan(voltage)
        self.rows += len(time)
        self.currents += int(np.count_nonzero(has_current))
        self.voltages += int(np.count_nonzero(has_voltage))
        self._standstills += int(np.count_nonzero(np.diff(time, prepend=self._last_time) == 0))
        self._last_time = time[-1]
        if not (both := has_current & has_voltage).all():
            current, voltage = current[both], voltage[both]
        if not len(current):
            return
        if math.isnan(self._first_voltage):
            self._first_voltage = voltage[0]
        self._lowest = min(self._lowest, current.min())
        self._highest = max(self._highest, current.max())
        old = self._tail.shape[1]
        current, voltage = np.append(self._tail[0], current), np.append(self._tail[1], voltage)
        self._tail = np.array([current[-2:], voltage[-2:]])
        # A voltage may be read a row later than its current, or fall steeply just before a step.
        for index, apart in enumerate((1, 2)):
            step = current[apart:] - current[:-apart]
            large = np.flatnonzero(np.abs(step) > _STEP * max(self._highest, -self._lowest))
            large = large[large + apart >= old]
            rise = voltage[large + apart] - voltage[large]
            products = (rise * step[large])[np.abs(rise) > _RESPONSE_V]
            self._stepped |= len(large) > 0
            self._agreement[index] += products[products > 0].sum()
            self._opposition[index] -= products[products < 0].sum()

    def about_gaps(self, quantities: set[str]) -> list[str]:
        """`quantities` are those that the table has a column for."""
        found = []
        for quantity, count in (("current", self.currents), ("voltage", self.voltages)):
            if quantity in quantities and not count:
                found.append(f"the {quantity} is missing in every row")
            elif quantity in quantities and count < self.rows / 2:
                found.append(
                    f"the {quantity} is missing in {self.rows - count} of {self.rows} rows"
                )
        if self.points and len(parts := quantities & {"real", "imag"}) == 1:
            lacking = "imag" if "real" in parts else "real"
            found.append(
                f"the impedance has only one part; if a column holds the other, give "
                f"--column {lacking}=HEADER"
            )
        if self._standstills > max(self.rows / 2, _FEWEST_ROWS) and not self.points:
            found.append(f"the time stands still in {self._standstills} of {self.rows} rows")
        return found

    def about_signs(self, sign_is_fixed: bool, discharge_positive: bool) -> list[str]:
        found = []
        if sign_is_fixed and not discharge_positive:
            pass
        elif self._opposes(3) or self._drifts_against_current():
            advice = "leave out" if discharge_positive else "give"
            found.append(
                f"the voltage contradicts the current's sign: {advice} --discharge-positive"
            )
        elif self._opposes(1 / 5):
            one_sign = self._lowest >= 0 or self._highest <= 0
            found.append(
                "the voltage contradicts the current's sign in places"
                + (_UNSIGNED if one_sign else "")
            )
        if self._inductive > max(3 * self._capacitive, 1):
            found.append(
                f"the imaginary part is positive below {_CAPACITIVE_BELOW_HZ:g} Hz, where a "
                "cell is capacitive; if the column holds -Im Z, give --column=-imag=HEADER"
            )
        return found

    def _opposes(self, factor: float) -> bool:
        """Whether it does so this many times as much as it agrees, however that is judged."""
        telling = self._opposition + self._agreement > 0
        return bool(telling.any() and (self._opposition > factor * self._agreement)[telling].all())

    def _drifts_against_current(self) -> bool:
        if self._stepped or self.currents < _FEWEST_ROWS or not self._tail.size:
            return False
        if max(self._highest, -self._lowest) < _OFFSET_A:
            return False
        drift = self._tail[1, -1] - self._first_voltage
        return bool(drift < -_DRIFT_V if self._lowest > 0 else self._highest < 0 < drift - _DRIFT_V)


def lacking_partner(tables: Sequence[Doubts]) -> str:
    """A warning if a run has current but no voltage, or the reverse. A spectrum needs neither."""
    timed = [table for table in tables if table.rows > table.points]
    currents, voltages = sum(t.currents for t in timed), sum(t.voltages for t in timed)
    if bool(currents) == bool(voltages):
        return ""
    has, lacks = ("current", "voltage") if currents else ("voltage", "current")
    return f"the run has a {has} but no {lacks}; if a column holds it, give --column {lacks}=HEADER"
