"""`run` and `demo`, and what `characterise` shares with them."""

import contextlib
import itertools
import sys
from argparse import Namespace
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

from drivers import Clock
from drivers.clock import RealClock
from labrig import settings
from labrig.cli import INSTRUMENT_FAILURE, INTERRUPTED, TRIPPED
from labrig.cli.checking import tracing
from labrig.cli.ordering import Prepare, new_orders, resumed_orders
from labrig.cli.output import complain, say_json, warn
from labrig.cli.parser import make_parser
from labrig.errors import InputError
from labrig.recording.ownership import report_of
from labrig.running.campaign import run_campaign
from labrig.running.herald import Audience, Status
from labrig.running.orders import FollowUp, Orders, Result, worst
from labrig.running.simulation import Simulation, simulate
from labrig.settings.cell import Cell
from labrig.settings.protocol import Experiment, load_experiment
from labrig.settings.rig import Rig, load_rig, make_rig
from labrig.viewing.dashboard import DEFAULT_PORT, Binding, Dashboard
from labrig.viewing.terminal import Terminal
from labrig.viewing.wording import one_line

_EXIT_CODES = {
    "completed": 0,
    "tripped": TRIPPED,
    "aborted": INTERRUPTED,
    "failed": INSTRUMENT_FAILURE,
}


def demo(arguments: Namespace) -> int:
    names = (f"demo{f'-{number}' if number > 1 else ''}.h5" for number in itertools.count(1))
    out = next(arguments.out / name for name in names if not (arguments.out / name).exists())
    protocol = Path(settings.__file__).with_name("demo.toml")
    line = [
        "run",
        str(protocol),
        "--cell=a123-26650",
        "--sim",
        "--soc=0.5",
        "--set=temperature_degC=8",
    ]
    chosen = make_parser().parse_args(line)
    chosen.out, chosen.speed, chosen.port = out, arguments.speed, arguments.port
    return run(chosen, browser=not arguments.no_browser)


def run(arguments: Namespace, browser: bool = False) -> int:
    if arguments.resume and arguments.protocols:
        raise InputError("--resume takes the protocols from the run itself")
    if not (arguments.resume or arguments.protocols):
        raise InputError("run needs a PROTOCOL file, or else --resume RUN")

    def load(cells: Mapping[str, Cell]) -> dict[str, tuple[Cell, Sequence[Experiment]]]:
        return {
            name: (cell, [load_experiment(path, cell, warn) for path in arguments.protocols])
            for name, cell in cells.items()
        }

    return conduct(arguments, load, browser=browser)


def conduct(
    arguments: Namespace,
    prepare: Prepare,
    follow_up: FollowUp | None = None,
    check_rig: Callable[[Rig], None] = lambda _: None,
    *,
    browser: bool = False,
) -> int:
    """A campaign from the flags of `campaign_flags`. Returns the exit code.

    `prepare` is not called for a resumed one. `check_rig` gets the rig as each cell sees it,
    before any instrument is touched.
    """
    if arguments.resume:
        orders = resumed_orders(arguments)
    else:
        orders = new_orders(arguments, prepare, may_grow=follow_up is not None)
    with contextlib.ExitStack() as stack:
        stack.enter_context(tracing(arguments.trace))
        rig, clock = _rig(arguments, orders, stack)
        rig = rig.using([each.name for each in orders.cells])
        for each in orders.cells:
            check_rig(rig.for_channel(each.name))
        audience = _audience(arguments, orders.place, browser, stack)
        results = run_campaign(orders, rig, clock, audience, follow_up)
    with contextlib.suppress(OSError):
        _conclude(results, arguments.json)
    return _EXIT_CODES[worst([result.outcome for result in results]).status]


def _rig(arguments: Namespace, orders: Orders, stack: contextlib.ExitStack) -> tuple[Rig, Clock]:
    options = orders.options
    if options.rig:
        rig = load_rig(arguments.rig or Path(options.rig))
        return rig, RealClock(rig.settings.speed)
    chosen = options.simulated_speed
    speed = None if chosen == "max" else float(chosen or 1.0)
    simulation = Simulation(speed, arguments.fault, options.switches, arguments.truth)
    cells = {each.name: (each.cell, each.start.soc) for each in orders.cells}
    first = next(iter(cells.values()))
    simulated = stack.enter_context(simulate(simulation, *first, None if "" in cells else cells))
    return make_rig(simulated.settings, "the simulated rig"), simulated.clock


def _audience(
    arguments: Namespace, place: Path, browser: bool, stack: contextlib.ExitStack
) -> Audience:
    terminal = Terminal(sys.stderr if arguments.json else sys.stdout)
    dashboard = None
    if not arguments.no_dashboard:
        port = DEFAULT_PORT if arguments.port is None else arguments.port
        dashboard = Dashboard(Binding(arguments.host, port, browser), terminal.say)
        stack.callback(dashboard.close)
    stack.callback(terminal.close)

    def begin(statuses: Callable[[], list[Status]]) -> None:
        terminal.describe = lambda: next(iter(statuses()), {})
        terminal.describe_all = statuses
        if dashboard:
            dashboard.show(place)

    def report(run: Path) -> None:
        try:
            from labrig.viewing.report import write_report

            write_report(run, report_of(run))
        except Exception as error:  # The run is recorded, and `labrig report` can be tried again.
            terminal.say(f"No report was written: {error}")
        else:
            terminal.say(f"Recorded {run}, with its report {report_of(run)}")

    return Audience(
        say=terminal.say,
        warn=warn,
        event=terminal.event,
        begin=begin,
        report=report,
        words=one_line,
    )


def _conclude(results: Sequence[Result], as_json: bool) -> None:
    if as_json:
        say_json(
            [
                {
                    "run": out and str(out),
                    **outcome._asdict(),
                    **({"channel": name} if name else {}),
                }
                for name, out, outcome in results
            ]
        )
        return
    for name, _, outcome in results:
        if not outcome.completed:
            complain(Exception(f"{name}: {outcome}" if name else str(outcome)))
