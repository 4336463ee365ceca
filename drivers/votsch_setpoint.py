"""Sees a setpoint through on a Vötsch controller, whichever protocol it speaks.

A controller may show a write only after a while. And if someone has left a ramp set, it shows a
setpoint that creeps towards the one written, and takes hours where minutes were planned.
"""

import time
from collections.abc import Callable
from dataclasses import dataclass

from drivers.interfaces import ChamberSample, InstrumentError, confirm_chamber

_RESOLUTION_K = 0.051
_POLL_S = 0.1
_STALLED_S = 120.0
"""A setpoint that has not moved for so long is on no ramp of 0.1 K/min or more."""


@dataclass
class _Ramp:
    target: float
    shown: float
    moved: float
    """When `shown` last came nearer."""


class Setpoint:
    """`read` gives the chamber's state as it shows it. `patience` is in real seconds."""

    def __init__(
        self, read: Callable[[], ChamberSample], cancel_ramps: Callable[[], None], patience: float
    ) -> None:
        self._read, self._cancel_ramps, self._patience = read, cancel_ramps, patience
        self._ramp: _Ramp | None = None
        self.cancelled_ramp = False

    def state(self) -> ChamberSample:
        """On a ramp that could not be cancelled, the setpoint given is where the ramp leads."""
        state, ramp = self._read(), self._ramp
        if ramp is None:
            return state
        left, before = abs(ramp.target - state.setpoint), abs(ramp.target - ramp.shown)
        if left < before:
            ramp.shown, ramp.moved = state.setpoint, state.time
        on_its_way = _between(state.setpoint, ramp.shown, ramp.target)
        if not on_its_way or left < _RESOLUTION_K or state.time - ramp.moved > _STALLED_S:
            self._ramp = None
            return state
        return state._replace(setpoint=ramp.target)

    def command(self, write: Callable[[], None], target: float, *, start: bool) -> None:
        """Write until the chamber shows `target`, and runs if it is to `start`."""

        def obeyed(state: ChamberSample) -> bool:
            return abs(state.setpoint - target) < _RESOLUTION_K and (state.running or not start)

        self._ramp = None
        write()
        first, last = self._watch(obeyed)
        if obeyed(last):
            return
        if last.running or not start:
            self._cancel_ramps()
            write()
            last = self._watch(obeyed)[1]
            if obeyed(last):
                self.cancelled_ramp = True
                return
            if last.setpoint != first.setpoint and _between(last.setpoint, first.setpoint, target):
                self._ramp = _Ramp(target, last.setpoint, last.time)
                return
        confirm_chamber(last, target, started=start)

    def stop(self, write: Callable[[], None]) -> None:
        self._ramp = None
        write()
        confirm_chamber(self._watch(lambda state: not state.running)[1], None)

    def _watch(
        self, obeyed: Callable[[ChamberSample], bool]
    ) -> tuple[ChamberSample, ChamberSample]:
        """The first and last states seen. A controller that is busy with a write may not answer."""
        deadline, first = time.monotonic() + self._patience, None
        while True:
            try:
                state = self._read()
            except InstrumentError:
                if time.monotonic() >= deadline:
                    raise
            else:
                first = first or state
                if obeyed(state) or time.monotonic() >= deadline:
                    return first, state
            time.sleep(_POLL_S)


def _between(value: float, one: float, other: float) -> bool:
    return min(one, other) <= value <= max(one, other)
