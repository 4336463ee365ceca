"""Whether the connected cell can be the one that its file describes.

These checks come before any direct current. They refuse only what this cell cannot show, so they
catch another chemistry, another size, a reversed or missing cell and a wrong state of charge.
They cannot tell two similar cells apart.
"""

import math
from typing import NamedTuple

from drivers import ElectricalSample, ImpedanceSample
from estimators.heat import Curve, lookup, soc_at_rest
from labrig.safety.electrical import LONGEST_ROW
from labrig.settings.cell import Cell

_AT_LIMIT = 0.05
"""Volts by which a cell may rest beyond a limit or its charge voltage."""
_SOC_ERROR = 0.15
"""By which a stated or counted state of charge may be off."""
_UNRESTED = 0.12
"""Volts of polarisation and hysteresis in a cell that has only just come to rest."""
_NEARLY_EMPTY = 0.1
"""Under this state of charge any voltage down to the limit is possible."""
_PHOSPHATE = (3.15, 3.4)
"""Nominal voltages of LFP cells, whose curve is flat."""
_FLAT_LOW = ((0.1, -0.2), (0.5, -0.1))
_FLAT_HIGH = 0.1
"""Volts from the nominal one, by state of charge."""
_SLOPING_LOW = ((0.1, -0.7), (0.3, -0.25), (0.5, -0.06), (1.0, 0.3))
_SLOPING_HIGH = ((0.0, 0.0), (0.5, 0.35), (1.0, 1.0))
"""The same for any other cell, as shares of the way from the nominal to the charge voltage."""
_WORN_OUT = 0.6
"""The share of its capacity that a cell has at least."""
_OVERSIZED = 1.25
"""The same at most."""
_MISCOUNT = 0.03
"""Of each discharge, by which the count may be off, so that days of cycling add up to no trip."""
_RELAXING = 120.0
"""Seconds: the time constant with which a polarisation outlasts its current."""
_HALF_FULL = 0.6
"""Beyond this a cell may climb as it likes: its own voltage limit is near."""
_RELAXATION = 0.3
"""Volts by which the voltage may move between a stop and a resume."""
_MISREADING = 20.0
"""Kelvin. Ageing and moved leads together shift the impedance by less."""
_STORED_AT = 20.0
"""°C. A cell that has just been put into a warm chamber may still be this cold."""
_OHM_AMPERE_HOURS = (0.002, 3.0)
"""Resistance times capacity at room temperature, from power cells to coin cells."""
_COLD_DOUBLING = 15.0
"""Kelvin under 20 °C for which the resistance may double."""


def soc_from_voltage(cell: Cell, volts: float) -> float | None:
    """None where the file has no curve, or the curve is too flat to tell."""
    return soc_at_rest(cell.model.heat.ocv, volts)


def voltage_mismatch(
    cell: Cell, volts: float, soc: float | None, left_at: float | None = None
) -> str:
    """`soc` is None if it is not known. `left_at` is the last rest voltage of a resumed run."""
    limits, found = cell.settings.limits, f"the cell rests at {volts:.2f} V"
    if not limits.voltage_min_V - _AT_LIMIT <= volts <= limits.voltage_max_V + _AT_LIMIT:
        return (
            f"{found}, outside its limits of {limits.voltage_min_V:g} to "
            f"{limits.voltage_max_V:g} V; check the cell and its leads"
        )
    low, high = _rest_voltages(cell, soc)
    if not low <= volts <= high:
        state = "" if soc is None else f" at a state of charge of {soc:.0%}"
        return (
            f"{found}, but the cell of this file rests between {low:.2f} and {high:.2f} V{state}; "
            f"check the cell{'' if soc is None else ', and --soc'}"
        )
    if left_at is not None and _moved(cell, volts, soc, left_at):
        return f"{found}, and was left at {left_at:.2f} V; check that it is the same cell"
    return ""


def impedance_mismatch(
    cell: Cell, point: ImpedanceSample, temperature: float, soc: float | None = None
) -> str:
    """`temperature` is the cell's, or NaN."""
    found = f"the cell's resistance at {point.frequency:g} Hz is {1e3 * point.real:.3g} mΩ"
    capacity = cell.settings.electrical.capacity_Ah
    low, high = (product / capacity for product in _OHM_AMPERE_HOURS)
    high *= 2 ** ((_STORED_AT - temperature) / _COLD_DOUBLING) if temperature < _STORED_AT else 1.0
    if not low <= point.real <= high:
        return (
            f"{found}, but one of {capacity:g} Ah has {1e3 * low:.3g} to {1e3 * high:.3g} mΩ; "
            "check the cell and its leads"
        )
    calibration = cell.calibration
    if calibration is None or math.isnan(temperature):
        return ""
    if (value := calibration.select(point.frequency, point.real, point.imag)) is None:
        return ""
    allowed = _MISREADING + 2 * calibration.doubt(temperature, soc)
    # The inside of a cell that was stopped a moment ago may be as hot as its limit.
    coldest = min(temperature, _STORED_AT) - allowed
    hottest = max(temperature + allowed, cell.settings.limits.temperature_max_degC)
    if (reading := calibration.read(value, soc)) < coldest or reading > hottest:
        return (
            f"by its calibration the cell's impedance means {reading:.0f} °C, but the cell is at "
            f"about {temperature:.0f} °C; check the cell and its leads"
        )
    return ""


class ChargingCurve:
    """Catches, while it is charged, a flat cell that rested like an empty sloping one.

    It stays too low for the charge that it takes, or, if it was nearly full, climbs too soon.
    Neither test uses the state of charge that labrig was told or has counted.
    """

    def __init__(self, cell: Cell) -> None:
        self._envelope, self._coulombs = _envelope(cell), cell.ratings.coulombs
        self._last = ElectricalSample(math.nan, 0.0, math.nan)
        self._taken = 0.0
        """Of the capacity, net, since the cell was emptiest. It is the least that it holds."""
        self._began_at = 1.0
        """The most that it held at first, by its rest voltage; or 1 since it may have been full."""
        self._net = 0.0
        """Of the capacity, the most that it has gained since then."""
        self._raised = self._lowered = 0.0
        """The most volts that are left of the polarisation by charging, and by discharging."""

    def check(self, sample: ElectricalSample, polarisation: float) -> str:
        """`polarisation` is the most, in volts, that the current can add or take away."""
        _, current, voltage = sample
        if math.isnan(current + voltage):
            return ""
        last, self._last = self._last, sample
        if math.isnan(last.time):
            self._began_at = 1.0 if current else self._fullest(voltage)
            return ""
        self._count(last, sample)
        self._relax(sample.time - last.time, current, polarisation)
        if current <= 0:
            return ""
        least_soc, most_soc = self._taken - _SOC_ERROR, max(self._most_soc, _NEARLY_EMPTY)
        low = lookup(self._envelope.lowest, least_soc) - _AT_LIMIT - self._lowered
        if least_soc > _NEARLY_EMPTY and voltage < low:
            return self._cause(voltage, f"above {low:.2f} V")
        high = lookup(self._envelope.highest, most_soc) + _UNRESTED
        high += max(polarisation, self._raised)
        if most_soc < _HALF_FULL and voltage > high:
            return self._cause(voltage, f"under {high:.2f} V")
        return ""

    @property
    def _most_soc(self) -> float:
        return self._began_at + self._net / (_WORN_OUT if self._net > 0 else _OVERSIZED)

    def _count(self, last: ElectricalSample, sample: ElectricalSample) -> None:
        span = sample.time - last.time
        moved = sample.current * min(span, LONGEST_ROW) / self._coulombs
        # While rows were lost, the current may have flowed either way.
        unseen = max(abs(last.current), abs(sample.current)) * max(span - LONGEST_ROW, 0.0)
        doubt = unseen / self._coulombs + _MISCOUNT * max(-moved, 0.0)
        self._taken = max(self._taken + moved - doubt, 0.0)
        self._net += moved + doubt
        if self._most_soc > 1:
            self._began_at, self._net = 1.0, 0.0

    def _relax(self, span: float, current: float, polarisation: float) -> None:
        kept = math.exp(-span / _RELAXING)
        self._raised, self._lowered = kept * self._raised, kept * self._lowered
        if math.isfinite(polarisation) and current > 0:
            self._raised = max(self._raised, polarisation)
        elif math.isfinite(polarisation):
            self._lowered = max(self._lowered, polarisation)

    def _fullest(self, volts: float) -> float:
        socs = (percent / 100 for percent in range(101))
        lowest = self._envelope.lowest
        return next((soc for soc in socs if lookup(lowest, soc) > volts + _AT_LIMIT), 1.0)

    def _cause(self, voltage: float, expected: str) -> str:
        return (
            f"after {self._taken:.0%} of its capacity has been charged the cell is at "
            f"{voltage:.2f} V, but the cell of this file would be {expected}"
        )


class _Envelope(NamedTuple):
    """The lowest and the highest open-circuit curve that a file allows."""

    lowest: Curve
    highest: Curve


def _envelope(cell: Cell) -> _Envelope:
    ocv, full = cell.model.heat.ocv, _full(cell)
    if isinstance(ocv, tuple):
        # A table that stops short says nothing of what lies beyond it.
        below = ((0.0, 0.0), (ocv[0][0] - 1e-6, 0.0)) if ocv[0][0] > 0.001 else ()
        above = ((ocv[-1][0] + 1e-6, max(full, ocv[-1][1])),)
        return _Envelope((*below, *ocv), (*ocv, *above))
    if _PHOSPHATE[0] <= ocv <= _PHOSPHATE[1]:
        return _Envelope(tuple((soc, ocv + volts) for soc, volts in _FLAT_LOW), ocv + _FLAT_HIGH)
    return _Envelope(
        tuple((soc, ocv + share * (full - ocv)) for soc, share in _SLOPING_LOW),
        tuple((soc, ocv + share * (full - ocv)) for soc, share in _SLOPING_HIGH),
    )


def _full(cell: Cell) -> float:
    return cell.settings.electrical.charge_voltage_V or cell.settings.limits.voltage_max_V


def _rest_voltages(cell: Cell, soc: float | None) -> tuple[float, float]:
    heat, (lowest, highest) = cell.model.heat, _envelope(cell)
    least, most = (0.0, 1.0) if soc is None else (soc - _SOC_ERROR, soc + _SOC_ERROR)
    spread = _UNRESTED + lookup(heat.hysteresis, 0.5)
    low = lookup(lowest, least) - spread if least >= _NEARLY_EMPTY else -math.inf
    top = max(_full(cell), lookup(heat.ocv, 1.0)) + _AT_LIMIT
    high = top if most >= 1 else min(lookup(highest, most) + spread, top)
    return max(low, cell.settings.limits.voltage_min_V - _AT_LIMIT), high


def _moved(cell: Cell, volts: float, soc: float | None, left_at: float) -> bool:
    """A cell that was stopped under load relaxes towards its curve, and an emptied one recovers."""
    lowest, highest = _envelope(cell)
    at = 0.5 if soc is None else soc
    curve = (lookup(lowest, at) + lookup(highest, at)) / 2
    relaxed = abs(volts - curve) < abs(left_at - curve)
    recovered = left_at < min(volts, lookup(lowest, _NEARLY_EMPTY)) and volts < lookup(lowest, 0.5)
    return abs(volts - left_at) > _RELAXATION and not relaxed and not recovered
