"""At which state of charge a current meets a voltage. The cell's resistance is not known here."""

from typing import NamedTuple

import numpy as np

from protocols.bench import CellRatings

_CURVE_ERROR = 0.05
"""Volts, for hysteresis, temperature and ageing."""
_USUAL_POLARISATION = 0.1
_MOST_POLARISATION = 0.25
"""Volts at 1C and room temperature."""
_ROOM = 20.0
_COLD_DOUBLING = 15.0
"""Kelvin under the room's temperature for which the polarisation may double."""
_LEAST_END_SLOPE = 1.0
"""Volts per unit of state of charge, of any cell that is nearly full or empty."""


class VoltageEnd(NamedTuple):
    """States of charge, in the order in which the current passes them."""

    earliest: float
    usual: float
    latest: float
    whole: bool
    """The voltage is the cell's own for full or empty, so that is what the step asks for."""


def voltage_end(
    cell: CellRatings, voltage: float, current: float, setpoint: float | None
) -> VoltageEnd:
    """With no curve it can be anywhere, and on a flat one nearly so."""
    sign, end = (1, 1.0) if current > 0 else (-1, 0.0)
    bound = (cell.charge_voltage or cell.voltage_max) if current > 0 else cell.voltage_min
    whole = (voltage - bound) * sign >= 0
    cold = 0.0 if setpoint is None else max(_ROOM - setpoint, 0.0)
    c_rate = abs(current) / cell.capacity_Ah
    most = _CURVE_ERROR + _MOST_POLARISATION * c_rate * 2 ** (cold / _COLD_DOUBLING)
    if not cell.ocv:
        earliest = end - sign * most / _LEAST_END_SLOPE if whole else 1 - end
        return VoltageEnd(earliest, end, end, whole)
    socs, volts = np.array(cell.ocv[::sign]).T
    rising = np.maximum.accumulate(sign * volts)

    def soc_at(polarisation: float, before: float, beyond: float) -> float:
        """A table that stops short says nothing of what lies past its ends."""
        return float(np.interp(sign * voltage - polarisation, rising, socs, before, beyond))

    earliest = soc_at(most, 1 - end, socs[-1])
    if whole:
        return VoltageEnd(earliest, end, end, whole)
    usual = soc_at(_USUAL_POLARISATION * c_rate, socs[0], socs[-1])
    return VoltageEnd(earliest, usual, soc_at(-_CURVE_ERROR, socs[0], end), whole)
