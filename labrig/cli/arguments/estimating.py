"""Flags of `estimate`."""

from typing import Any

from labrig.cli.arguments.common import Command, within

_METHODS = ("joint", "open-loop", "ekf", "dekf", "kf", "dkf", "qa", "impedance")


def declare(commands: Any) -> None:
    estimate = Command(
        commands, "estimating.estimate", "estimate the temperatures of a recorded run"
    )
    estimate.shared("run", "--cell").add(
        "--method", "default: joint", choices=_METHODS, default="joint"
    )
    estimate.add(
        "--initial-temperature", "in °C (default: ambient)", type=within(-80, 200), metavar="T"
    )
    estimate.add(
        "--initial-h", "in W/m²K (default: the cell file's)", type=within(0.1, 10_000), metavar="H"
    )
    estimate.shared("--ambient", "--soc", "--json").add(
        "--out", "write a row a second", metavar="CSV"
    )
    estimate.flag("--smooth", "add a backward pass").flag(
        "--use-surface", "use the surface thermocouple too"
    )
    estimate.add(
        "--window",
        "the seconds over which errors are given",
        nargs=2,
        type=float,
        metavar=("START", "END"),
    )
