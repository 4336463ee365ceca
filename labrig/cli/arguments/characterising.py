"""Flags of `ocv` and `characterise`."""

from typing import Any

from labrig.cli.arguments.common import Command, within
from labrig.cli.arguments.running import campaign_flags


def declare(commands: Any) -> None:
    summary = "measure and fit all that the estimator needs, from a data sheet"
    whole = Command(commands, "characterising.characterise", summary)
    whole.flag("--plan", "only show what it would do")
    whole.add(
        "--temperatures",
        "the ends of the sweep in °C (default: 5 and 50, within the cell's limits)",
        type=within(-80, 200),
        nargs=2,
        metavar=("COLDEST", "HOTTEST"),
    )
    whole.add(
        "--amplitude",
        "of the impedance points, in amperes peak to peak (default: 0.2)",
        type=within(1e-4, 100),
        metavar="A",
    )
    campaign_flags(whole)

    ocv = Command(commands, "ocv.ocv", "measure capacity, the open-circuit curve and dU/dT")
    ocv.add("run", nargs="+").shared("--cell")
    ocv.add("--out", "the copy of the cell file to write", required=True, metavar="CELL")
    ocv.shared("--soc", "--json")
