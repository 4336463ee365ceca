"""Flags of the commands that read and write other software's files."""

from pathlib import Path
from typing import Any

from labrig.cli.arguments.common import Command, within


def _table_flags(command: Command) -> Command:
    command.add("files", type=Path, nargs="+", metavar="FILE")
    command.add("--out", required=True, metavar="RUN").shared("--column", "--json")
    command.add(
        "--offset",
        "add to a file's times, or to those of all files after the first",
        action="append",
        default=[],
        metavar="[FILE=]SECONDS",
    )
    command.flag("--discharge-positive", "the files count discharge as positive current")
    return command.add(
        "--decimal", "the decimal mark, where a file leaves it open", choices=("point", "comma")
    )


def declare(commands: Any) -> None:
    summary = "make a run from the exports of cyclers, spectrometers and loggers"
    _table_flags(Command(commands, "files.import_", summary, "import"))

    summary = "record and estimate an experiment that other software runs, from its growing files"
    follow = _table_flags(Command(commands, "following.follow", summary))
    follow.shared("--cell", "--soc", "--ambient")
    follow.add("--rig", "a rig file, for its notifications and to read its logger and chamber")
    follow.add("--channel", "the rig's channel whose thermocouples are the cell's", default="")
    methods = ("joint", "open-loop", "ekf", "dekf")
    follow.add("--method", "the estimator (default: joint)", choices=methods, default="joint")
    follow.flag("--use-surface", "let the estimator use the surface thermocouple")
    follow.shared("--port", "--host").flag("--no-dashboard", "serve no live page")

    export = Command(
        commands, "files.export", "write a run as .csv, or as Battery Data Format in .bdf.csv"
    )
    export.shared("run").add("--out", required=True, metavar="FILE")

    profile = Command(
        commands, "profiles.list_", "list, show, build and plot current profiles", "profile"
    )
    actions = profile.shared("--json").parser.add_subparsers(metavar="ACTION")
    Command(actions, "profiles.list_", "the built-in profiles", "list").shared("--json")
    for name, summary, out in (
        ("show", "summarise a profile", ""),
        ("build", "write a profile as CSV", "CSV"),
        ("plot", "plot a profile", "HTML"),
    ):
        action = Command(actions, f"profiles.{name}", summary)
        action.add("profile", "a built-in name, or a file of currents or speeds", metavar="PROFILE")
        action.add("--cell", required=False, default="a123-26650")
        action.add(
            "--range", "the current range in A", nargs=2, type=float, metavar=("LOW", "HIGH")
        )
        action.add(
            "--portion", "keep only these seconds", nargs=2, type=float, metavar=("START", "END")
        )
        action.add("--loop", "repeat it N times", type=within(1, 1000, int), default=1, metavar="N")
        action.flag("--discharge-positive", "the file counts discharge as positive current")
        action.flag("--scale-to-limits", "scale your own currents down to the cell's limits too")
        action.shared("--column", "--json")
        if out:
            action.add("--out", required=True, metavar=out)
