"""The simulated truth: load, air and channel on one time line, with the faults that act on them."""

import random
import threading
from collections.abc import Callable, Sequence
from typing import NamedTuple

from mock_instruments.cells import CellDesign
from mock_instruments.channel import Channel, Load
from mock_instruments.faults import LINK_FAULTS, Fault, Switches
from mock_instruments.physics import Air, Cell, DummyLoad


class Truth(NamedTuple):
    time: float
    current: float
    voltage: float
    core: float
    surface: float
    ambient: float


class World:
    """Catches up with the clock whenever someone looks. Hold `lock` to do so."""

    def __init__(
        self,
        design: CellDesign,
        soc: float,
        switches: Switches,
        faults: Sequence[Fault],
        now: Callable[[], float],
        on_second: Callable[[Truth], None] | None = None,
    ) -> None:
        self.switches, self.faults, self.on_second = switches, list(faults), on_second
        self.lock = threading.RLock()
        self._now, self._origin = now, now()
        self.time = self._second = 0.0
        self._rng = random.Random(switches.seed)
        self.air = Air(switches.temperature_degC, self._rng)
        self.cell = Cell(design, soc, switches.temperature_degC)
        self.load: Load = DummyLoad() if switches.load == "dummy" else self.cell
        noise = design.spectrum.noise * design.resistance_scale
        self.channel = Channel(self.load, switches, noise, self._rng)
        self._stuck: dict[str, float] = {}

    def catch_up(self) -> None:
        now = self._now() - self._origin
        while self._second + 1 <= now:
            self.time = self._second = self._second + 1
            self.channel.advance(self.time)
            self.channel.dropping = bool(self.active("full-buffer"))
            self.air.advance(self.time, bool(self.active("chamber-fault")))
            fan = min(map(float, self.active("failed-fan")), default=1.0)
            heat = sum(map(float, self.active("internal-heating")))
            self.cell.conduct(self.air.temperature, self.cell.design.h * max(fan, 0.01), heat)
            if self.on_second:
                self.on_second(self.truth())
        self.time = max(self.time, now)
        self.channel.advance(self.time)

    def truth(self) -> Truth:
        current, cell = self.channel.current, self.cell
        voltage = self.load.voltage(current)
        return Truth(self.time, current, voltage, cell.core, cell.surface, self.air.temperature)

    def active(self, name: str) -> list[str]:
        """The values of the faults of this name that are on now."""
        return [f.value for f in self.faults if f.name == name and f.start <= self.time < f.end]

    def link_fault(self, instrument: str) -> str | None:
        if not self.faults:
            return None
        return next((kind for kind in LINK_FAULTS if self.active(f"{instrument}-{kind}")), None)

    def thermocouple(self, role: str) -> float | None:
        """A reading, or None if the thermocouple is open."""
        if role in self.active("open-thermocouple"):
            return None
        true = self.air.temperature if role == "ambient" else getattr(self.cell, role)
        reading: float = true + self._rng.gauss(0, 0.01)
        if role in self.active("stuck-thermocouple"):
            return self._stuck.setdefault(role, reading)
        self._stuck.pop(role, None)
        return reading
