"""Constant current, power and voltage, in chains short enough to outlive the PC safely."""

import math
from collections.abc import Callable, Mapping
from contextlib import nullcontext
from typing import NamedTuple

from drivers import CurrentSteps, HoldVoltage, MeasureImpedance, OpenCircuit
from protocols.bench import CHAIN_SECONDS, Bench, Played, StepFailed, Trip, at_voltage, leading_back
from protocols.moves import Move, set_soc_moves, transfer_move
from protocols.steps import SetSoc, Transfer

LONGEST_HOLD = 4 * 3600.0
_HOLD_OVERSHOOT = 1.2
"""A voltage hold may draw this multiple of the current before it, since the cell recovers a little
between chains."""
_SHORTEST_CHAIN = 0.05
_REST_BEFORE_POINT = 1.0
"""Seconds for the fast polarisation to die away, which would otherwise skew the sine."""
_TRIAL_SECONDS = 0.5
_MOST_TRIALS = 6
_CLOSE_ENOUGH = 0.005
"""Volts from the hold voltage at which the hold may begin."""
_POWER_TOLERANCE = 0.003
"""The share by which the voltage, and so the power, may move within one chain."""

_UNBROKEN_MARGIN = 0.02
"""Of capacity. The instrument's own timer ends an unbroken step this far past full or empty."""
_STILL_FULL = 0.4
"""Volts. A cell that rests further from the voltage at which it tapered has a broken lead."""


class _Progress(NamedTuple):
    played: float
    fraction: float
    per_second: float
    detail: str


Report = Callable[[_Progress], None]


def transfer(step: Transfer, bench: Bench, state: Mapping[str, float]) -> None:
    def report(progress: _Progress) -> None:
        reached = {"played": progress.played, "soc": bench.soc}
        bench.checkpoint(reached, progress.fraction, progress.detail, progress.per_second)

    move, played = transfer_move(step, bench.cell), state.get("played", 0.0)
    if move.unbroken and "soc" in state:
        # There is no report from within the one long chain, so the count says how far it got.
        played += max((bench.soc - state["soc"]) * bench.cell.coulombs / move.current, 0.0)
    _Transfer(move, bench, played).perform(report)


def set_soc(step: SetSoc, bench: Bench, report: Callable[[float, str], None]) -> None:
    """Needs no state to resume: the count and whether it is known say what is left."""
    moves = set_soc_moves(step, bench.cell, bench.soc, bench.soc_known)
    for index, move in enumerate(moves):

        def part(progress: _Progress, done: int = index) -> None:
            report((done + progress.fraction) / len(moves), progress.detail)

        _Transfer(move, bench, 0.0).perform(part)
    if abs(bench.soc - step.soc) > 0.02:
        bench.warn(f"the voltage limit came at {bench.soc:.0%} state of charge, not {step.soc:.0%}")


class _Transfer:
    """One move on the bench, from `played` seconds on."""

    def __init__(self, move: Move, bench: Bench, played: float) -> None:
        self._move, self._bench, self._cell = move, bench, bench.cell
        self._played = self._measured = played
        self._held = 0.0
        self._voltage = bench.voltage
        """Under load, once current has flowed."""
        self._power_seconds = _TRIAL_SECONDS
        """For which one current stands for the power."""

    def perform(self, report: Report) -> None:
        move, bench = self._move, self._bench
        bench.settle_estimate()
        uncounted = move.voltage and (move.ends_on_voltage_alone or not bench.soc_known)
        with bench.until_voltage() if uncounted else nullcontext():
            reached_voltage = self._run(report)
        if reached_voltage and move.voltage and (soc := move.final_soc(self._cell)) is not None:
            bench.play([OpenCircuit(_TRIAL_SECONDS)])
            if abs(bench.voltage - move.voltage) > _STILL_FULL:
                raise StepFailed(
                    f"the current tapered at {move.voltage:g} V, but the cell rests at "
                    f"{bench.voltage:.2f} V: check its current leads"
                )
            bench.mark_soc(soc)

    def _run(self, report: Report) -> bool:
        """Whether it was the voltage, or the taper at that voltage, that ended the move."""
        move = self._move
        expected = max(self._played + self._seconds_left(or_full=True), 1.0)
        holding = bool(move.taper) and self._seconds_left() >= 1 and self._starts_at_voltage()
        while (left := self._seconds_left()) >= _SHORTEST_CHAIN:
            detail = f"holding {move.voltage:g} V" if holding else f"{self._current:+.3g} A"
            rate = 1 / expected if move.unbroken else 0.0
            report(_Progress(self._played, min(self._played / expected, 0.99), rate, detail))
            seconds = min(left, self._until_point(), self._longest_chain(holding))
            result = self._hold(seconds) if holding else self._drive(seconds)
            if result.limited:
                if not move.taper or (holding and self._tapered(result)):
                    return True
                holding = not holding
            if move.point and self._until_point() < _SHORTEST_CHAIN:
                self._measure(move.point)
        return False

    @property
    def _current(self) -> float:
        """A power's current follows the voltage, up to the most that the plan has allowed for."""
        move = self._move
        if not move.power:
            return move.current
        return math.copysign(min(move.power / self._voltage, abs(move.current)), move.current)

    def _seconds_left(self, or_full: bool = False) -> float:
        move, left = self._move, self._move.duration - self._played
        if move.soc is None and not or_full:
            return left
        return min(left, move.charge_from(self._bench.soc, self._cell) / abs(self._current))

    def _longest_chain(self, holding: bool) -> float:
        move, bench = self._move, self._bench
        if not move.unbroken:
            return self._power_seconds if move.power and not holding else CHAIN_SECONDS
        if holding:
            return min(max(LONGEST_HOLD - self._held, 0.0) + 1.0, bench.longest_unbroken)
        charge = move.charge_from(bench.soc, self._cell) + _UNBROKEN_MARGIN * self._cell.coulombs
        return min(charge / abs(move.current), bench.longest_unbroken)

    def _until_point(self) -> float:
        return self._measured + self._move.point_period - self._played

    def _measure(self, point: MeasureImpedance) -> None:
        self._measured = self._played
        self._bench.play([OpenCircuit(_REST_BEFORE_POINT), point])

    def _starts_at_voltage(self) -> bool:
        """Whether the whole current would carry the cell past its hold voltage at once.

        Each trial current is the one that the resistance so far says will just reach that voltage.
        Resistance falls as the current rises, so the trials come from below and never overshoot.
        """
        move, rested = self._move, self._bench.voltage
        assert move.voltage and move.taper
        headroom, trial = (move.voltage - rested) * move.sign, move.taper
        for _ in range(_MOST_TRIALS):
            if headroom < _CLOSE_ENOUGH:
                return True
            result = self._play_current(move.sign * trial, _TRIAL_SECONDS)
            if result.limited:
                return True
            if not result.undisturbed or result.last_powered is None:
                continue
            rise = (result.last_powered.voltage - rested) * move.sign
            if rise * abs(self._current) <= headroom * trial:
                return False
            if headroom - rise < _CLOSE_ENOUGH:
                return True
            trial *= headroom / rise
        return False

    def _drive(self, seconds: float) -> Played:
        move, before = self._move, self._voltage
        result = self._play_current(self._current, seconds)
        if result.limited:
            self._count_hold(1.0)  # Or a cell that flips between the two modes would never end.
        if move.power and result.last_powered:
            self._voltage = max(result.last_powered.voltage, _CLOSE_ENOUGH)
            moved = abs(self._voltage / before - 1)
            growth = min(_POWER_TOLERANCE / max(moved, 1e-9), 2.0)
            self._power_seconds = min(max(self._power_seconds * growth, 1.0), CHAIN_SECONDS)
        return result

    def _play_current(self, current: float, seconds: float) -> Played:
        move, cell = self._move, self._cell
        low = move.voltage if move.voltage and current < 0 else cell.voltage_min
        high = move.voltage if move.voltage and current > 0 else cell.voltage_max
        segment = CurrentSteps(((current, seconds),), low, high, unbroken=move.unbroken)
        result = self._bench.play([leading_back(segment, self._bench.voltage)])
        self._played += result.seconds
        if result.limited and move.voltage is None:
            raise Trip(f"the cell reached its voltage limit at {current:+.3g} A")
        last = result.last_powered
        if result.limited and move.voltage and last and not at_voltage(last, move.voltage):
            raise Trip(
                f"the potentiostat stopped at {last.voltage:.3f} V, short of {move.voltage:g} V"
            )
        return result

    def _hold(self, seconds: float) -> Played:
        """Constant voltage has no clamp, so too much current ends it, and the current resumes."""
        move = self._move
        assert move.voltage and move.taper
        most = min(_HOLD_OVERSHOOT * abs(self._current), self._cell.continuous_limit(move.sign > 0))
        most = max(most, abs(self._current))
        low, high = sorted((move.sign * move.taper, move.sign * most))
        hold = HoldVoltage(move.voltage, seconds, low, high, unbroken=move.unbroken)
        result = self._bench.play([hold])
        self._played += result.seconds
        self._count_hold(result.seconds)
        return result

    def _count_hold(self, seconds: float) -> None:
        self._held += seconds
        if self._held > LONGEST_HOLD:
            raise StepFailed(f"the current has not tapered after {self._held / 3600:.0f} h")

    def _tapered(self, result: Played) -> bool:
        """Whether a hold ended at the low end of its window, not the high one."""
        move, last = self._move, result.last_powered
        along = last.current * move.sign if last else 0.0
        return along < (abs(self._current) + (move.taper or 0.0)) / 2
