"""The flags that several commands share, and the builder that declares a command."""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any


def within(low: float, high: float, kind: Callable[[str], float] = float) -> Callable[[str], float]:
    def number(text: str) -> float:
        if not low <= (value := kind(text)) <= high:
            raise argparse.ArgumentTypeError(f"{text} is not from {low:g} to {high:g}")
        return value

    return number


def speed(text: str) -> float | str:
    return text if text == "max" else within(0.1, 10_000)(text)


_SHARED: dict[str, dict[str, Any]] = {
    "run": {"type": Path, "metavar": "RUN", "help": "a run's .h5 file"},
    "--cell": {"required": True, "help": "a cell file, or a built-in name such as a123-26650"},
    "--rig": {"type": Path, "help": "a rig file"},
    "--out": {"type": Path},
    "--json": {"action": "store_true", "help": "print the result as JSON"},
    "--soc": {"type": within(0, 1), "help": "the state of charge at the start, from 0 to 1"},
    "--ambient": {
        "type": within(-80, 200),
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
        "type": within(0, 65535, int),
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


class Command:
    def __init__(self, commands: Any, handler: str, summary: str, name: str = "") -> None:
        name = name or handler.split(".")[1]
        self.parser = commands.add_parser(
            name, help=summary, description=summary, allow_abbrev=False
        )
        self.parser.set_defaults(handler=handler)

    def shared(self, *names: str) -> "Command":
        for name in names:
            self.add(name)
        return self

    def add(self, name: str, help: str = "", **options: Any) -> "Command":
        self.parser.add_argument(
            name, **{**_SHARED.get(name, {}), **options, **({"help": help} if help else {})}
        )
        return self

    def flag(self, name: str, help: str) -> "Command":
        return self.add(name, help, action="store_true")
