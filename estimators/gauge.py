"""Follows the state of charge and the open-circuit voltage U, and from them the heat.

U has two witnesses. The cell file's curve is exact if it exists and the charge count is right. The
cell's own voltage, less its resistance times the current, is rough under load but exact at rest.
The curve is believed until it is known to be missing or is caught giving too little heat.

Heat is reckoned from the middle of the hysteresis, since the loop's area is dissipated too. The
branch that the cell is on matters only for reading its voltage.
"""

import math
from typing import NamedTuple

from estimators.estimate import KELVIN
from estimators.heat import HeatModel, lookup, soc_at_rest
from estimators.jumps import Jumps

UNKNOWN_SOC_STD = 0.3
"""Of a state of charge that may be anything, and is taken as a half."""
RESTED_SOC_STD = 0.04
"""Of one that was read from a rested voltage."""

_COUNTED_SOC_STD = 0.01
"""Of one that was given, and counted since."""
_UNSTATED_OCV_STD = 0.015
"""V, of a curve that does not say how well it is known."""
_UNSTATED_ENTROPIC_STD = 1e-4
"""V/K: the usual size of an entropic term that nobody measured."""
_MISSING_SLOPE = 1.0
"""V per unit state of charge that one number leaves out, unless the cell is LFP."""
_HYSTERESIS_SWING = 0.03
"""Share of the capacity over which the voltage moves to the other branch, as a time constant."""
RESTING = 1 / 50 / 3600
"""Capacities a second (C/50) below which the cell is at rest."""
_RESTED = 60.0
"""Seconds of rest before the voltage is learnt from."""
_GLANCE = 10.0
"""Seconds between looks at a resting voltage."""
_RECENT = 30.0
"""Seconds over which voltage and current are averaged, to compare the two witnesses."""
_RELAXATION = 400.0
"""Seconds in which the slow part of the polarisation fades."""
_FIRST_POLARISATION = 0.08
"""V that may be left, at the first sample, of a load that came before the record."""
_REST_TOLERANCE = 0.02
"""V by which a rested cell may differ from a right curve, by temperature and age."""
_SUSTAINED = 1.5
"""The resistance to a lasting current, over that to a jump."""
_SUSTAINED_STD = 0.35
"""The share of it that is unknown."""


class Heat(NamedTuple):
    watts: float
    """I (V - U), which is never negative."""
    entropic: float
    """I dU/dT in W/K, to be multiplied by the absolute cell temperature."""
    doubt: float
    """The watts that an error of one standard deviation in U adds. It has the current's sign."""


class Gauge:
    """Takes one second at a time. `soc` is always a number, and `soc_std` says how good it is."""

    def __init__(self, model: HeatModel, soc: float) -> None:
        self._model = model
        self.soc, self.soc_std = 0.5, UNKNOWN_SOC_STD
        self._branch = 0.0
        """Of the hysteresis: 1 after a long charge, and -1 after a long discharge."""
        self._offset = 0.0
        """V that rests have added to the curve."""
        self._moved = 0.0
        """State of charge gained since the last rest."""
        self._last_current, self._skipped = math.nan, 0.0
        """The current before a gap, and the gap's seconds."""
        self._rest = 0.0
        self._glanced = math.nan
        """The voltage at the last look."""
        self._learning = False
        self._jumps = Jumps(model.capacity)
        self._recent_current = self._recent_overvoltage = self._slow_polarisation = 0.0
        self._earlier_load = _FIRST_POLARISATION
        self._owed = 0.0
        """Joules of negative heat that later seconds have yet to make up for."""
        self._lacks_curve = model.lacks_curve
        ocv_std = _UNSTATED_OCV_STD if model.ocv_std is None else model.ocv_std
        entropic_std = _UNSTATED_ENTROPIC_STD if model.entropic_std is None else model.entropic_std
        self._ocv_std, self._curve_std = ocv_std, math.hypot(ocv_std, entropic_std * (KELVIN + 25))
        self.set_soc(soc)

    def set_soc(self, soc: float) -> None:
        if math.isfinite(soc):
            self.soc, self.soc_std, self._skipped = soc, _COUNTED_SOC_STD, 0.0

    def begin(self, current: float, voltage: float) -> None:
        """The first sample, which may be the only one at rest."""
        self._jumps.restart(current, voltage)
        if self._model.learns and abs(current) < RESTING * self._model.capacity:
            self._learn(voltage)

    def skip(self, seconds: float = 1.0) -> None:
        """A time of which nothing is known."""
        self._jumps.restart()
        self._rest = 0.0
        self._skipped += seconds

    def take(self, current: float, voltage: float, power: float) -> Heat:
        """From one second's means of I, V and I V."""
        model = self._model
        step = current / model.capacity
        middle, self.soc = self.soc + step / 2, self.soc + step
        ocv = lookup(model.ocv, middle) + self._offset
        hysteresis = 0.0
        if model.hysteresis:
            towards = math.copysign(1.0, step) - self._branch
            self._branch += towards * min(abs(step) / _HYSTERESIS_SWING, 1.0)
            hysteresis = self._branch * lookup(model.hysteresis, middle)
        entropic = current * lookup(model.entropic, middle)
        if not model.learns:
            return Heat(power - current * ocv, entropic, 0.0)

        if self._skipped:
            self._doubt_the_count(current)
        self._last_current = current
        self._moved += step
        power += self._jumps.take(current, voltage)
        self._follow(current, voltage, ocv + hysteresis)
        if abs(step) >= RESTING:
            self._rest, self._learning = 0.0, False
        else:
            self._rest += 1.0
            if self._rest >= _RESTED and self._rest % _GLANCE == 0:
                self._learn(voltage)
            if self._rest % _GLANCE == 0:
                self._glanced = voltage
        correction, std = self._weigh() if current else (0.0, 0.0)
        # Voltage and current that were sampled apart can give a negative second. To drop it would
        # bias the sum, so it is taken from the seconds that follow.
        balance = power - current * (ocv + correction) - self._owed
        self._owed = -balance * (1 - 1 / _RECENT) if balance < 0 else 0.0
        return Heat(balance if balance > 0 else 0.0, entropic, current * std)

    @property
    def _lost_on_the_curve(self) -> bool:
        return self.soc_std > RESTED_SOC_STD and isinstance(self._model.ocv, tuple)

    def _doubt_the_count(self, current: float) -> None:
        """The current may have gone on through a gap, or have stopped. Nothing tells which."""
        amperes = (abs(self._last_current) + abs(current)) / 2
        missed, self._skipped = amperes * self._skipped / self._model.capacity, 0.0
        if missed > _COUNTED_SOC_STD:
            self.soc_std = min(math.hypot(self.soc_std, missed), UNKNOWN_SOC_STD)

    def _follow(self, current: float, voltage: float, ocv: float) -> None:
        """Update the running means."""
        self._recent_current += (current - self._recent_current) / _RECENT
        self._recent_overvoltage += (voltage - ocv - self._recent_overvoltage) / _RECENT
        slow = (_SUSTAINED - 1) * self._jumps.resistance * current
        self._slow_polarisation += (slow - self._slow_polarisation) / _RELAXATION
        self._earlier_load *= 1 - 1 / _RELAXATION

    def _weigh(self) -> tuple[float, float]:
        """Volts to add to the curve's U, and the standard deviation of the result."""
        drop = _SUSTAINED * self._jumps.resistance * self._recent_current
        gap = self._recent_overvoltage - drop
        share = _SUSTAINED_STD if self._jumps.measured else 1.0
        rough = share * abs(drop) + abs(self._slow_polarisation) / 2 + self._ocv_std + 1e-3
        excess = max(abs(gap) - 2 * rough, 0.0)
        lost = 0.0
        if self._lacks_curve:
            lost = _MISSING_SLOPE * abs(self._moved) + 2 * excess
        elif gap * drop < 0 or self._lost_on_the_curve:
            lost = 4 * excess
        # A resistance that climbs, as it does near empty, also gives more heat than expected. So
        # a curve that gives too much is still believed, and only the band allows for it.
        weight = lost * lost / (lost * lost + rough * rough)
        variance = self._curve_std**2 + weight * rough * rough + (1 - weight) * excess * excess / 4
        if self.soc_std > _COUNTED_SOC_STD:
            above, below = (lookup(self._model.ocv, self.soc + s * self.soc_std) for s in (1, -1))
            variance += (1 - weight) * (above - below) ** 2 / 4
        return weight * gap, math.sqrt(variance)

    def _learn(self, voltage: float) -> None:
        """A rested voltage that the curve cannot explain mends the count, or else the curve."""
        model = self._model
        hysteresis = lookup(model.hysteresis, self.soc)
        # A relaxation has about as far to go as its present rate would take it in twice its age.
        creep = abs(voltage - self._glanced) / _GLANCE if self._rest else 0.0
        voltage -= self._branch * hysteresis
        miss = voltage - lookup(model.ocv, self.soc)
        unrelaxed = 2 * abs(self._slow_polarisation) + self._earlier_load
        unrelaxed += 2 * creep * min(self._rest, _RELAXATION)
        tolerance = _REST_TOLERANCE + 2 * self._ocv_std + hysteresis + unrelaxed
        unknown = self._lost_on_the_curve
        self._learning |= abs(miss) > tolerance or self._lacks_curve
        self._moved, before, self._offset = 0.0, self._offset, 0.0
        if (self._learning or unknown) and (soc := soc_at_rest(model.ocv, voltage)) is not None:
            self.soc, self.soc_std, self._learning = soc, RESTED_SOC_STD, True
            self._recent_overvoltage = 0.0
        elif self._learning and self._lacks_curve:
            self._offset = miss
        elif self._learning and isinstance(model.ocv, tuple):
            self.soc_std = UNKNOWN_SOC_STD
        self._recent_overvoltage -= self._offset - before if self._rest else 0.0
