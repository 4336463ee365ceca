"""A follower's status, in the form of a run's. A value that is out of date is None."""

import math
from collections import deque
from typing import Any

import numpy as np

from estimators.estimate import Estimate
from labrig.recording.schema import Rows
from labrig.running.readings import describe_estimate
from labrig.tables.streams import QUANTITIES

_KEYS = {
    "current": "current_A",
    "voltage": "voltage_V",
    **{
        name: f"{name}_degC" for name in ("core", "surface", "top", "bottom", "ambient", "setpoint")
    },
}
_ESTIMATE_LAG = 120.0
"""Seconds by which an estimate may trail the newest current and still be shown."""
_ALERTS = 5


class Latest:
    def __init__(self, limit: float) -> None:
        self._limit = limit
        self.estimate: Estimate | None = None
        self.powered = -math.inf
        """When current last flowed."""
        self._values: dict[str, tuple[float, float]] = {}
        """By quantity, its time and its value."""
        self._alerts: deque[dict[str, Any]] = deque(maxlen=_ALERTS)

    def add(self, stream: str, rows: Rows) -> None:
        for quantity, values in zip(QUANTITIES[stream], rows.T[1:], strict=False):
            for index in np.flatnonzero(~np.isnan(values))[-1:]:
                reading = (float(rows[index, 0]), float(values[index]))
                self._values[quantity] = max(reading, self._values.get(quantity, reading))
        if stream == "electrical":
            self.powered = rows[np.abs(rows[:, 1]) > 0, 0].max(initial=self.powered)

    def alert(self, when: float, level: str, message: str) -> None:
        self._alerts.append({"time_s": when, "level": level, "message": message})

    def describe(self, fresh: set[str]) -> dict[str, Any]:
        """`fresh` are the quantities whose files or instruments still give rows."""
        values = {name: value for name, (_, value) in self._values.items() if name in fresh}
        estimate, newest = self.estimate, self._values.get("current", (math.inf,))[0]
        if estimate and ("current" not in fresh or newest - estimate.time > _ESTIMATE_LAG):
            estimate = None
        places = [place for place in ("core", "surface", "top", "bottom") if place in values]
        hottest = [(values[place], f"the {place} thermocouple") for place in places]
        if estimate and estimate.settled:
            hottest.append((estimate.ceiling, "the top of the estimate's band"))
        degrees, source = max(hottest, default=(math.nan, ""))
        return {
            **{key: values.get(quantity) for quantity, key in _KEYS.items()},
            "estimate": estimate and describe_estimate(estimate),
            "limit_degC": self._limit,
            "hottest_degC": degrees,
            "margin_K": self._limit - degrees,
            "margin_from": source,
            "alerts": list(self._alerts),
        }
