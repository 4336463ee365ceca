"""Every command and flag. Nothing heavy is imported here."""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any

from labrig._version import __version__

_METHODS = ("joint", "open-loop", "ekf", "dekf", "kf", "dkf", "qa")


def _within(
    low: float, high: float, kind: Callable[[str], float] = float
) -> Callable[[str], float]:
    def number(text: str) -> float:
        if not low <= (value := kind(text)) <= high:
            raise argparse.ArgumentTypeError(f"{text} is not from {low:g} to {high:g}")
        return value

    return number


def speed(text: str) -> float | str:
    return text if text == "max" else _within(0.1, 10_000)(text)


_SHARED: dict[str, dict[str, Any]] = {
    "run": {"type": Path, "metavar": "RUN", "help": "a run's .h5 file"},
    "--cell": {"required": True, "help": "a cell file, or a built-in name such as a123-26650"},
    "--rig": {"type": Path, "help": "a rig file"},
    "--out": {"type": Path},
    "--json": {"action": "store_true", "help": "print the result as JSON"},
    "--soc": {"type": _within(0, 1), "help": "the state of charge at the start, from 0 to 1"},
    "--ambient": {
        "type": _within(-80, 200),
        "metavar": "T",
        "help": "a constant ambient temperature in °C, in place of the measured one",
    },
    "--speed": {
        "type": speed,
        "metavar": "N|max",
        "help": "of the simulation, in multiples of real time",
    },
    "--fault": {
        "action": "append",
        "default": [],
        "metavar": "NAME[=VALUE]@SECONDS[+DURATION]",
        "help": "make the simulated rig fail; may be repeated",
    },
    "--set": {
        "action": "append",
        "default": [],
        "metavar": "NAME=VALUE",
        "help": "change the simulated rig, such as thermocouples=none; may be repeated",
    },
    "--truth": {
        "type": Path,
        "metavar": "CSV",
        "help": "append the simulated truth, a row a second",
    },
    "--port": {
        "type": _within(0, 65535, int),
        "metavar": "N",
        "help": "of the live page; another is picked if it is busy",
    },
    "--host": {
        "default": "127.0.0.1",
        "help": "where the live page listens; beyond loopback, reading needs the token too",
    },
    "--no-browser": {"action": "store_true", "help": "do not open the live page"},
    "--trace": {
        "type": Path,
        "nargs": "?",
        "const": Path("labrig-trace.log"),
        "metavar": "FILE",
        "help": "log all instrument traffic (default file: %(const)s)",
    },
    "--column": {
        "action": "append",
        "default": [],
        "metavar": "ROLE=HEADER",
        "help": "name a column, such as 'core/degC=Channel 1'; may be repeated",
    },
}


class _Command:
    def __init__(self, commands: Any, handler: str, summary: str, name: str = "") -> None:
        name = name or handler.split(".")[1]
        self.parser = commands.add_parser(
            name, help=summary, description=summary, allow_abbrev=False
        )
        self.parser.set_defaults(handler=handler)

    def shared(self, *names: str) -> "_Command":
        for name in names:
            self.add(name)
        return self

    def add(self, name: str, help: str = "", **options: Any) -> "_Command":
        self.parser.add_argument(
            name, **{**_SHARED.get(name, {}), **options, **({"help": help} if help else {})}
        )
        return self

    def flag(self, name: str, help: str) -> "_Command":
        return self.add(name, help, action="store_true")


def make_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="labrig",
        description="Runs a battery test rig and estimates core temperature from impedance.",
        epilog="Exit codes: 0 done, 2 bad input, 3 instrument failure, 4 safety limit, "
        "130 interrupted.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"labrig {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    _rig_commands(commands)
    _control_commands(commands)
    _data_commands(commands)
    _profile_commands(commands)
    return parser


def _rig_commands(commands: Any) -> None:
    demo = _Command(
        commands, "running.demo", "run a drive cycle on the simulated rig, with the live page"
    )
    demo.add(
        "--out", "the folder for the run and its report", default=Path("labrig-demo"), metavar="DIR"
    )
    demo.add("--speed", default=35.0).shared("--port", "--no-browser")

    init = _Command(
        commands, "preparing.init", "write a commented rig file, cell file and protocols"
    )
    init.add("folder", type=Path, nargs="?", default=Path(), metavar="DIR")

    check = _Command(commands, "checking.check", "talk to each instrument and say what is wrong")
    check.add("--rig", required=True).shared("--trace", "--json")
    check.flag(
        "--dummy-load",
        "pass up to 0.2 A through a known RC load to find the potentiostat's settings",
    )
    check.add(
        "--load",
        "the load, R1 in series with R2 parallel C (default: 0.1 1 0.001)",
        nargs=3,
        type=_within(1e-7, 10),
        default=[0.1, 1.0, 1e-3],
        metavar=("R1", "R2", "C"),
    )
    check.flag("--yes", "confirm that the dummy load, and no cell, is connected")

    plan = _Command(
        commands, "preparing.plan", "print what protocols would do, and check them against the cell"
    )
    plan.add("protocols", type=Path, nargs="+", metavar="PROTOCOL").shared(
        "--cell", "--soc", "--json"
    )

    run = _Command(commands, "running.run", "run protocols on a rig or on the simulated one")
    run.add("protocols", type=Path, nargs="*", metavar="PROTOCOL").add("--cell", required=False)
    run.shared("--rig").flag("--sim", "use the simulated rig").shared("--speed")
    run.add("--out", "the .h5 file for one protocol, or a folder for several", metavar="PATH")
    run.add(
        "--resume", "go on with an interrupted run or campaign folder", type=Path, metavar="RUN"
    )
    run.add("--method", "the live estimator (default: joint)", choices=("joint", "ekf", "dekf"))
    run.shared("--soc", "--port", "--host").flag("--no-dashboard", "serve no live page")
    run.shared("--fault", "--set", "--truth", "--trace", "--json")

    sim = _Command(commands, "simulating.sim", "hold a simulated rig in this process until Ctrl-C")
    sim.add("--write-rig", "the rig file to write for it", type=Path, required=True, metavar="RIG")
    sim.add("--cell", required=False, default="a123-26650").add("--soc", default=0.5)
    sim.add("--speed", type=_within(0.1, 10_000), default=1.0, metavar="N")
    sim.shared("--fault", "--set", "--truth")


def _control_commands(commands: Any) -> None:
    _Command(commands, "control.status", "print the state of a run").add("run", nargs="?").shared(
        "--json"
    )
    for name, summary in (
        ("pause", "stop the current and hold a live run"),
        ("resume", "let a paused run go on"),
        ("stop", "end a live run safely"),
    ):
        _Command(commands, "control.steer", summary, name).add("run", nargs="?")
    watch = _Command(commands, "control.watch", "serve the live page of a running or finished run")
    watch.shared("run", "--port", "--host", "--no-browser")
    _Command(commands, "control.recover", "finish the file of a run whose runner died").shared(
        "run"
    )


def _data_commands(commands: Any) -> None:
    imports = _Command(
        commands, "data.import_", "make a run from CSV, TSV, xlsx, .mpt or .mpr files", "import"
    )
    imports.add("files", type=Path, nargs="+", metavar="FILE").add(
        "--out", required=True, metavar="RUN"
    )
    imports.shared("--column", "--json")
    imports.add(
        "--offset",
        "add to a file's times, or to those of all files after the first",
        action="append",
        default=[],
        metavar="[FILE=]SECONDS",
    )
    imports.flag("--discharge-positive", "the files count discharge as positive current")
    imports.add(
        "--decimal", "the decimal mark, where a file leaves it open", choices=("point", "comma")
    )

    estimate = _Command(commands, "data.estimate", "estimate the temperatures of a recorded run")
    estimate.shared("run", "--cell").add(
        "--method", "default: joint", choices=_METHODS, default="joint"
    )
    estimate.add(
        "--initial-temperature", "in °C (default: ambient)", type=_within(-80, 200), metavar="T"
    )
    estimate.add(
        "--initial-h", "in W/m²K (default: the cell file's)", type=_within(0.1, 10_000), metavar="H"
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

    for name, summary in (
        ("identify", "fit conductivity, specific heat and h"),
        ("calibrate", "fit impedance against temperature"),
    ):
        fit = _Command(commands, f"fitting.{name}", summary).add("run", nargs="+").shared("--cell")
        fit.add("--out", "the copy of the cell file to write", required=True, metavar="CELL")
        fit.shared("--ambient", "--soc", "--json")
    fit.add(
        "--frequency", "default: the best that was measured", type=_within(1e-6, 1e8), metavar="HZ"
    )

    reproduce = _Command(
        commands, "fitting.reproduce", "compute the paper's tables and figures from its data"
    )
    reproduce.add(
        "--out",
        "the figures (default: %(default)s)",
        default=Path("labrig-reproduction.html"),
        metavar="HTML",
    ).shared("--json")
    report = _Command(commands, "data.report", "write a run's report as one HTML file")
    report.shared("run").add("--out", "default: beside the run", metavar="HTML")
    export = _Command(
        commands, "data.export", "write a run as .csv, or as Battery Data Format in .bdf.csv"
    )
    export.shared("run").add("--out", required=True, metavar="FILE")


def _profile_commands(commands: Any) -> None:
    profile = _Command(
        commands, "profiles.list_", "list, show, build and plot current profiles", "profile"
    )
    actions = profile.shared("--json").parser.add_subparsers(metavar="ACTION")
    _Command(actions, "profiles.list_", "the built-in profiles", "list").shared("--json")
    for name, summary, out in (
        ("show", "summarise a profile", ""),
        ("build", "write a profile as CSV", "CSV"),
        ("plot", "plot a profile", "HTML"),
    ):
        action = _Command(actions, f"profiles.{name}", summary)
        action.add("profile", "a built-in name, or a file of currents or speeds", metavar="PROFILE")
        action.add("--cell", required=False, default="a123-26650")
        action.add(
            "--range", "the current range in A", nargs=2, type=float, metavar=("LOW", "HIGH")
        )
        action.add(
            "--portion", "keep only these seconds", nargs=2, type=float, metavar=("START", "END")
        )
        action.add(
            "--loop", "repeat it N times", type=_within(1, 1000, int), default=1, metavar="N"
        )
        action.shared("--column", "--json")
        if out:
            action.add("--out", required=True, metavar=out)
