"""The heat that the current makes, from current and voltage alone.

It uses no voltage curve and no state of charge, so a mistake in either cannot mislead a rule.
"""

import math

from drivers import ElectricalSample
from labrig.safety.electrical import LONGEST_ROW

_SMALLEST_STEP = 0.05
"""Of the 1C current: a change of current that shows the resistance."""
_KEPT = 0.9
"""Of what earlier steps have shown, at each new one."""
_SLOW_POLARISATION = 2.5
"""A cell's resistance to a long current is at most about this many times that to a step."""
_ENTROPIC_CHARGING = 0.12
_ENTROPIC_DISCHARGING = 0.03
"""Volts: T dU/dT where it cools a cell most, which is on charging one that is nearly empty."""
_NET_OVER = 30.0
"""Seconds over which the current is averaged for that."""
_RESTED = 30.0
"""Seconds at open circuit, after which the voltage stands for the open-circuit voltage."""


class HeatGauge:
    """`least` and `most` bracket the joules that have been dissipated so far."""

    def __init__(self, capacity_Ah: float) -> None:
        self.least = self.most = 0.0
        self.last_powered = -math.inf
        self._smallest_step = _SMALLEST_STEP * capacity_Ah
        self._resistance: float | None = None
        self._products = self._squares = self._net_current = 0.0
        self._latest_resistance = 0.0
        self._rest_voltage = math.nan
        self._last = ElectricalSample(-math.inf, 0.0, math.nan)

    def add(self, sample: ElectricalSample) -> None:
        time, current, voltage = sample
        if math.isnan(current + voltage):
            return
        last, self._last = self._last, sample
        span = min(time - last.time, LONGEST_ROW)
        self._net_current += (self._net_current - current) * math.expm1(-span / _NET_OVER)
        if abs(step := current - last.current) > self._smallest_step:
            self._learn(step, voltage - last.voltage)
        if current == 0:
            rested = time - self.last_powered > _RESTED
            self._rest_voltage = voltage if rested else self._rest_voltage
            return
        self.last_powered = time
        # Too large on a cell whose open-circuit voltage has moved since the rest.
        since_rest = abs(current * (voltage - self._rest_voltage))
        watts = 0.0 if math.isnan(since_rest) else since_rest
        if self._resistance is not None:
            ohmic = current * current * self._resistance
            self.least += max(ohmic - self._absorbed(), 0.0) * span
            watts = min(max(watts, ohmic), _SLOW_POLARISATION * ohmic)
        self.most += watts * span

    def most_polarisation(self, current: float) -> float:
        """In volts; infinite while the resistance is not known.

        The latest step counts by itself too, since the cell may have cooled after the others.
        """
        resistance = max(self._resistance or math.inf, self._latest_resistance)
        return _SLOW_POLARISATION * abs(current) * resistance if current else 0.0

    def _absorbed(self) -> float:
        """The most watts that the reaction can take up. Over pulses both ways they cancel."""
        return max(
            _ENTROPIC_CHARGING * self._net_current, -_ENTROPIC_DISCHARGING * self._net_current
        )

    def _learn(self, amperes: float, volts: float) -> None:
        """Least squares, since after a small step the voltage mostly relaxes from earlier ones."""
        self._latest_resistance = volts / amperes
        self._products = _KEPT * self._products + amperes * volts
        self._squares = _KEPT * self._squares + amperes * amperes
        if self._products > 0:
            self._resistance = self._products / self._squares
