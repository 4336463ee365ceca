"""Whether the connected cell can be the one that its file describes.

These checks come before any direct current. They refuse only what this cell cannot show, so they
catch another chemistry, another size, a reversed or missing cell and a wrong state of charge.
They cannot tell two similar cells apart.
"""

import math

from drivers import ImpedanceSample
from estimators.heat import Curve, lookup, soc_at_rest
from labrig.settings.cell import Cell

_AT_LIMIT = 0.05
"""Volts by which a cell may rest beyond a limit or its charge voltage."""
_SOC_ERROR = 0.15
"""By which a stated or counted state of charge may be off."""
_UNRESTED = 0.12
"""Volts of polarisation and hysteresis in a cell that has only just come to rest."""
_NEARLY_EMPTY = 0.1
"""Under this state of charge any voltage down to the limit is possible."""
_PLATEAU = 0.2
"""Volts. A cell whose charge voltage is under `_SLOPING` stays this near its nominal voltage."""
_SLOPING = 3.8
"""Volts. Cells that are charged to more have a sloping curve; LFP and titanate are flat."""
_RELAXATION = 0.3
"""Volts by which the voltage may move between a stop and a resume."""
_IMPEDANCE_FACTOR = 2.5
"""Between a point and the calibration. Ageing and other leads stay well within it."""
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
    if left_at is not None and _moved(cell, volts, left_at):
        return f"{found}, and was left at {left_at:.2f} V; check that it is the same cell"
    return ""


def impedance_mismatch(cell: Cell, point: ImpedanceSample, temperature: float) -> str:
    """`temperature` is the cell's, or NaN."""
    found = f"the cell's resistance at {point.frequency:g} Hz is {1e3 * point.real:.3g} mΩ"
    capacity = cell.settings.electrical.capacity_Ah
    low, high = (product / capacity for product in _OHM_AMPERE_HOURS)
    high *= 2 ** (max(20.0 - temperature, 0.0) / _COLD_DOUBLING) if temperature < 20 else 1.0
    if not low <= point.real <= high:
        return (
            f"{found}, but one of {capacity:g} Ah has {1e3 * low:.3g} to {1e3 * high:.3g} mΩ; "
            "check the cell and its leads"
        )
    calibration = cell.calibration
    value = calibration and calibration.select(point.frequency, point.real, point.imag)
    if calibration is None or value is None or math.isnan(temperature):
        return ""
    # The offset makes the feature a positive resistance, which a ratio can be taken of.
    expected = calibration.predict(temperature)[0]
    ratio = (value + calibration.offset) / (expected + calibration.offset)
    if not 1 / _IMPEDANCE_FACTOR <= ratio <= _IMPEDANCE_FACTOR:
        return (
            f"the cell's impedance ({calibration.feature} at {point.frequency:g} Hz) is "
            f"{1e3 * value:.3g} mΩ, but its calibration gives {1e3 * expected:.3g} mΩ at "
            f"{temperature:.1f} °C; check the cell and its leads"
        )
    return ""


def _rest_voltages(cell: Cell, soc: float | None) -> tuple[float, float]:
    limits, heat = cell.settings.limits, cell.model.heat
    full = cell.settings.electrical.charge_voltage_V or limits.voltage_max_V
    least, most = (0.0, 1.0) if soc is None else (soc - _SOC_ERROR, soc + _SOC_ERROR)
    lowest, highest = _envelope(heat.ocv, full)
    spread = _UNRESTED + lookup(heat.hysteresis, 0.5)
    low = lookup(lowest, least) - spread if least >= _NEARLY_EMPTY else -math.inf
    high = lookup(highest, most) + spread
    top = max(full, lookup(heat.ocv, 1.0)) + _AT_LIMIT
    return max(low, limits.voltage_min_V - _AT_LIMIT), top if most >= 1 else min(high, top)


def _envelope(ocv: Curve, full: float) -> tuple[Curve, Curve]:
    """The lowest and the highest curve that a file's voltage allows."""
    if isinstance(ocv, tuple):
        # A table that stops short says nothing of what lies beyond it.
        below = ((0.0, 0.0),) if ocv[0][0] > 0 else ()
        above = ((1.0, max(full, ocv[-1][1])),) if ocv[-1][0] < 1 else ()
        return (*below, *ocv), (*ocv, *above)
    if full < _SLOPING or ocv < _SLOPING - 2 * _PLATEAU:
        return ((0.1, ocv - _PLATEAU), (0.5, ocv - _PLATEAU / 2)), ocv + _PLATEAU / 2
    return (
        ((0.1, ocv - 2 * _PLATEAU), (0.5, ocv - _PLATEAU / 2), (1.0, ocv + _PLATEAU)),
        ((0.0, ocv), (0.5, ocv + _PLATEAU), (1.0, full)),
    )


def _moved(cell: Cell, volts: float, left_at: float) -> bool:
    """A cell that was emptied recovers by much more than any other relaxes."""
    emptied = left_at < lookup(cell.model.heat.ocv, _NEARLY_EMPTY) - _RELAXATION
    return abs(volts - left_at) > _RELAXATION and not (emptied and volts > left_at)
