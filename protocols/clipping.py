"""Carries a drive cycle through a pulse that the cell cannot take within its voltage limit."""

from collections.abc import Callable
from itertools import takewhile

from drivers import CurrentSteps, HoldVoltage, OpenCircuit
from protocols.bench import Bench, Played, Trip, at_voltage
from protocols.profile import SHORTEST_STEP

Pulses = list[tuple[float, float]]
"""Currents, each with its duration."""

_LEAST_PROGRESS = 0.05
"""Seconds of profile that are given up if neither a voltage nor a current can be held, or the two
could take turns for ever without getting on."""
_REVERSE_SHARE = 0.02
"""Of a pulse. A hold whose current turns round by more than this is cut."""
_RECOVERY = 1.05
"""The factor by which a cell may take more current after the break between two chains."""


def confirm_cut(played: Played, limit: float) -> None:
    """Raises unless it can have been this voltage that ended the pulses."""
    if (last := played.last_powered) and not at_voltage(last, limit):
        raise Trip(
            f"the potentiostat ended the pulses at {last.voltage:.3f} V, short of the voltage "
            "limit: the channel was stopped"
        )


class Clip:
    """Holds the voltage through the rows that ask for more than the cell takes there.

    Constant voltage has no clamp, so each hold is cut at the least current that its rows ask for.
    `ahead` gives the profile's rows from so many seconds into the clip.
    """

    def __init__(self, bench: Bench, side: int, ahead: Callable[[float], Pulses]) -> None:
        self._bench, self._side, self._ahead = bench, side, ahead
        self._limit = bench.cell.voltage_max if side > 0 else bench.cell.voltage_min
        self._start_soc = bench.soc
        self._takes = max(sum(current for current, _ in ahead(0.0)[:1]) * side, 1e-9)
        """Amperes. A row that asks for less is expected to stay within the limit."""
        self._easing: float | None = None
        """The current at which a hold was cut, if the row that is next asks for no more."""
        self._asked = self._peak = self._powered = 0.0
        self.seconds = 0.0
        """Of the profile, so far."""

    def advance(self) -> Played | None:
        """Plays one chain, unless the profile can go on by itself."""
        ahead, side, easing = self._ahead(self.seconds), self._side, self._easing
        if easing:
            rows = list(takewhile(lambda row: 1 <= row[0] * side / easing <= _RECOVERY, ahead))
        else:
            rows = list(takewhile(lambda row: row[0] * side >= self._takes, ahead))
        seconds = sum(length for _, length in rows)
        if seconds < SHORTEST_STEP:
            return None
        least = min(abs(current) for current, _ in rows)
        played = self._ease(rows, least, seconds) if easing else self._hold(rows, least, seconds)
        self._powered += played.seconds
        return played

    def report(self, start: float) -> str:
        """`start` is where in the profile the clip began."""
        passed = abs(self._bench.soc - self._start_soc) * self._bench.cell.coulombs
        fate = "skipped" if self._powered < self.seconds / 2 else "clipped"
        return (
            f"{self.seconds:.3g} s of a {self._side * self._peak:+.3g} A pulse {fate} at "
            f"{self._limit:g} V, {start:.1f} s into the profile: {passed:.3g} of "
            f"{self._asked:.3g} A s passed"
        )

    def _hold(self, rows: Pulses, least: float, seconds: float) -> Played:
        side = self._side
        low, high = sorted((-side * _REVERSE_SHARE * least, side * least))
        played = self._bench.play([HoldVoltage(self._limit, seconds, low, high)])
        taken = played.last_powered.current * side if played.last_powered else least
        reverses = played.limited and taken <= 0  # The cell rests beyond the limit.
        if reverses:  # The time still passes, since it is the break between two other pulses.
            self._bench.play([OpenCircuit(max(seconds - played.seconds, SHORTEST_STEP))])
        self._pass(rows, seconds if reverses else played.seconds)
        if reverses or not played.limited:
            self._takes = max(min(_RECOVERY * taken, least), 1e-9)
        else:
            self._takes = least * (1 + 1e-9)
            following = self._ahead(self.seconds)[:1]
            self._easing = least if following and following[0][0] * side == least else None
        return played

    def _ease(self, rows: Pulses, least: float, seconds: float) -> Played:
        """The cell has recovered in the break, and the whole current would only be cut again.

        A little less brings it to the limit with a current that a hold may draw.
        """
        cell, steps = self._bench.cell, ((self._side * least / _RECOVERY, seconds),)
        played = self._bench.play([CurrentSteps(steps, cell.voltage_min, cell.voltage_max)])
        if played.limited:
            confirm_cut(played, self._limit)
        given_up = min(seconds, _LEAST_PROGRESS) if played.limited else 0.0
        self._pass(rows, max(played.seconds, given_up))
        self._takes, self._easing = least / _RECOVERY if played.limited else least, None
        return played

    def _pass(self, rows: Pulses, seconds: float) -> None:
        self.seconds += seconds
        for current, length in rows:
            if seconds > 0:
                self._asked += abs(current) * min(length, seconds)
                self._peak = max(self._peak, abs(current))
            seconds -= length
