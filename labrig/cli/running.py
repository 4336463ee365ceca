"""`run` and `demo`."""

import contextlib
import itertools
import sys
from argparse import Namespace
from dataclasses import replace
from pathlib import Path
from typing import Any

from drivers import Clock
from drivers.clock import RealClock
from labrig import settings
from labrig.cli import INSTRUMENT_FAILURE, INTERRUPTED, TRIPPED
from labrig.cli.checking import tracing
from labrig.cli.output import complain, say_json, warn
from labrig.cli.parser import make_parser
from labrig.errors import InputError
from labrig.running.campaign import Campaign, run_campaign
from labrig.running.job import Job, Orders, Start, output_paths, read_interrupted
from labrig.running.simulation import Simulation, simulate
from labrig.settings.cell import load_cell
from labrig.settings.protocol import DEFAULT_SOC, load_experiment, plan_all, refuse_problems
from labrig.settings.rig import Rig, load_rig, make_rig
from labrig.viewing.dashboard import DEFAULT_PORT, Binding, Dashboard
from labrig.viewing.terminal import Terminal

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
    orders = _resumed(arguments) if arguments.resume else _new(arguments)
    # A resumed run is checked as it was at first: from the middle, a step cannot be forecast.
    plans = plan_all(orders.experiments, orders.cell, orders.options["soc"], warn)
    socs = [
        orders.options["soc"],
        *[plan[-1].soc if plan[-1].soc_known else None for plan in plans],
    ]
    jobs = [
        Job(*parts) for parts in zip(orders.experiments, plans, orders.outs, socs, strict=False)
    ]
    for job in jobs:
        refuse_problems(job.experiment.source, job.planned)
    with contextlib.ExitStack() as stack:
        stack.enter_context(tracing(arguments.trace))
        rig, clock, options = _rig(arguments, orders, stack)
        terminal = Terminal(sys.stderr if arguments.json else sys.stdout)
        dashboard = None
        if not arguments.no_dashboard:
            port = DEFAULT_PORT if arguments.port is None else arguments.port
            dashboard = Dashboard(Binding(arguments.host, port, browser), terminal.say)
            stack.callback(dashboard.close)
        stack.callback(terminal.close)
        outcomes = run_campaign(
            Campaign(jobs, orders.cell, rig, clock, orders.start, options), terminal, dashboard
        )
    with contextlib.suppress(OSError):
        if arguments.json:
            say_json(
                [
                    {"run": str(job.out), **outcome._asdict()}
                    for job, outcome in zip(jobs, outcomes, strict=False)
                ]
            )
        elif outcomes[-1].status != "completed":
            complain(Exception(": ".join(outcomes[-1])))
    return _EXIT_CODES[outcomes[-1].status]


def _new(arguments: Namespace) -> Orders:
    if not (
        arguments.protocols
        and arguments.cell
        and arguments.out
        and (arguments.rig or arguments.sim)
    ):
        raise InputError(
            "run needs PROTOCOL, --cell, --out, and --rig or --sim; or else --resume RUN"
        )
    cell = load_cell(arguments.cell)
    experiments = [load_experiment(path, cell, warn) for path in arguments.protocols]
    start = Start(
        DEFAULT_SOC if arguments.soc is None else arguments.soc, arguments.soc is not None
    )
    options = {"method": arguments.method or "joint", "soc": arguments.soc}
    return Orders(cell, experiments, output_paths(experiments, arguments.out), start, options)


def _resumed(arguments: Namespace) -> Orders:
    if arguments.protocols or arguments.cell or arguments.out or arguments.method:
        raise InputError("--resume takes the protocols, cell, method and file from the run itself")
    orders = read_interrupted(arguments.resume, warn)
    if not (arguments.rig or arguments.sim):
        arguments.rig = orders.options["rig"] and Path(orders.options["rig"])
        arguments.sim = not arguments.rig
    if arguments.sim:
        arguments.set = arguments.set or orders.options["switches"]
        arguments.speed = arguments.speed or orders.options["simulated_speed"]
    if arguments.soc is None:
        return orders
    return replace(orders, start=replace(orders.start, soc=arguments.soc, soc_known=True))


def _rig(
    arguments: Namespace, orders: Orders, stack: contextlib.ExitStack
) -> tuple[Rig, Clock, dict[str, Any]]:
    options = orders.options | {
        "rig": None,
        "switches": arguments.set,
        "simulated_speed": arguments.speed,
    }
    if arguments.rig:
        if arguments.sim or arguments.speed or arguments.fault or arguments.set or arguments.truth:
            raise InputError(
                "--sim, --speed, --fault, --set and --truth do not go with --rig",
                "Give them to `labrig sim`.",
            )
        rig = load_rig(arguments.rig)
        return rig, RealClock(rig.settings.speed), options | {"rig": str(arguments.rig.absolute())}
    speed = None if arguments.speed == "max" else arguments.speed or 1.0
    simulation = Simulation(speed, arguments.fault, arguments.set, arguments.truth)
    simulated = stack.enter_context(simulate(simulation, orders.cell, orders.start.soc))
    return make_rig(simulated.settings, "the simulated rig"), simulated.clock, options
