"""Flags of the commands that present results."""

from pathlib import Path
from typing import Any

from labrig.cli.arguments.common import Command


def declare(commands: Any) -> None:
    reproduce = Command(
        commands, "results.reproduce", "compute the paper's tables and figures from its data"
    )
    reproduce.add(
        "--out",
        "the figures (default: %(default)s)",
        default=Path("labrig-reproduction.html"),
        metavar="HTML",
    ).shared("--json")
    report = Command(commands, "results.report", "write a run's report as one HTML file")
    report.shared("run").add("--out", "default: beside the run", metavar="HTML")
