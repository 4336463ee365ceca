"""`follow`."""

import contextlib
import re
import sys
import time
from argparse import Namespace

from estimators.stream import Options as EstimatorOptions
from labrig.cli import INSTRUMENT_FAILURE
from labrig.cli.files import DECIMAL_MARKS
from labrig.cli.output import say_json
from labrig.errors import InputError
from labrig.following import follower as following
from labrig.following.instruments import instruments_of, load_rig_beside
from labrig.recording.ownership import report_of
from labrig.running.notify import Notifier
from labrig.running.signals import deferred
from labrig.settings.cell import load_cell
from labrig.settings.rig import Notify, Rig
from labrig.tables.labels import parse_mapping
from labrig.tables.streams import parse_offsets
from labrig.tables.values import Options
from labrig.viewing.dashboard import DEFAULT_PORT, Binding, Dashboard
from labrig.viewing.terminal import Terminal
from labrig.viewing.wording import one_line

_LOOK_EVERY = 0.25
"""Seconds between looks at the files."""


def follow(arguments: Namespace) -> int:
    rig = load_rig_beside(arguments.rig, arguments.channel) if arguments.rig else None
    orders, out = _orders(arguments, rig), arguments.out
    with contextlib.ExitStack() as stack:
        interruption = stack.enter_context(deferred())
        terminal = Terminal(sys.stderr if arguments.json else sys.stdout)
        stack.callback(terminal.close)
        notifier = Notifier(rig.settings.notify if rig else Notify())
        stack.callback(notifier.close)

        def listen(when: float, level: str, message: str) -> None:
            terminal.event(when, level, message)
            if level in ("fault", "error"):
                # Readings and line numbers vary, but the digits in a file's name tell it apart.
                topic = re.sub(r"(?<= )-?[0-9.]+(?=[ %,:;])", "", message)
                notifier.send_sparingly(topic, f"labrig: warning in {out.stem}", message)

        dashboard = None
        if not arguments.no_dashboard:
            port = DEFAULT_PORT if arguments.port is None else arguments.port
            dashboard = Dashboard(Binding(arguments.host, port), terminal.say)
            stack.callback(dashboard.close)
        follower = following.Follower(orders, listen)
        follower.begin(stack.enter_context(instruments_of(rig, follower.event)), time.monotonic())
        terminal.describe = follower.describe
        notifier.describe = lambda: one_line(follower.describe())
        notifier.on_failure = lambda message: follower.event("warning", message)
        if dashboard:
            dashboard.show(out)
        try:
            following.follow(follower, out, lambda: interruption.cause, _LOOK_EVERY)
        finally:
            status = follower.describe()
            notifier.send(f"labrig: {out.stem} is no longer followed", one_line(status))
        _write_report(arguments, terminal)
    if arguments.json:
        say_json({"run": str(out), "status": status["status"], "message": status["message"]})
    return 0 if status["status"] == "completed" else INSTRUMENT_FAILURE


def _orders(arguments: Namespace, rig: Rig | None) -> following.Orders:
    for path in arguments.files:
        if path.is_dir():
            raise InputError(f"{path} is a folder", f'Name files, as in "{path / "*.mpr"}".')
        if not path.parent.is_dir():
            raise InputError(f"there is no folder {path.parent}, in which {path.name} could appear")
    if arguments.use_surface and arguments.method != "joint":
        raise InputError("--use-surface is for the method joint")
    if arguments.channel and not rig:
        raise InputError("--channel names a channel of the file that --rig gives")
    offsets = parse_offsets(arguments.offset, arguments.files)
    mappings = [parse_mapping(text) for text in arguments.column]
    return following.Orders(
        files=dict(zip(arguments.files, offsets, strict=True)),
        reading=Options(
            mappings, DECIMAL_MARKS.get(arguments.decimal), arguments.discharge_positive
        ),
        cell=load_cell(arguments.cell),
        estimating=EstimatorOptions(
            arguments.method, ambient=arguments.ambient, use_surface=arguments.use_surface
        ),
        soc=arguments.soc,
        out=arguments.out,
        usual_ambient=rig.settings.ambient_degC if rig else None,
        columns=arguments.column,
    )


def _write_report(arguments: Namespace, terminal: Terminal) -> None:
    from labrig.viewing.report import write_report

    try:
        write_report(arguments.out, report_of(arguments.out))
    except (InputError, OSError) as error:
        terminal.say(f"No report was written: {error}")
    else:
        terminal.say(f"Recorded {arguments.out}, with its report {report_of(arguments.out)}")
