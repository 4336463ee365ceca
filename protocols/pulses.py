"""What counts towards `pulse_max_s`. The plan and the run both count with this.

A pulse is the time above the continuous limit in one direction. A short break does not end it, but
takes its own length off the count, so that brief peaks in a gentle load do not add up.
"""

import math
from typing import NamedTuple

FULL_BREAK = 5.0
"""Seconds within the limit that end a pulse. labrig's own breaks, between chains and for an
impedance point, are shorter."""


class Pulse(NamedTuple):
    seconds: float = 0.0
    eased: float = 0.0
    """Seconds since the current was last above the limit."""

    def after(self, seconds: float, above: bool) -> "Pulse":
        if above:
            return Pulse(self.seconds + seconds)
        eased = self.eased + seconds
        ended = eased >= FULL_BREAK - 1e-6
        return Pulse(0.0 if ended else max(self.seconds - seconds, 0.0), eased)


class Tally(NamedTuple):
    """A pulse followed through some stretches of current."""

    pulse: Pulse = Pulse()
    longest: float = 0.0

    def through(self, stretches: list[tuple[float, bool]], limit: float = math.inf) -> "Tally":
        """Each stretch is its seconds, and whether it is above; `limit` seconds are taken."""
        pulse, longest = self
        for seconds, above in stretches:
            if limit <= 0:
                break
            pulse, limit = pulse.after(min(seconds, limit), above), limit - seconds
            longest = max(longest, pulse.seconds) if above else longest
        return Tally(pulse, longest)

    def looping(self, stretches: list[tuple[float, bool]], seconds: float) -> "Tally":
        """From the third pass on each adds as much as the last, so few need be followed."""
        if len(stretches) == 1:
            return self.through([(seconds, stretches[0][1])]) if seconds else self
        period, tally, before = sum(length for length, _ in stretches), self, self
        for done in range(3):
            before, tally = tally, tally.through(stretches, seconds - done * period)
        growth, left = tally.pulse.seconds - before.pulse.seconds, seconds - 3 * period
        if math.isinf(seconds):
            return tally._replace(longest=math.inf) if growth > 1e-9 else tally
        skipped = max(left // period - 1, 0)
        count = max(tally.pulse.seconds + skipped * growth, 0.0)
        tally = tally._replace(pulse=tally.pulse._replace(seconds=count))
        return tally.through(stretches * 2, left - skipped * period)
