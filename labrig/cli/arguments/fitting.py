"""Flags of `identify` and `calibrate`."""

from typing import Any

from labrig.cli.arguments.common import Command, within


def declare(commands: Any) -> None:
    for name, summary in (
        ("identify", "fit conductivity, specific heat and cooling"),
        ("calibrate", "fit impedance against temperature"),
    ):
        fit = Command(commands, f"fitting.{name}", summary).add("run", nargs="+").shared("--cell")
        fit.add("--out", "the copy of the cell file to write", required=True, metavar="CELL")
        fit.shared("--ambient", "--soc", "--json")
    fit.add(
        "--frequency", "default: the best that was measured", type=within(1e-6, 1e8), metavar="HZ"
    )
