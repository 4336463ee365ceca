"""`sim`."""

import time
from argparse import Namespace

import tomlkit

from labrig.cli.ordering import by_channel, load_cells
from labrig.cli.output import say
from labrig.files import check_output, replacing
from labrig.running import signals
from labrig.running.simulation import Simulation, simulate
from labrig.settings.protocol import DEFAULT_SOC

_USUAL_CELL = "a123-26650"
_FIRST_LINE = "# Written by `labrig sim`, and valid while that process runs."


def sim(arguments: Namespace) -> None:
    check_output(arguments.write_rig, _FIRST_LINE)
    simulation = Simulation(arguments.speed, arguments.fault, arguments.set, arguments.truth)
    if not arguments.channel:
        arguments.cell = arguments.cell or _USUAL_CELL
    cells = load_cells(arguments)
    socs = by_channel("--soc", [(None, DEFAULT_SOC), *arguments.soc], cells)
    connected = {name: (cell, socs[name]) for name, cell in cells.items()}
    first, named = next(iter(connected.values())), None if "" in cells else connected
    with simulate(simulation, *first, named) as simulated, signals.deferred() as interruption:
        with replacing(arguments.write_rig) as draft:
            draft.write_text(f"{_FIRST_LINE}\n{tomlkit.dumps(simulated.settings)}", "utf-8")
        say(f"Simulating the rig of {arguments.write_rig}. Ctrl-C ends it.")
        while not interruption.cause:
            with simulated.world.lock:
                simulated.world.catch_up()
            time.sleep(0.05)
