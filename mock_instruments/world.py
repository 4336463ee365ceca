"""The simulated truth: cells, air and channels on one time line, with their faults."""

import random
import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from mock_instruments.cells import CellDesign, as_switched
from mock_instruments.channel import Channel, Load
from mock_instruments.faults import LINK_FAULTS, Fault, Switches
from mock_instruments.physics import Air, Cell, DummyLoad
from mock_instruments.thermocouples import FLAWS, IDEAL, Thermocouple

FITTED_ROLES = {
    "both": ("core", "surface"),
    "surface": ("surface",),
    "core": ("core",),
    "none": (),
    "ends": ("surface", "top", "bottom"),
    "all": ("core", "surface", "top", "bottom"),
}
"""The thermocouples on each cell, by the `thermocouples` switch."""
_WILD = {"wild-sample": 60.0, "cold-sample": -60.0}
"""Kelvin."""


class Truth(NamedTuple):
    time: float
    current: float
    voltage: float
    core: float
    surface: float
    ambient: float
    top: float
    bottom: float
    hottest: float
    mean: float
    soc: float
    charge_Ah: float
    discharge_Ah: float
    charge_Wh: float
    discharge_Wh: float
    heat_J: float
    """Since the start, like the four before it."""


@dataclass
class Place:
    """One cell, with its potentiostat channel."""

    name: str
    cell: Cell
    load: Load
    channel: Channel
    on_second: Callable[[Truth], None] | None = None


class Input(NamedTuple):
    """Where a logger's input is wired to."""

    role: str
    place: int


class World:
    """Catches up with the clock whenever someone looks. Hold `lock` to do so."""

    def __init__(
        self,
        design: CellDesign,
        soc: float,
        switches: Switches,
        faults: Sequence[Fault],
        now: Callable[[], float],
        name: str = "",
    ) -> None:
        self.switches, self.faults = switches, list(faults)
        self.lock = threading.RLock()
        self._now, self._origin = now, now()
        self.time = self._second = 0.0
        self._rng = random.Random(switches.seed)
        self.air = Air(switches.temperature_degC, switches.ripple_K, self._rng)
        self.on_run: Callable[[], None] | None = None
        """Called when a run in another process says that it begins."""
        self.places: list[Place] = []
        self.inputs: dict[int, Input] = {}
        """Numbered from 1. The first three are the first cell's core and surface, and air."""
        self._thermocouples: dict[Input, Thermocouple] = {}
        self._spent: set[Fault] = set()
        for role in ("core", "surface", "ambient"):
            self._wire(Input(role, 0))
        first = self.add_cell(design, soc, name)
        self.cell, self.load, self.channel = first.cell, first.load, first.channel

    def add_cell(self, design: CellDesign, soc: float, name: str) -> Place:
        """On the next channel, before the time starts."""
        index, switches = len(self.places), self.switches
        design = as_switched(design, switches, sibling=index)
        cell = Cell(design, soc, switches.temperature_degC)
        load: Load = DummyLoad() if switches.load == "dummy" else cell
        noise = design.spectrum.noise * design.resistance_scale
        self.places.append(Place(name, cell, load, Channel(load, switches, noise, self._rng)))
        for role in FITTED_ROLES[switches.thermocouples]:
            self._wire(Input(role, index))
        return self.places[index]

    @property
    def channels(self) -> list[Channel]:
        return [place.channel for place in self.places]

    @property
    def on_second(self) -> Callable[[Truth], None] | None:
        return self.places[0].on_second

    @on_second.setter
    def on_second(self, listener: Callable[[Truth], None] | None) -> None:
        self.places[0].on_second = listener

    def catch_up(self) -> None:
        now = self._now() - self._origin
        while self._second + 1 <= now:
            self.time = self._second = self._second + 1
            self._advance_air()
            for index in range(len(self.places)):
                self._advance_cell(index)
            for wired, thermocouple in self._thermocouples.items():
                thermocouple.follow(self._true(wired), self.air.temperature, self._acting_on(wired))
        self.time = max(self.time, now)
        for place in self.places:
            place.channel.advance(self.time)

    def truth(self, index: int = 0) -> Truth:
        place = self.places[index]
        current, cell = place.channel.current, place.cell
        return Truth(
            time=self.time,
            current=current,
            voltage=place.load.voltage(current),
            core=cell.core,
            surface=cell.surface,
            ambient=self.air.temperature,
            top=cell.field.top,
            bottom=cell.field.bottom,
            hottest=cell.field.hottest,
            mean=cell.mean,
            soc=cell.soc,
            charge_Ah=cell.charged.coulombs / 3600,
            discharge_Ah=cell.discharged.coulombs / 3600,
            charge_Wh=cell.charged.joules / 3600,
            discharge_Wh=cell.discharged.joules / 3600,
            heat_J=cell.heat,
        )

    def active(self, name: str, index: int | None = None) -> list[str]:
        """The values of the faults of this name that are on now: anywhere, or in one cell."""
        return [fault.value for fault in self._active(index) if fault.name == name]

    def link_fault(self, instrument: str) -> str | None:
        if not self.faults:
            return None
        return next((kind for kind in LINK_FAULTS if self.active(f"{instrument}-{kind}")), None)

    def read_input(self, number: int) -> float | None:
        """A reading, or None if the input is open or nothing is wired to it."""
        return self.thermocouple(*self.inputs[number]) if number in self.inputs else None

    def thermocouple(self, role: str, index: int = 0) -> float | None:
        wired = Input(role, index)
        reading = self._thermocouples[wired].read(self._acting_on(wired))
        return None if reading is None else reading + self._wildness(role, index)

    def chamber_reading(self) -> float:
        return self.air.temperature + self._wildness("chamber", 0)

    def _wire(self, wired: Input) -> None:
        if wired in self._thermocouples:
            return
        flaws = FLAWS[wired.role] if self.switches.sensors == "real" else IDEAL
        flaws = flaws._replace(offset=flaws.offset * (-1) ** wired.place)
        self.inputs[len(self.inputs) + 1] = wired
        self._thermocouples[wired] = Thermocouple(flaws, self.air.temperature, self._rng)

    def _true(self, wired: Input) -> float:
        if wired.role == "ambient":
            return self.air.temperature
        return float(getattr(self.places[wired.place].cell.field, wired.role))

    def _active(self, index: int | None) -> list[Fault]:
        """A fault of a cell that names none is in the first."""
        return [
            fault
            for fault in self.faults
            if fault.start <= self.time < fault.end
            and (index is None or (fault.cell or self.places[0].name) == self.places[index].name)
        ]

    def _acting_on(self, wired: Input) -> set[str]:
        """A TC-08 cannot tell an open input, which drifts to the room's temperature instead."""
        if not self.faults:
            return set()
        names = {fault.name for fault in self._active(wired.place) if fault.value == wired.role}
        if "open-thermocouple" in names and self.switches.logger == "tc08":
            names.add("drifting-thermocouple")
        return names

    def _once(self, fault: Fault) -> bool:
        fresh = fault not in self._spent
        self._spent.add(fault)
        return fresh

    def _wildness(self, role: str, index: int) -> float:
        wild = [f for f in self._active(index) if f.name in _WILD and f.value == role]
        return sum(_WILD[fault.name] for fault in wild if self._once(fault))

    def _advance_air(self) -> None:
        for fault in self._active(None):
            if fault.name == "turned-dial" and self._once(fault):
                self.air.setpoint = float(fault.value)
            elif fault.name == "chamber-stopped" and self._once(fault):
                self.air.running = False
        self.air.advance(
            self.time,
            faulty=bool(self.active("chamber-fault")),
            door=bool(self.active("open-door")),
        )

    def _advance_cell(self, index: int) -> None:
        place = self.places[index]
        place.channel.advance(self.time)
        fan, heat = 1.0, 0.0
        if self.faults:
            fan = max(min(map(float, self.active("failed-fan")), default=1.0), 0.01)
            heat = sum(map(float, self.active("internal-heating", index)))
            for fault in self._active(index):
                if fault.name == "wild-sample" and fault.value == "impedance" and self._once(fault):
                    place.cell.spoil_next_point()
        place.channel.dropping = bool(self.active("full-buffer"))
        place.cell.conduct(self.air.temperature, place.cell.design.h * fan, heat)
        if place.on_second:
            place.on_second(self.truth(index))
