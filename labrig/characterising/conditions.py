"""The temperatures and currents at which cells are characterised, within their own limits."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from labrig.errors import InputError
from labrig.settings.cell import Cell
from protocols.bench import CellRatings

_COLDEST, _HOTTEST = 5.0, 50.0
"""°C. Below, a chamber with no dryer gathers frost; above, a charged cell ages within hours."""
_UNDER_THE_LIMIT = 8.0
"""Kelvin, which keeps a chamber's overshoot clear of the pause before a trip."""
_LEAST_SPAN = 15.0
_ROOM_FOR_HEAT = 15.0
"""Kelvin between the air and the highest temperature for charging."""
_RIPPLE = 3.0
"""Kelvin from a lower limit."""

_WANTED_RISE = 12.0
"""Kelvin at the surface. The gradient inside, which gives the conductivity, grows with it."""
_USUAL_H = 30.0
"""W/m²/K in a chamber with a fan."""
_USUAL_RESISTANCE = 0.15
"""Ohms times ampere-hours, for the plan that is shown before the cell has been measured."""
_PULSE_RESISTANCE = 0.5
"""The share of a cell's steady resistance that pulses of ten seconds meet, their rests included."""
_FASTEST_STEADY, _FASTEST_PULSES = 5.0, 8.0
"""In C, since a file with no continuous limit may hold a pulse rating."""
_OF_THE_LIMIT = 0.98


@dataclass(frozen=True)
class Climate:
    """In °C. All the cells in a chamber share it."""

    coldest: float
    hottest: float
    mild: float
    """Where charge is moved."""
    heating: float
    check: float

    def between(self, share: float) -> float:
        """From the mild temperature: -1 is the coldest, and 1 the hottest."""
        end = self.hottest if share > 0 else self.coldest
        return float(round(self.mild + abs(share) * (end - self.mild)))


def climate(cells: Sequence[Cell], span: Sequence[float] | None = None) -> Climate:
    ratings = [cell.ratings for cell in cells]
    lowest = max(cell.temperature_min for cell in ratings) + _RIPPLE
    highest = min(cell.temperature_max for cell in ratings) - _UNDER_THE_LIMIT
    coldest, hottest = span or (max(_COLDEST, lowest), min(_HOTTEST, highest))
    if coldest < lowest or hottest > highest:
        raise InputError(
            f"the cell's limits allow a sweep from {lowest:g} to {highest:g} °C, not from "
            f"{coldest:g} to {hottest:g} °C"
        )
    if hottest - coldest < _LEAST_SPAN:
        raise InputError(
            f"{coldest:g} to {hottest:g} °C is too narrow: a sweep needs {_LEAST_SPAN:g} K or more",
            "See --temperatures, and the temperature limits in the cell file.",
        )
    least = max(coldest + 2, *[cell.charge_temperature_min + _RIPPLE for cell in ratings])
    most = min(hottest - 5, *[cell.charge_temperature_max - _ROOM_FOR_HEAT for cell in ratings])
    if least > most:
        raise InputError(
            f"no temperature from {coldest:g} to {hottest:g} °C leaves room to charge the cell",
            "See --temperatures, and the charge temperature limits in the cell file.",
        )
    mild, heating, check = (min(max(wanted, least), most) for wanted in (25.0, 15.0, 28.0))
    return Climate(coldest, hottest, mild, heating, check)


def require_full_range(cell: Cell) -> None:
    ratings = cell.ratings
    if ratings.charge_voltage is None:
        raise InputError(
            "characterise must charge the cell to full, but its file has no charge_voltage_V",
            "Copy it from the data sheet into [electrical].",
        )
    if ratings.soc_min > 0 or ratings.soc_max < 1:
        raise InputError(
            "characterise goes from full to empty, but the cell file has soc_min or soc_max",
            "Take them out, and put them into the file that characterise writes.",
        )


def gentle_c_rate(cell: CellRatings, wanted: float) -> float:
    """Within the continuous limits of both directions."""
    limit = min(cell.continuous_limit(charging=True), cell.continuous_limit(charging=False))
    return rounded_down(min(wanted, _OF_THE_LIMIT * limit / cell.capacity_Ah))


def rounded_down(value: float) -> float:
    """To three figures."""
    decimals = 2 - math.floor(math.log10(value))
    return float(math.floor(value * 10**decimals + 1e-9) / 10**decimals)


@dataclass(frozen=True)
class Currents:
    """Amperes, not signed, that warm the cell enough to measure it."""

    steady: float
    pulse_out: float
    pulse_in: float


def heating_currents(cell: Cell, resistance: float | None) -> Currents:
    """`resistance` is in ohms under a steady current; None if it has not been measured yet."""
    ratings, geometry = cell.ratings, cell.settings.geometry
    one_c = ratings.capacity_Ah
    resistance = resistance or _USUAL_RESISTANCE / one_c
    side = geometry.volume / geometry.depth * (2 if geometry.shape == "cylinder" else 1)
    square = _WANTED_RISE * _USUAL_H * side / resistance
    most_out, most_in = (
        min(_OF_THE_LIMIT * ratings.continuous_limit(charging), _FASTEST_PULSES * one_c)
        for charging in (False, True)
    )
    # Pulses that leave the charge as it is have the product of their sizes as their mean square.
    pulse_in = min(math.sqrt(square / _PULSE_RESISTANCE), most_in)
    return Currents(
        steady=rounded_down(min(math.sqrt(square), most_out, _FASTEST_STEADY * one_c)),
        pulse_out=rounded_down(min(square / _PULSE_RESISTANCE / pulse_in, most_out)),
        pulse_in=rounded_down(pulse_in),
    )
