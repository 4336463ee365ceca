"""Warns where the cell is beyond its limits. That is all that a follower can do."""

import math
from collections.abc import Callable

import numpy as np

from estimators.estimate import Estimate
from labrig.following.backlog import Backlog, Row
from labrig.recording.schema import STREAMS, Rows
from labrig.safety.findings import Reading
from labrig.safety.temperature import Rise
from labrig.settings.cell import Cell
from protocols.pulses import Pulse

CANNOT_STOP = "labrig only follows this experiment, and cannot stop the current"

_VOLTAGE_TOLERANCE = 0.01
"""Volts. A cycler that holds or ends at a limit reads this far beyond it."""
_CURRENT_SHARE = 1.02
_SOC_MARGIN = 0.1
"""A count drifts, and a cell may hold more than its data sheet says."""
_CHARGING = 0.01
"""Of 1C. A smaller current may be an offset."""
_QUIET = 600.0
"""Seconds within its limit before the same thing is warned of again."""
_FRESH = 120.0
"""Seconds for which a temperature stands for the cell's."""
_UNMEASURED = 300.0
"""Seconds for which the estimate may go without a measurement before the user is told."""
_CELL_PLACES = ("core", "surface", "top", "bottom")
_MOST_BETWEEN = 300
"""Readings that are interpolated between two rows, at most one a second."""

Alarm = Callable[[float, str, str], None]
"""Takes the run's time, a level and a message."""


class _Thermocouple:
    """`Rise` needs frequent readings, but a file's may lie further apart than it looks back."""

    def __init__(self, place: str, limit: float) -> None:
        self._name, self._rise = f"the {place} thermocouple", Rise(limit)
        self._time = self._value = math.nan

    def rises(self, time: float, value: float) -> str:
        if math.isnan(value) or time < self._time:
            return ""
        gap = 0.0 if math.isnan(self._time) else time - self._time
        count = min(round(gap), _MOST_BETWEEN)
        for step in range(1, count):
            between = self._value + (value - self._value) * step / count
            self._rise.check(self._time + gap * step / count, Reading(between, self._name))
        self._time, self._value = time, value
        return self._rise.check(time, Reading(value, self._name))


class Limits:
    """`measuring` says whether the estimator's method expects measurements.

    `air` is the user's constant air temperature, if there is one.
    """

    def __init__(self, cell: Cell, measuring: bool, alarm: Alarm, air: float | None = None) -> None:
        self._air = air
        rise_max = cell.settings.limits.rise_max_K_min
        self._thermocouples = {place: _Thermocouple(place, rise_max) for place in _CELL_PLACES}
        self._ratings, self._measuring, self._alarm = cell.ratings, measuring, alarm
        self._unmeasured = (
            f"with no impedance point at {cell.ratings.frequency:g} Hz for {_UNMEASURED:.0f} s it "
            "rests on the thermal model alone; measure points, or give --use-surface"
        )
        self._first_estimate = math.inf
        self._last_beyond: dict[str, float] = {}
        self._pulses = dict.fromkeys((-1, 1), (math.inf, Pulse()))
        """By direction: the time of the last row, and the pulse that went on then."""
        self.backlog = Backlog()
        """Takes every row that is recorded."""
        self._temperatures: dict[str, tuple[float, float]] = {}
        """By column, the latest time and temperature. The chamber's is called "temperature"."""

    def check(self, stream: str, rows: Rows) -> None:
        """As soon as they are read, without waiting for the other files."""
        time, columns = rows[:, 0], dict(zip(STREAMS[stream], rows.T, strict=True))
        ratings = self._ratings
        if stream == "electrical":
            low, high = ratings.voltage_min, ratings.voltage_max
            self._window(
                time, columns["voltage"], "the voltage", "V", low, high, _VOLTAGE_TOLERANCE
            )
            for sign in (-1, 1):
                self._currents(time, columns["current"], sign)
        for place in columns.keys() & _CELL_PLACES:
            low, high = ratings.temperature_min, ratings.temperature_max
            self._window(time, columns[place], f"the {place} thermocouple", "°C", low, high, 0.0)
            for when, value in zip(time.tolist(), columns[place].tolist(), strict=True):
                if cause := self._thermocouples[place].rises(when, value):
                    self._warn(when, f"rise {place}", cause)

    def advance(self, complete: float) -> None:
        """The limits that compare two streams need the rows before this time in their order."""
        while rows := self.backlog.take_in_order(complete):
            for stream, row in rows:
                self._check_charging(stream, row)

    def _check_charging(self, stream: str, row: Row) -> None:
        time, ratings = row[0], self._ratings
        if stream != "electrical":
            for place, value in zip(STREAMS[stream], row, strict=True):
                if place in (*_CELL_PLACES, "ambient", "temperature") and not math.isnan(value):
                    self._temperatures[place] = (time, value)
            return
        if row[1] > _CHARGING * ratings.capacity_Ah:
            known = {p: v for p, (t, v) in self._temperatures.items() if time - t < _FRESH}
            of_cell = [value for place, value in known.items() if place in _CELL_PLACES]
            air = known.get("ambient", known.get("temperature", self._air))
            low, high = ratings.charge_temperature_min, ratings.charge_temperature_max
            for value in of_cell or ([] if air is None else [air]):
                if not low <= value <= high:
                    limit = f"{'below' if value < low else 'above'} its limit for charging"
                    text = f"the cell charges at {value:.1f} °C, {limit} of "
                    self._warn(time, limit, text + f"{low if value < low else high:g} °C")

    def check_charge(self, time: float, soc: float) -> None:
        ratings = self._ratings
        if soc < ratings.soc_min - _SOC_MARGIN or soc > ratings.soc_max + _SOC_MARGIN:
            limits = f"{ratings.soc_min:.0%} to {ratings.soc_max:.0%}"
            self._warn(
                time, "soc", f"the state of charge is counted as {soc:.0%}, outside {limits}"
            )

    def check_estimate(self, estimate: Estimate) -> None:
        """Until it has settled, its band is the starting guess's, and says nothing of the cell."""
        time, limit = estimate.time, self._ratings.temperature_max
        self._first_estimate = min(self._first_estimate, time)
        highest = estimate.ceiling if estimate.settled else estimate.hottest
        if highest > limit:
            text = f"the estimate is {estimate.hottest:.1f} °C, and may be {highest:.1f} °C"
            self._warn(time, "estimate", f"{text}, over the limit of {limit:g} °C")
        unmeasured = min(estimate.age, time - self._first_estimate) > _UNMEASURED
        for doubtful, message in (
            (estimate.settled and not estimate.in_range, "it is outside the calibrated range"),
            (estimate.disagreeing, "impedance and model keep disagreeing"),
            (estimate.contradiction, "a thermocouple contradicts it"),
            (unmeasured and self._measuring, self._unmeasured),
        ):
            if doubtful and self._is_news(time, message):
                self._alarm(time, "warning", f"the estimate is doubtful: {message}")

    def _window(
        self, time: Rows, values: Rows, name: str, unit: str, low: float, high: float, slack: float
    ) -> None:
        for side, limit, beyond in (
            ("below", low, values < low - slack),
            ("over", high, values > high + slack),
        ):
            for index in np.flatnonzero(beyond).tolist():
                text = (
                    f"{name} is at {values[index]:.4g} {unit}, {side} the limit of {limit:g} {unit}"
                )
                self._warn(time[index], name + side, text)

    def _currents(self, time: Rows, currents: Rows, sign: int) -> None:
        ratings, charging = self._ratings, sign > 0
        name = "the charging current" if charging else "the discharging current"
        time, sizes = time[~np.isnan(currents)], sign * currents[~np.isnan(currents)]
        peak, continuous = ratings.peak_limit(charging), ratings.continuous_limit(charging)
        self._window(time, sizes, name, "A", -math.inf, peak, (_CURRENT_SHARE - 1) * peak)
        if not continuous < peak:
            return
        text = (
            f"{name} has been over the continuous limit of {continuous:g} A for longer than "
            f"a pulse may last ({ratings.pulse_max:g} s)"
        )
        last, pulse = self._pulses[sign]
        for when, size in zip(time.tolist(), sizes.tolist(), strict=True):
            above = size > _CURRENT_SHARE * continuous
            last, pulse = when, pulse.after(max(when - last, 0.0), above)
            if above and pulse.seconds > _CURRENT_SHARE * ratings.pulse_max:
                self._warn(when, f"pulse {sign}", text)
        self._pulses[sign] = last, pulse

    def _warn(self, time: float, topic: str, message: str) -> None:
        if self._is_news(time, topic):
            self._alarm(float(time), "error", f"{message}; {CANNOT_STOP}")

    def _is_news(self, time: float, topic: str) -> bool:
        last, self._last_beyond[topic] = self._last_beyond.get(topic, -math.inf), time
        return time - last > _QUIET
