"""`check`, and the traffic log that it shares with `run`."""

import contextlib
import json
import logging
import sys
from argparse import Namespace
from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path

from drivers.clock import RealClock
from drivers.interfaces import TRACE
from labrig.checking.dummy_load import Load, check_dummy_load
from labrig.checking.instruments import Finding, check_rig
from labrig.cli import INSTRUMENT_FAILURE
from labrig.cli.output import say, say_json, say_table
from labrig.errors import InputError
from labrig.recording.ownership import claim_instruments
from labrig.settings.cell import Cell, load_cell
from labrig.settings.rig import Rig, load_rig


@contextlib.contextmanager
def tracing(path: Path | None) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        if path:
            if path.suffix.lower() in (".h5", ".toml", ".csv"):
                raise InputError(
                    f"--trace would write into {path}", "Give it a .log file, or put it last."
                )
            handler = stack.enter_context(
                contextlib.closing(logging.FileHandler(path, encoding="utf-8"))
            )
            handler.setFormatter(logging.Formatter("%(asctime)s %(message)s"))
            TRACE.addHandler(handler)
            stack.callback(TRACE.removeHandler, handler)
            stack.callback(TRACE.setLevel, TRACE.level)
            TRACE.setLevel(logging.DEBUG)
            print(f"Logging all traffic to {path}", file=sys.stderr)
        yield


def check(arguments: Namespace) -> int:
    rig = load_rig(arguments.rig)
    if arguments.channel:
        rig = rig.using([arguments.channel])
    cell = load_cell(arguments.cell) if arguments.cell else None
    clock = RealClock(rig.settings.speed)
    with tracing(arguments.trace), claim_instruments(rig.addresses()):
        if arguments.dummy_load:
            return _dummy_load(arguments, rig, cell, clock)
        findings = check_rig(rig, clock, cell, arguments.amplitude)
    failed = any(finding.problem for finding in findings)
    if arguments.json:
        say_json({"ok": not failed, "instruments": [asdict(finding) for finding in findings]})
    else:
        for finding in findings:
            _say_finding(finding)
    return INSTRUMENT_FAILURE * failed


def _say_finding(finding: Finding) -> None:
    name = f"{finding.instrument} {finding.channel}".strip()
    say(f"{name}: {'FAILED' if finding.problem else 'ok'}")
    readings = ", ".join(
        f"{key} {value:,}" if isinstance(value, int) else f"{key} {value:.3f}"
        for key, value in finding.readings.items()
    )
    lines = (finding.identity, readings, *finding.notes, finding.problem, finding.remedy)
    for line in filter(None, lines):
        say(f"  {line}")


def _dummy_load(arguments: Namespace, rig: Rig, cell: Cell | None, clock: RealClock) -> int:
    first, *others = rig.channel_names
    if others:
        raise InputError(
            f"{rig.source} has the channels {', '.join(rig.channel_names)}",
            "Say which has the dummy load, with --channel NAME.",
        )
    rig = rig.for_channel(first)
    if rig.tables["potentiostat"]["driver"] != "biologic":
        raise InputError("--dummy-load finds the settings of the biologic driver only")
    if not arguments.yes:
        question = "Is the dummy load connected, and no cell? Up to 0.2 A will flow. [y/N] "
        print(question, end="", file=sys.stderr, flush=True)
        if sys.stdin.readline().strip().lower() not in ("y", "yes"):
            raise InputError("not confirmed, so no current has flowed", "Answer y, or give --yes.")
    with contextlib.closing(rig.make("potentiostat", clock)) as potentiostat:
        potentiostat.connect()
        result = check_dummy_load(rig, potentiostat, Load(*arguments.load), clock, cell)
    if arguments.json:
        say_json(result)
        return 0
    say_table(
        (name, value if isinstance(value, str) else f"{value:.4g}")
        for name, value in result["measured"].items()
    )
    say(f"\n{result['advice']}")
    say("\nPut these in the rig file's [potentiostat] table:")
    for name, value in result["settings"].items():
        say(f"{name} = {json.dumps(value)}")
    return 0
