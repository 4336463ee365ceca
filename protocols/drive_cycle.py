"""Plays a profile in blocks, with an impedance point at the end of the rest after each."""

import math
from collections.abc import Mapping
from contextlib import nullcontext

from drivers import CurrentSteps, Segment
from drivers.interfaces import LONGEST_CHAIN
from protocols.bench import CHAIN_SECONDS, Bench, Played, Trip, leading_back
from protocols.clipping import Clip, Pulses, confirm_cut
from protocols.profile import SHORTEST_STEP, Profile
from protocols.resting import Pacer, rest_until
from protocols.steps import DriveCycle

_SPARE = 0.5
"""Seconds left unused in a chain, for the instrument's own delays."""


def timing(step: DriveCycle, profile: Profile) -> tuple[float, float]:
    """The most seconds of profile to play, and the whole duration with the rests.

    The default is one pass, or no limit where a voltage or a state of charge ends the step.
    """
    if step.duration_s is not None:
        blocks, remainder = divmod(step.duration_s, step.on_s + step.rest_s)
        return blocks * step.on_s + min(remainder, step.on_s), step.duration_s
    if step.until_voltage_V or step.until_soc is not None:
        return math.inf, math.inf
    return profile.duration, with_rests(step, profile.duration)


def with_rests(step: DriveCycle, seconds: float) -> float:
    return seconds + math.ceil(seconds / step.on_s) * step.rest_s


def heading(profile: Profile) -> int:
    """From which side a voltage or a state of charge ends a cycle: 1 rising, -1 falling."""
    return profile.direction or -1


def drive_cycle(
    step: DriveCycle, profile: Profile, bench: Bench, state: Mapping[str, float]
) -> None:
    on_voltage_alone = step.until_voltage_V and step.until_soc is None and not step.duration_s
    with bench.until_voltage() if on_voltage_alone else nullcontext():
        _Cycle(step, profile, bench, state.get("position", 0.0)).play()


class _Cycle:
    """Each rest is timed from the real end of the pulses, and the next chain loads within it."""

    def __init__(self, step: DriveCycle, profile: Profile, bench: Bench, position: float) -> None:
        self._step, self._profile, self._bench, self._position = step, profile, bench, position
        cell = bench.cell
        point = cell.point(step.frequency_Hz, step.amplitude_App)
        self._pacer = Pacer(bench, point)
        self._total, self._duration = timing(step, profile)
        self._heading = heading(profile)
        self._limits = {-1: cell.voltage_min, 1: cell.voltage_max}
        """Of the voltage, by the sign of the current that meets each."""
        if step.until_voltage_V:
            self._limits[self._heading] = step.until_voltage_V
        self._start_soc = bench.soc
        self._due: float | None = None
        """When the next impedance point is to end, once a block is over."""
        self._ended = False

    def play(self) -> None:
        step, bench = self._step, self._bench
        while self._position < self._total - SHORTEST_STEP and not self._ended:
            block_end = min((self._block + 1) * step.on_s, self._total)
            self._report()
            played = self._play_chain(block_end)
            if self._position >= block_end - SHORTEST_STEP:
                self._position = block_end
                last = played.last_powered
                self._due = (last.time if last else bench.now()) + step.rest_s
        if self._ended:
            return
        bench.checkpoint({"position": self._total}, 1.0)
        last_rest = self._duration - self._total - (self._blocks - 1) * step.rest_s
        if self._due is not None and last_rest >= step.rest_s - SHORTEST_STEP:
            bench.play(self._pacer.lead_in(self._due))
        elif self._due is not None:
            rest_until(bench, self._due - step.rest_s + last_rest)

    @property
    def _blocks(self) -> int:
        return math.ceil(self._total / self._step.on_s - 1e-9)

    @property
    def _block(self) -> int:
        return math.floor((self._position + SHORTEST_STEP) / self._step.on_s)

    def _report(self) -> None:
        step, fraction = self._step, self._position / self._total
        detail = f"block {self._block + 1}"
        if math.isfinite(self._total):
            detail += f" of {self._blocks}"
        if step.until_voltage_V or step.until_soc is not None:
            target = float(self._heading > 0) if step.until_soc is None else step.until_soc
            moved = (self._bench.soc - self._start_soc) / (target - self._start_soc or 1.0)
            fraction = max(fraction, min(moved, 0.99))
        self._bench.checkpoint({"position": self._position}, fraction, detail)

    def _play_chain(self, block_end: float) -> Played:
        """Returns the last thing that it played."""
        bench, pacer = self._bench, self._pacer
        lead: list[Segment] = [] if self._due is None else pacer.lead_in(self._due)
        room = LONGEST_CHAIN - pacer.point_time - (lead[0].duration if lead else 0.0) - _SPARE
        length = min(block_end - self._position, max(room, 1.0))
        wanted = self._profile.steps(self._position, length, bench.max_steps)
        pulses = self._short_of_soc(wanted)
        if not pulses:
            self._ended = True
            return Played(0.0, False, False, None, ())
        whole = CurrentSteps(tuple(pulses), self._limits[-1], self._limits[1])
        steps = leading_back(whole, bench.voltage)
        played = bench.play([*lead, steps])
        if lead:
            pacer.observe(played, self._step.rest_s)
        if played.impedance or played.seconds:
            self._due = None
        self._position += played.seconds
        self._ended = played.undisturbed and pulses != wanted and steps.steps == whole.steps
        return self._at_limit(played, block_end) if played.limited else played

    def _short_of_soc(self, pulses: Pulses) -> Pulses:
        """Those that are played before the count reaches `until_soc`."""
        if self._step.until_soc is None:
            return pulses
        room = (self._step.until_soc - self._bench.soc) * self._bench.cell.coulombs * self._heading
        if room <= 0:
            return []
        for index, (current, seconds) in enumerate(pulses):
            along = current * self._heading
            if along * seconds > room:
                last = [(current, room / along)] if room / along >= SHORTEST_STEP else []
                return pulses[:index] + last
            room -= along * seconds
        return pulses

    def _at_limit(self, played: Played, block_end: float) -> Played:
        """The instrument has cut a pulse, which the step's own end or `on_limit` must answer."""
        step, last = self._step, played.last_powered
        current = last.current if last else self._profile.steps(self._position, 1.0, 1)[0][0]
        side = 1 if current > 0 else -1
        limit = self._limits[side]
        confirm_cut(played, limit)
        where = f"{self._position:.1f} s into the profile, at {current:+.3g} A"
        if step.until_voltage_V and side == self._heading:
            self._ended = True
        elif step.on_limit == "trip":
            raise Trip(
                f"the cell reached its voltage limit of {limit:g} V {where}; "
                'on_limit = "hold" or "end" lets a drive cycle survive that'
            )
        elif step.on_limit == "end":
            self._bench.warn(f"the voltage limit of {limit:g} V ends the drive cycle {where}")
            self._ended = True
        else:
            return self._hold(side, block_end) or played
        return played

    def _hold(self, side: int, block_end: float) -> Played | None:
        """Holds the limit through the rest of the pulse that was cut, and says so."""
        bench, start, last = self._bench, self._position, None

        def ahead(seconds: float) -> Pulses:
            length = min(block_end - start - seconds, CHAIN_SECONDS)
            rows = self._profile.steps(start + seconds, length, math.ceil(length / SHORTEST_STEP))
            return self._short_of_soc(rows)

        clip = Clip(bench, side, ahead)
        try:
            self._report()
            while played := clip.advance():
                last, self._position = played, start + clip.seconds
                self._report()
        finally:
            if clip.seconds:
                bench.warn(clip.report(start))
        if not clip.seconds:
            where = f"{start:.1f} s into the profile"
            bench.warn(f"a pulse touched {self._limits[side]:g} V as it ended, {where}")
            self._position += SHORTEST_STEP
        return last
