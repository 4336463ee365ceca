"""A protocol as a value: what it will do, and whether the cell can take it, with no hardware."""

from collections.abc import Iterable, Mapping

from protocols import charging, equilibrium, resting
from protocols.bench import Bench, CellRatings
from protocols.checks import check
from protocols.drive_cycle import drive_cycle
from protocols.forecast import Planned, forecast
from protocols.profile import Profile
from protocols.steps import (
    CalibrationSweep,
    DriveCycle,
    Eis,
    Equilibrate,
    Rest,
    SetSoc,
    Step,
    Transfer,
)

__all__ = ["Planned", "execute", "plan"]


def plan(
    steps: Iterable[tuple[Step, Profile | None]],
    cell: CellRatings,
    soc: float,
    soc_known: bool,
    setpoint: float | None = None,
    soc_margin: tuple[float, float] = (0.0, 0.0),
) -> list[Planned]:
    """From a state of charge, and from the chamber's setpoint if an earlier protocol left one.

    `soc_margin` is by how much that protocol may have ended under and over `soc`.
    """
    planned: list[Planned] = []
    for step, profile in steps:
        if planned:
            item = planned[-1].following(step, profile)
        else:
            item = Planned(step, profile, soc, soc_known, setpoint, *soc_margin)
        forecast(item, cell)
        check(item, cell)
        planned.append(item)
    return planned


def execute(item: Planned, bench: Bench, state: Mapping[str, float]) -> None:
    """Run one step, from `state` if it is being resumed."""

    def report(fraction: float, detail: str) -> None:
        bench.checkpoint({}, fraction, detail)

    match step := item.step:
        case Equilibrate():
            equilibrium.equilibrate(step, bench, report)
        case SetSoc():
            charging.set_soc(step, bench, report)
        case Transfer():
            charging.transfer(step, bench, state)
        case Rest():
            resting.rest(step, bench, state)
        case Eis():
            resting.eis(step, bench, state)
        case DriveCycle() if item.profile:
            drive_cycle(step, item.profile, bench, state)
        case CalibrationSweep():
            equilibrium.sweep(step, bench, state)
