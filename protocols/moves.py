"""What `charge`, `discharge` and `set_soc` ask for, with their defaults filled in."""

import math
from dataclasses import dataclass

from drivers import MeasureImpedance
from protocols.bench import CellRatings
from protocols.steps import SetSoc, Transfer

_LOWEST_WORKING_VOLTAGE = 0.5
"""Keeps a power's current finite for a cell whose lower limit is zero."""


@dataclass(frozen=True)
class Move:
    current: float
    """Signed. With a power, the most that it may take."""
    duration: float = math.inf
    voltage: float | None = None
    soc: float | None = None
    taper: float | None = None
    """Not signed, like the power."""
    power: float | None = None
    point: MeasureImpedance | None = None
    point_period: float = math.inf
    """Seconds of current between impedance points."""
    unbroken: bool = False

    @property
    def sign(self) -> float:
        return math.copysign(1.0, self.current)

    @property
    def ends_on_voltage_alone(self) -> bool:
        """The duration of a move that tapers is only its time-out."""
        return self.soc is None and (self.duration == math.inf or bool(self.taper))

    def charge_from(self, soc: float, cell: CellRatings) -> float:
        """The most coulombs: until the target state of charge, or else until full or empty."""
        target = float(self.current > 0) if self.soc is None else self.soc
        return max((target - soc) * cell.coulombs * self.sign, 0.0)

    def final_soc(self, cell: CellRatings) -> float | None:
        """1 or 0 if tapering leaves the cell full or empty, whatever the count says."""
        if not (self.taper and self.voltage):
            return None
        if self.current > 0:
            return 1.0 if self.voltage >= (cell.charge_voltage or math.inf) else None
        return 0.0 if self.voltage <= cell.voltage_min else None


def transfer_move(step: Transfer, cell: CellRatings) -> Move:
    """A charge stops at the cell's charge voltage; a discharge with no other end, at its lowest."""
    charging = step.type == "charge"
    endless = step.duration_s is None and step.until_soc is None
    default = cell.charge_voltage if charging else cell.voltage_min if endless else None
    voltage = step.until_voltage_V or default
    size = step.current_A or (step.c_rate or 0.0) * cell.capacity_Ah
    if step.power_W:
        lowest = cell.voltage_min if charging else voltage or cell.voltage_min
        size = step.power_W / max(lowest, _LOWEST_WORKING_VOLTAGE)
    point = cell.point(step.frequency_Hz, step.amplitude_App)
    return Move(
        current=size if charging else -size,
        duration=step.duration_s or math.inf,
        voltage=voltage,
        soc=step.until_soc,
        taper=step.taper_c_rate and step.taper_c_rate * cell.capacity_Ah,
        power=step.power_W,
        point=point if step.eis_every_s else None,
        point_period=step.eis_every_s or math.inf,
        unbroken=step.unbroken,
    )


def set_soc_moves(step: SetSoc, cell: CellRatings, soc: float, known: bool) -> list[Move]:
    current, taper = step.c_rate * cell.capacity_Ah, step.taper_c_rate * cell.capacity_Ah
    down = Move(-current, soc=step.soc, voltage=cell.voltage_min)
    if not known:
        return [Move(current, voltage=cell.charge_voltage, taper=taper), down]
    if step.soc <= soc:
        return [down]
    return [
        Move(
            current, voltage=cell.charge_voltage, soc=step.soc, taper=cell.charge_voltage and taper
        )
    ]
