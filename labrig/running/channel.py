"""One cell for as long as the campaign lasts: its potentiostat, sensors, charge and estimator."""

import math
import statistics
from collections.abc import Sequence
from typing import Any

from drivers import ElectricalSample
from drivers.scanning import Scan
from labrig.errors import InputError
from labrig.running.acquisition import Acquisition, Outlet
from labrig.running.admission import FirstLook
from labrig.running.links import ChamberReading
from labrig.running.orders import CellOrders, Ended, Outcome, Start
from labrig.running.station import Station
from labrig.safety import identity
from labrig.settings.cell import Cell
from labrig.settings.rig import PLACES

_FIRST_READINGS = 5.0
"""Seconds for which the cell's identity check waits for a temperature."""


class Channel:
    def __init__(self, station: Station, orders: CellOrders) -> None:
        self.station, self.name, self.sample = station, orders.name, orders.sample
        self.potentiostat = station.instruments.potentiostats[self.name]
        self.start: Start | None = orders.start
        """Until the first run has taken it."""
        self.setpoint = orders.start.setpoint
        """That this cell's protocols last asked for."""
        self.outlet: Outlet | None = None
        """Its run, while it has one."""
        self._first_rows: Sequence[ElectricalSample] = ()
        self._unfiled: list[tuple[str, str, bool]] = []
        """Events that the next run's file is to hold."""
        self.acquisition = Acquisition(station, orders, self)

    @property
    def cell(self) -> Cell:
        return self.acquisition.cell

    @property
    def soc(self) -> float | None:
        """None while it is not known."""
        return self.acquisition.soc if self.acquisition.soc_known else None

    def record(self, stream: str, row: Sequence[Any]) -> None:
        if self.outlet:
            self.outlet.record(stream, row)

    def event(self, level: str, message: str, shared: bool = False) -> None:
        if outlet := self.outlet:
            outlet.event(level, message, shared)
        elif not self.station.agenda.ending(self.name):
            self._unfiled.append((level, message, shared))

    def allow(self, seconds: float) -> None:
        """Tell the watchdog within how long it will hear from this cell again."""
        self.station.allow(self.name, seconds)

    def admit(self) -> None:
        """Raises `InputError` if the connected cell is not the file's, unless it is trusted.

        A state of charge that is not known is taken from the voltage, if the curve allows.
        """
        station, acquisition, start = self.station, self.acquisition, self.start or Start()
        patience = station.rig.settings.safety.give_up_s
        look = FirstLook(self.potentiostat, self.cell, station.clock, patience)
        cause = look.voltage_mismatch(self.soc, start.rest_voltage)
        cause = cause or look.impedance_mismatch(self.soc, self._first_temperature())
        volts = look.voltage
        found = None if start.soc_known else identity.soc_from_voltage(self.cell, volts)
        if cause and not station.trust_cell:
            raise InputError(
                f"{self.name}: {cause}" if self.name else cause,
                "No current has flowed. If this is the right cell, give --trust-cell.",
            )
        if cause:
            self.event("warning", f"{cause}; going on, as --trust-cell was given")
        elif found is not None:
            acquisition.soc, acquisition.soc_known = found, True
            self.event("info", f"the state of charge is {found:.0%}, by {volts:.3f} V at rest")
        if start.unbroken and not acquisition.soc_known:
            self.event("warning", "the step ran on unwatched, so the charge count is uncertain")
        self._first_rows = look.rows

    def begin_file(self, time: float, at_once: bool) -> None:
        """The outlet is a file that begins, or goes on, at `time`.

        `at_once` says that nothing has happened since `admit`, whose rows then belong in it.
        """
        start, self.start = self.start, None
        if at_once:
            # A replay has none of these, and the estimate must start on the same second in both.
            self.acquisition.discard_news()
        self.acquisition.begin_file(time)
        if start and start.zero:
            self.acquisition.adopt_zero((time, *start.zero[1:]))
        if at_once:
            self.acquisition.take(self._first_rows)
        while self._unfiled:
            self.event(*self._unfiled.pop(0))

    def stand_by(self) -> Outcome | None:
        """One look at a cell that has no run now. Returns why its work must end, if it must.

        It is still in the chamber, so its heat can stop the others even after its own work has.
        """
        self.acquisition.coast()
        self.acquisition.collect()
        outcome = None
        try:
            self.station.attend(self.name)
        except Ended as ended:
            outcome = ended.outcome
        cause = self.acquisition.guard.cause
        return self.tripped(cause) if cause else outcome

    def tripped(self, cause: str) -> Outcome:
        """Stops the other cells too if the cause is shared, or this cell is too hot."""
        acquisition = self.acquisition
        if acquisition.rig_guard.cause:
            self.station.halt(Outcome("tripped", acquisition.rig_guard.cause))
        elif acquisition.guard.spreads:
            overheating = acquisition.guard.overheating
            self.station.halt(Outcome("tripped", f"cell {self.name} is too hot: {overheating}"))
        return Outcome("tripped", cause)

    def _first_temperature(self) -> float:
        """The lower of the cell's and the air's, since a thermocouple may be broken. Or NaN."""
        station, inbox = self.station, self.acquisition.inbox
        inputs = station.instruments.inputs[self.name]
        deadline = station.clock.now() + _FIRST_READINGS + station.clock.slack
        while True:
            news = [inbox[index] for index in range(len(inbox))]
            scans = [each.degrees for each in news if isinstance(each, Scan)]
            if scans or not station.logger or station.clock.now() > deadline:
                break
            station.clock.sleep(0.2)
        fixed = station.rig.settings.ambient_degC
        of_cell = [scan[inputs[place]] for scan in scans for place in PLACES if place in inputs]
        air = _first_median(
            [scan[inputs["ambient"]] for scan in scans if "ambient" in inputs],
            [each.sample.temperature for each in news if isinstance(each, ChamberReading)],
            [] if fixed is None else [fixed],
        )
        return min((t for t in (_first_median(of_cell), air) if math.isfinite(t)), default=math.nan)


def _first_median(*candidates: list[float]) -> float:
    """Of the first list that has a reading."""
    for values in candidates:
        if finite := [value for value in values if math.isfinite(value)]:
            return statistics.median(finite)
    return math.nan
