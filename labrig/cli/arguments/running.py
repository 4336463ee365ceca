"""Flags of the commands that start and steer runs."""

from pathlib import Path
from typing import Any

from labrig.cli.arguments.common import Command


def declare(commands: Any) -> None:
    demo = Command(
        commands, "running.demo", "run a drive cycle on the simulated rig, with the live page"
    )
    demo.add(
        "--out", "the folder for the run and its report", default=Path("labrig-demo"), metavar="DIR"
    )
    demo.add("--speed", default=35.0).shared("--port", "--no-browser")

    run = Command(commands, "running.run", "run protocols on a rig or on the simulated one")
    run.add("protocols", type=Path, nargs="*", metavar="PROTOCOL").add("--cell", required=False)
    run.shared("--rig").flag("--sim", "use the simulated rig").shared("--speed")
    run.add("--out", "the .h5 file for one protocol, or a folder for several", metavar="PATH")
    run.add(
        "--resume", "go on with an interrupted run or campaign folder", type=Path, metavar="RUN"
    )
    run.add("--method", "the live estimator (default: joint)", choices=("joint", "ekf", "dekf"))
    run.shared("--soc", "--port", "--host").flag("--no-dashboard", "serve no live page")
    run.shared("--fault", "--set", "--truth", "--trace", "--json")

    Command(commands, "control.status", "print the state of a run").add("run", nargs="?").shared(
        "--json"
    )
    for name, summary in (
        ("pause", "stop the current and hold a live run"),
        ("resume", "let a paused run go on"),
        ("stop", "end a live run safely"),
    ):
        Command(commands, "control.steer", summary, name).add("run", nargs="?")
    watch = Command(commands, "control.watch", "serve the live page of a running or finished run")
    watch.shared("run", "--port", "--host", "--no-browser")
    Command(commands, "control.recover", "finish the file of a run whose runner died").shared("run")
