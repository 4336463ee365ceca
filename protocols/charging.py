"""Constant current and constant voltage, in chains short enough to outlive the PC safely."""

import math
from collections.abc import Callable, Mapping
from contextlib import nullcontext
from dataclasses import dataclass

from drivers import CurrentSteps, HoldVoltage, Segment
from protocols.bench import CHAIN_SECONDS, Bench, CellRatings, Played, StepFailed, Trip
from protocols.steps import SetSoc, Transfer

LONGEST_HOLD = 4 * 3600.0
_NEAR_ITS_VOLTAGE = 0.15


@dataclass(frozen=True)
class Move:
    """A transfer with its defaults filled in. The current is signed; the taper is not."""

    current: float
    duration: float = math.inf
    voltage: float | None = None
    soc: float | None = None
    taper: float | None = None

    def seconds_from(self, soc: float, cell: CellRatings) -> float:
        """Until the target state of charge, or else until full or empty."""
        target = float(self.current > 0) if self.soc is None else self.soc
        return max((target - soc) * cell.coulombs / self.current, 0.0)

    def fills(self, cell: CellRatings) -> bool:
        full = cell.charge_voltage or math.inf
        return self.current > 0 and bool(self.taper) and (self.voltage or 0.0) >= full


def transfer_move(step: Transfer, cell: CellRatings) -> Move:
    """A charge stops at the cell's charge voltage; a discharge with no other end, at its lowest."""
    size = step.current_A or (step.c_rate or 0.0) * cell.capacity_Ah
    endless = step.duration_s is None and step.until_soc is None
    default = (
        cell.charge_voltage if step.type == "charge" else cell.voltage_min if endless else None
    )
    return Move(
        size if step.type == "charge" else -size,
        step.duration_s or math.inf,
        step.until_voltage_V or default,
        step.until_soc,
        step.taper_c_rate and step.taper_c_rate * cell.capacity_Ah,
    )


def set_soc_moves(step: SetSoc, cell: CellRatings, soc: float, known: bool) -> list[Move]:
    current, taper = step.c_rate * cell.capacity_Ah, step.taper_c_rate * cell.capacity_Ah
    down = Move(-current, soc=step.soc, voltage=cell.voltage_min)
    if not known:
        return [Move(current, voltage=cell.charge_voltage, taper=taper), down]
    if step.soc <= soc:
        return [down]
    return [
        Move(
            current, voltage=cell.charge_voltage, soc=step.soc, taper=cell.charge_voltage and taper
        )
    ]


def transfer(step: Transfer, bench: Bench, state: Mapping[str, float]) -> None:
    move = transfer_move(step, bench.cell)

    def report(played: float, fraction: float, detail: str) -> None:
        bench.checkpoint({"played": played}, fraction, detail)

    _perform(move, bench, state.get("played", 0.0), report)


def set_soc(step: SetSoc, bench: Bench, report: Callable[[float, str], None]) -> None:
    """Needs no state to resume: the count and whether it is known say what is left."""
    moves = set_soc_moves(step, bench.cell, bench.soc, bench.soc_known)
    for index, move in enumerate(moves):

        def part(_: float, fraction: float, detail: str, done: int = index) -> None:
            report((done + fraction) / len(moves), detail)

        _perform(move, bench, 0.0, part)
    if abs(bench.soc - step.soc) > 0.02:
        bench.warn(f"the voltage limit came at {bench.soc:.0%} state of charge, not {step.soc:.0%}")


def _perform(
    move: Move, bench: Bench, played: float, report: Callable[[float, float, str], None]
) -> None:
    cell, holding, held = bench.cell, False, 0.0
    expected = max(min(move.duration, played + move.seconds_from(bench.soc, cell)), 1.0)
    bench.settle_estimate()
    with bench.until_voltage() if move.voltage else nullcontext():
        while True:
            left = move.duration - played
            if move.soc is not None:
                left = min(left, move.seconds_from(bench.soc, cell))
            if left < 0.05:
                return
            detail = f"holding {move.voltage:g} V" if holding else f"{move.current:+.3g} A"
            report(played, min(played / expected, 0.99), detail)
            result = bench.play([_segment(move, cell, min(left, CHAIN_SECONDS), holding)])
            played += result.seconds
            held += result.seconds if holding else float(result.limited)
            if held > LONGEST_HOLD:
                raise StepFailed(f"the current has not tapered after {held / 3600:.0f} h")
            if not result.limited:
                continue
            if not holding:
                _check_reached(move, result)
            if not move.taper or (holding and _tapered(move, result)):
                break
            holding = not holding
    if move.fills(cell):
        bench.mark_full()


def _segment(move: Move, cell: CellRatings, seconds: float, holding: bool) -> Segment:
    if holding and move.voltage and move.taper:
        # Constant voltage has no clamp, so too much current ends it, and constant current resumes.
        sign, most = math.copysign(1, move.current), min(1.2 * abs(move.current), cell.current_max)
        return HoldVoltage(move.voltage, seconds, *sorted((sign * move.taper, sign * most)))
    low = move.voltage if move.voltage and move.current < 0 else cell.voltage_min
    high = move.voltage if move.voltage and move.current > 0 else cell.voltage_max
    return CurrentSteps(((move.current, seconds),), low, high)


def _tapered(move: Move, result: Played) -> bool:
    along = result.last_powered.current / move.current if result.last_powered else 1.0
    return along < (1 + (move.taper or 0.0) / abs(move.current)) / 2


def _check_reached(move: Move, result: Played) -> None:
    if move.voltage is None:
        raise Trip(f"the cell reached its voltage limit at {move.current:+.3g} A")
    last = result.last_powered
    if last and (move.voltage - last.voltage) * math.copysign(1, move.current) > _NEAR_ITS_VOLTAGE:
        raise Trip(f"the potentiostat stopped at {last.voltage:.3f} V, short of {move.voltage:g} V")
