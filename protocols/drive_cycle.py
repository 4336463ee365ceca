"""Plays a profile in blocks, with an impedance point at the end of the rest after each."""

import math
from collections.abc import Mapping

from drivers import CurrentSteps, MeasureImpedance
from drivers.interfaces import LONGEST_CHAIN
from protocols.bench import Bench, Trip
from protocols.profile import SHORTEST_STEP, Profile
from protocols.resting import Pacer, rest_until
from protocols.steps import DriveCycle


def timing(step: DriveCycle, profile: Profile) -> tuple[float, float]:
    """Seconds of profile to play, and the whole duration. The default is one pass."""
    if step.duration_s is None:
        return profile.duration, profile.duration + math.ceil(
            profile.duration / step.on_s
        ) * step.rest_s
    blocks, remainder = divmod(step.duration_s, step.on_s + step.rest_s)
    return blocks * step.on_s + min(remainder, step.on_s), step.duration_s


def drive_cycle(
    step: DriveCycle, profile: Profile, bench: Bench, state: Mapping[str, float]
) -> None:
    """Each rest is timed from the real end of the pulses, and the next chain loads within it."""
    cell = bench.cell
    pacer = Pacer(bench, MeasureImpedance(step.frequency_Hz or cell.frequency, step.amplitude_App))
    total, duration = timing(step, profile)
    blocks = math.ceil(total / step.on_s - 1e-9)
    position = state.get("position", 0.0)
    due: float | None = None
    while position < total - SHORTEST_STEP:
        block = math.floor((position + SHORTEST_STEP) / step.on_s)
        block_end = min((block + 1) * step.on_s, total)
        bench.checkpoint({"position": position}, position / total, f"block {block + 1} of {blocks}")
        lead = [] if due is None else pacer.lead_in(due)
        room = LONGEST_CHAIN - pacer.point_time - (lead[0].duration if lead else 0.0) - 0.5
        steps = profile.steps(position, min(block_end - position, max(room, 1.0)), bench.max_steps)
        pulses = CurrentSteps(tuple(steps), cell.voltage_min, cell.voltage_max)
        played = bench.play([*lead, pulses])
        if played.limited:
            raise Trip(
                f"the potentiostat ended the pulses early: the cell reached its voltage limit "
                f"({cell.voltage_min:g} to {cell.voltage_max:g} V), or the channel was stopped"
            )
        if lead:
            pacer.observe(played, step.rest_s)
        if played.impedance or played.seconds:
            due = None
        position += played.seconds
        if position >= block_end - SHORTEST_STEP:
            position = block_end
            due = (played.last_powered.time if played.last_powered else bench.now()) + step.rest_s
    bench.checkpoint({"position": total}, 1.0)
    last_rest = duration - total - (blocks - 1) * step.rest_s
    if due is not None and last_rest >= step.rest_s - SHORTEST_STEP:
        bench.play(pacer.lead_in(due))
    elif due is not None:
        rest_until(bench, due - step.rest_s + last_rest)
