"""Flags of `check`."""

from typing import Any

from labrig.cli.arguments.common import Command, within


def declare(commands: Any) -> None:
    check = Command(commands, "checking.check", "talk to each instrument and say what is wrong")
    check.add("--rig", required=True).shared("--trace", "--json")
    check.add("--channel", "only this channel of the rig file", metavar="NAME")
    check.add(
        "--cell",
        "the connected cell: pass a small sine, and give its noise in kelvin",
        required=False,
    )
    check.add(
        "--amplitude",
        "of that sine, in amperes from peak to peak (default: 0.2)",
        type=within(1e-6, 100),
        default=0.2,
        metavar="APP",
    )
    check.flag(
        "--dummy-load",
        "pass up to 0.2 A through a known RC load to find the potentiostat's settings",
    )
    check.add(
        "--load",
        "the load, R1 in series with R2 parallel C (default: 0.1 1 0.001)",
        nargs=3,
        type=within(1e-7, 10),
        default=[0.1, 1.0, 1e-3],
        metavar=("R1", "R2", "C"),
    )
    check.flag("--yes", "confirm that the dummy load, and no cell, is connected")
