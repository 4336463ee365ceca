"""Flags of `sim`."""

from pathlib import Path
from typing import Any

from labrig.cli.arguments.common import Command, within
from labrig.cli.arguments.running import cell_flags


def declare(commands: Any) -> None:
    sim = Command(commands, "simulating.sim", "hold a simulated rig in this process until Ctrl-C")
    sim.add("--write-rig", "the rig file to write for it", type=Path, required=True, metavar="RIG")
    cell_flags(sim, "a123-26650", "0.5")
    sim.add("--speed", type=within(0.1, 10_000), default=1.0, metavar="N")
    sim.shared("--fault", "--set", "--truth")
