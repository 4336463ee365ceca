"""Builds the simulated rig for a cell file, inside a run or as a process of its own."""

import contextlib
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from drivers import Clock
from drivers.clock import RealClock, VirtualClock
from labrig.errors import InputError
from labrig.running.truth import recording_truth
from labrig.settings.cell import Cell
from mock_instruments.cells import DESIGNS, CellDesign, DataSheet, design_like
from mock_instruments.faults import Switches, parse_fault, parse_switches
from mock_instruments.remote import Remote
from mock_instruments.rig import LIBRARY_SCHEME, SimulatedRig
from mock_instruments.world import World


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


class _Connected(NamedTuple):
    name: str
    cell: Cell
    soc: float


@contextlib.contextmanager
def simulate(
    simulation: Simulation,
    cell: Cell,
    soc: float,
    channels: Mapping[str, tuple[Cell, float]] | None = None,
) -> Iterator[Simulated]:
    """With `channels`, the rig has those cells by name, each at its state of charge, instead."""
    cells = [_Connected(name, *pair) for name, pair in (channels or {"": (cell, soc)}).items()]
    clock = VirtualClock() if simulation.speed is None else RealClock(simulation.speed)
    with contextlib.ExitStack() as stack:
        try:
            world = _world(simulation, cells, clock)
            rig = SimulatedRig(
                world, clock.skip if isinstance(clock, VirtualClock) else clock.sleep
            )
        except ValueError as error:
            raise InputError(str(error)) from None
        stack.callback(rig.close)
        if simulation.truth:
            stack.enter_context(recording_truth(simulation.truth, world))
        settings: dict[str, Any] = {"name": "Simulated rig", "speed": simulation.speed or 1.0}
        if "chamber" not in rig.settings and "logger" not in rig.settings:
            settings["ambient_degC"] = world.switches.temperature_degC
        settings |= rig.settings
        if channels:
            settings["channels"] = {
                name: {"channel": index + 1, **rig.wiring[index]}
                for index, name in enumerate(channels)
            }
        elif "logger" in settings:
            settings["logger"] |= rig.wiring[0]
        yield Simulated(clock, world, settings)


def announce_run(library: str) -> None:
    """Tells `labrig sim`, if that is where the potentiostat's library is, that time zero is now."""
    if library.startswith(LIBRARY_SCHEME):
        with contextlib.closing(Remote(library.removeprefix(LIBRARY_SCHEME))) as remote:
            remote.ask("run_begins")


def _world(simulation: Simulation, cells: Sequence[_Connected], clock: Clock) -> World:
    switches = parse_switches(simulation.switches)
    faults = [parse_fault(text) for text in simulation.faults]
    for fault in faults:
        if fault.cell and fault.cell not in [connected.name for connected in cells]:
            raise ValueError(f"fault {fault.name} is for {fault.cell!r}, which is not a channel")
    designs = [_design(connected.cell, switches) for connected in cells]
    socs = [connected.soc if math.isnan(switches.soc) else switches.soc for connected in cells]
    world = World(designs[0], socs[0], switches, faults, clock.now, cells[0].name)
    for connected, design, soc in list(zip(cells, designs, socs, strict=True))[1:]:
        world.add_cell(design, soc, connected.name)
    return world


def _design(cell: Cell, switches: Switches) -> CellDesign:
    """Only the data sheet goes into the simulated cell: its physics is never the fitted model."""
    if switches.cell != "file":
        return DESIGNS[switches.cell]
    geometry, electrical = cell.settings.geometry, cell.settings.electrical
    sheet = DataSheet(
        slab=geometry.shape == "slab",
        depth=geometry.depth,
        length=geometry.length,
        volume=geometry.volume,
        density=geometry.density,
        capacity_Ah=electrical.capacity_Ah,
        ocv=electrical.ocv_V,
    )
    return design_like(sheet)
