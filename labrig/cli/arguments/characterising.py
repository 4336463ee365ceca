"""Flags of `ocv` and `characterise`."""

from typing import Any

from labrig.cli.arguments.common import Command


def declare(commands: Any) -> None:
    ocv = Command(commands, "ocv.ocv", "measure capacity, the open-circuit curve and dU/dT")
    ocv.add("run", nargs="+").shared("--cell")
    ocv.add("--out", "the copy of the cell file to write", required=True, metavar="CELL")
    ocv.shared("--soc", "--json")
