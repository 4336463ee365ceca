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
    summary = Command(
        commands,
        "results.summary",
        "give charge, energy, efficiency, peak temperature and resistance by step and cycle",
    )
    summary.add("run", "a run's .h5 file, or a campaign's folder").shared("--json")
    compare = Command(commands, "results.compare", "overlay runs or channels in one HTML file")
    compare.add("run", "runs' .h5 files, or campaigns' folders", nargs="+")
    compare.add("--out", "the file to write", required=True, metavar="HTML")
