"""Flags of `init` and `plan`."""

from pathlib import Path
from typing import Any

from labrig.cli.arguments.common import Command


def declare(commands: Any) -> None:
    init = Command(
        commands, "preparing.init", "write a commented rig file, cell file and protocols"
    )
    init.add("folder", type=Path, nargs="?", default=Path(), metavar="DIR")

    plan = Command(
        commands, "preparing.plan", "print what protocols would do, and check them against the cell"
    )
    plan.add("protocols", type=Path, nargs="+", metavar="PROTOCOL").shared(
        "--cell", "--soc", "--json"
    )
