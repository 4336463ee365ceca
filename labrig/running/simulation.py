"""Builds the simulated rig for a cell file, inside a run or as a process of its own."""

import contextlib
import csv
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from drivers import Clock
from drivers.clock import RealClock, VirtualClock
from labrig.errors import InputError
from labrig.files import check_output
from labrig.settings.cell import Cell
from labrig.tables.labels import LABELS
from mock_instruments.cells import design_like
from mock_instruments.faults import parse_fault, parse_switches
from mock_instruments.rig import SimulatedRig
from mock_instruments.world import Truth, World

_TRUTH_HEADER = [LABELS[name] for name in Truth._fields]


@dataclass(frozen=True)
class Simulation:
    speed: float | None = 1.0
    """None is as fast as the PC can."""
    faults: Sequence[str] = ()
    switches: Sequence[str] = ()
    truth: Path | None = None


@dataclass(frozen=True)
class Simulated:
    clock: Clock
    world: World
    settings: dict[str, Any]
    """The content of a rig file that reaches it."""


@contextlib.contextmanager
def simulate(simulation: Simulation, cell: Cell, soc: float) -> Iterator[Simulated]:
    """Only the data sheet goes into the simulated cell: its physics is never the fitted model."""
    geometry, electrical = cell.settings.geometry, cell.settings.electrical
    design = design_like(
        geometry.radius_m,
        geometry.volume,
        geometry.density,
        electrical.capacity_Ah,
        electrical.ocv_V,
    )
    clock = VirtualClock() if simulation.speed is None else RealClock(simulation.speed)
    with contextlib.ExitStack() as stack:
        try:
            faults = [parse_fault(text) for text in simulation.faults]
            world = World(design, soc, parse_switches(simulation.switches), faults, clock.now)
            rig = SimulatedRig(
                world, clock.skip if isinstance(clock, VirtualClock) else clock.sleep
            )
        except ValueError as error:
            raise InputError(str(error)) from None
        stack.callback(rig.close)
        if simulation.truth:
            stack.enter_context(_truth_file(simulation.truth, world))
        settings: dict[str, Any] = {"name": "Simulated rig", "speed": simulation.speed or 1.0}
        if "chamber" not in rig.settings and "logger" not in rig.settings:
            settings["ambient_degC"] = world.switches.temperature_degC
        yield Simulated(clock, world, settings | rig.settings)


@contextlib.contextmanager
def _truth_file(path: Path, world: World) -> Iterator[None]:
    check_output(path, ",".join(_TRUTH_HEADER))
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("a", buffering=1, encoding="utf-8", newline="") as file:
        write: Callable[[Sequence[Any]], None] = csv.writer(file, lineterminator="\n").writerow
        if not file.tell():
            write(_TRUTH_HEADER)
        world.on_second = lambda truth: write([round(value, 5) for value in truth])
        try:
            yield
        finally:
            with world.lock:
                world.catch_up()
                world.on_second = None
