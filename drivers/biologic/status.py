"""Judges the status that comes with every block of data."""

import math
from typing import Any

from drivers.biologic.channel import STOPPED
from drivers.biologic.library import NO_STATUS
from drivers.biologic.structs import is_blank
from drivers.interfaces import CircuitError, InstrumentError

_DOUBT_S = 2.0
"""How long a stop that nothing explains must last. The state reads "stopped" for a moment after
a start, and has been seen to do so in mid-run."""
_BLANK_S = 5.0
"""How long replies may be all zeros."""
_OUT_OF_RANGE_S = 1.0
"""How long a flag may stay up under current. An edge of the current can raise one briefly."""
CHECK_THE_CIRCUIT = (
    "Check the power leads, their fuse and any cut-out, and that the booster is switched on."
)
_FLAGS = {
    "Eoverflow": (
        "the voltage is beyond the potentiostat's range of ±5 V",
        "Check that the sense leads are on the cell.",
    ),
    "Ioverflow": (
        "the current is beyond the potentiostat's range",
        "Check the leads for a short circuit, and lower `bandwidth` if the loop oscillates.",
    ),
    "Saturation": (
        "the potentiostat's amplifier is saturated, so it cannot drive the current",
        CHECK_THE_CIRCUIT,
    ),
}
_OPEN_IN = 2


def option_error(code: int) -> InstrumentError:
    if code == _OPEN_IN:
        return CircuitError(
            "the potentiostat's Open In input has opened the circuit (option error 2)",
            "Find out why the cut-out or emergency stop on that input has acted.",
        )
    return InstrumentError(
        f"the potentiostat reports option error {code}",
        "Check the booster's power, cooling and cables; the code is in the package's user guide.",
    )


class StatusWatch:
    """One chain's status replies. Times are the PC's."""

    def __init__(self) -> None:
        self.overflowed = False
        """A reading has been out of range during this chain."""
        self._stopped_since = self._blank_since = math.inf
        self._raised_since: dict[str, float] = {}
        self._warned: set[str] = set()

    def is_usable(self, values: Any, now: float, slack: float) -> bool:
        if not is_blank(values):
            self._blank_since = math.inf
            running = values.State != STOPPED
            self._stopped_since = math.inf if running else min(self._stopped_since, now)
            return True
        self._blank_since = min(self._blank_since, now)
        if now - self._blank_since > _BLANK_S + slack:
            raise InstrumentError(*NO_STATUS)
        return False

    def has_stayed_stopped(self, now: float) -> bool:
        return now - self._stopped_since >= _DOUBT_S

    def check_flags(self, values: Any, now: float, powered: bool, delivering: bool) -> list[str]:
        """New warnings. Raises if a flag stays up under current, when no limit can be trusted.

        Saturation counts only where the amplifier is `powered` and not seen to be `delivering`.
        """
        warnings = []
        running = values.State != STOPPED
        for flag, (cause, remedy) in _FLAGS.items():
            counts = running and (flag != "Saturation" or (powered and not delivering))
            if not (counts and getattr(values, flag)):
                self._raised_since.pop(flag, None)
                continue
            self.overflowed |= flag != "Saturation"
            if powered and now - self._raised_since.setdefault(flag, now) >= _OUT_OF_RANGE_S:
                raise CircuitError(cause, remedy)
            if flag not in self._warned:
                self._warned.add(flag)
                warnings.append(cause)
        return warnings
