"""The one chamber that all cells share: who may move it, and its safe state."""

import math
import threading
from collections.abc import Iterable
from typing import NamedTuple

from drivers import Chamber, Clock
from labrig.running.links import ChamberLink, insist
from labrig.settings.rig import Safety

_MILD = 25.0
"""°C. Of two cells that are equally far on, the one that wants the air nearer this goes first:
it still has charge to move before it can join the other."""


class _Wish(NamedTuple):
    reached: tuple[float, ...]
    setpoint: float


class Climate:
    """The chamber moves only when every working cell is waiting for it to.

    Cells that then want different temperatures are served in turn, the one that is behind first.
    """

    def __init__(self, link: ChamberLink | None) -> None:
        self.link = link
        self.setpoint: float | None = None
        """The last that was commanded."""
        self._working: set[str] = set()
        self._wishes: dict[str, _Wish] = {}
        self._lock = threading.Lock()

    @property
    def anyone_working(self) -> bool:
        return bool(self._working)

    def enter(self, channels: Iterable[str]) -> None:
        with self._lock:
            self._working.update(channels)

    def leave(self, channel: str) -> None:
        """The cell has no step left in this protocol, so nobody waits for it."""
        with self._lock:
            self._working.discard(channel)
            self._wishes.pop(channel, None)

    def ask(self, channel: str, setpoint: float, reached: tuple[float, ...]) -> bool:
        """Whether the chamber has confirmed `setpoint`. Ask until it has.

        `reached` orders the cells by how far they have come in the protocol.
        """
        assert self.link
        with self._lock:
            self._wishes[channel] = _Wish(reached, setpoint)
            wishes = self._wishes.values()
            served = any(wish.setpoint == self.setpoint for wish in wishes)
            if not served and self._working <= self._wishes.keys():
                first = min(wishes, key=lambda wish: (wish.reached, abs(wish.setpoint - _MILD)))
                self.setpoint = self.link.wanted = first.setpoint
            granted = setpoint == self.setpoint and self.link.wanted is None
            if granted:
                del self._wishes[channel]
            return granted


def make_chamber_safe(
    chamber: Chamber, safety: Safety, clock: Clock, seconds: float = 30.0
) -> tuple[bool, str]:
    """Whether it worked, and what to record."""
    target = safety.safe_temperature_degC if safety.safe_state == "hold" else math.nan

    def command() -> None:
        chamber.connect()
        chamber.stop() if math.isnan(target) else chamber.set_temperature(target)

    if error := insist(command, chamber, clock, seconds):
        return False, f"the chamber is NOT in its safe state: {error}"
    return True, "the chamber is " + ("off" if math.isnan(target) else f"set to {target:g} °C")
