"""Flags of the commands that start and steer runs."""

from pathlib import Path
from typing import Any

from labrig.cli.arguments.common import Command, within


def state_of_charge(text: str) -> tuple[str | None, float]:
    """S, or NAME=S."""
    name, sign, value = text.rpartition("=")
    return name if sign else None, within(0, 1)(value)


def cell_flags(command: Command, usual_cell: str, usual_soc: str) -> None:
    """Which cells there are, and how full. The defaults are named for the help alone."""
    command.add(
        "--cell", f"a cell file, or a built-in name (default: {usual_cell})", required=False
    )
    command.add(
        "--channel",
        "a channel of the rig file and the cell on it, in place of --cell; may be repeated",
        action="append",
        default=[],
        metavar="NAME=CELL",
    )
    command.add(
        "--soc",
        f"the state of charge at the start, from 0 to 1 (default: {usual_soc})",
        type=state_of_charge,
        action="append",
        default=[],
        metavar="[NAME=]S",
    )


def campaign_flags(command: Command) -> None:
    """Those that `labrig.cli.running.conduct` reads."""
    cell_flags(command, "none", "by the voltage, if it tells")
    command.shared("--rig").flag("--sim", "use the simulated rig").shared("--speed")
    command.add("--out", "the folder for the runs; or an .h5 file for just one", metavar="PATH")
    command.add(
        "--resume", "go on with an interrupted run or campaign folder", type=Path, metavar="RUN"
    )
    command.flag("--trust-cell", "go on although the connected cell does not match its file")
    command.add("--method", "the live estimator (default: joint)", choices=("joint", "ekf", "dekf"))
    command.flag("--use-surface", "let the live estimator use the surface thermocouple")
    command.add(
        "--sample",
        "the cell's own name or serial number, for the run file and the report",
        action="append",
        default=[],
        metavar="[NAME=]TEXT",
    )
    command.add("--operator", "who runs it, for the same", metavar="TEXT")
    command.add("--notes", "anything else, for the same", metavar="TEXT")
    command.shared("--port", "--host").flag("--no-dashboard", "serve no live page")
    command.shared("--fault", "--set", "--truth", "--trace", "--json")


def declare(commands: Any) -> None:
    demo = Command(
        commands, "running.demo", "run a drive cycle on the simulated rig, with the live page"
    )
    demo.add(
        "--out", "the folder for the run and its report", default=Path("labrig-demo"), metavar="DIR"
    )
    demo.add("--speed", default=35.0).shared("--port", "--no-browser")

    run = Command(commands, "running.run", "run protocols on a rig or on the simulated one")
    campaign_flags(run.add("protocols", type=Path, nargs="*", metavar="PROTOCOL"))

    anything = "a run's .h5 file, or the folder of a campaign or of one of its cells"
    status = Command(commands, "control.status", "print the state of a run")
    status.add("run", anything, nargs="?").shared("--json")
    for name, summary in (
        ("pause", "stop the current and hold a live run"),
        ("resume", "let a paused run go on"),
        ("stop", "end a live run safely"),
    ):
        Command(commands, "control.steer", summary, name).add("run", anything, nargs="?")
    _declare_queue(commands)
    watch = Command(commands, "control.watch", "serve the live page of a running or finished run")
    watch.add("run", anything).shared("--port", "--host", "--no-browser")
    recover = Command(commands, "control.recover", "finish the files of a run whose runner died")
    recover.add("run", anything)


def _declare_queue(commands: Any) -> None:
    summary = "list, add to or remove from the protocols that a campaign has still to run"
    queue = commands.add_parser("queue", help=summary, description=summary, allow_abbrev=False)
    actions = queue.add_subparsers(dest="action", metavar="ACTION", required=True)
    listing = Command(actions, "queueing.show", "list the campaign's runs", "list")
    add = Command(actions, "queueing.add", "check a protocol, and put it at the end")
    add.add("protocol", type=Path, metavar="PROTOCOL")
    remove = Command(actions, "queueing.remove", "remove a run that has not started")
    remove.add("number", "as `labrig queue list` shows it", type=int, metavar="NUMBER")
    for action in (listing, add, remove):
        action.add("run", "the campaign's folder", nargs="?", metavar="DIR").shared("--json")
