"""`sim`."""

import time
from argparse import Namespace

import tomlkit

from labrig.cli.output import say
from labrig.files import check_output, replacing
from labrig.running import signals
from labrig.running.simulation import Simulation, simulate
from labrig.settings.cell import load_cell

_FIRST_LINE = "# Written by `labrig sim`, and valid while that process runs."


def sim(arguments: Namespace) -> None:
    check_output(arguments.write_rig, _FIRST_LINE)
    simulation = Simulation(arguments.speed, arguments.fault, arguments.set, arguments.truth)
    cell = load_cell(arguments.cell)
    with simulate(simulation, cell, arguments.soc) as simulated, signals.deferred() as interruption:
        with replacing(arguments.write_rig) as draft:
            draft.write_text(f"{_FIRST_LINE}\n{tomlkit.dumps(simulated.settings)}", "utf-8")
        say(f"Simulating the rig of {arguments.write_rig}. Ctrl-C ends it.")
        while not interruption.cause:
            with simulated.world.lock:
                simulated.world.catch_up()
            time.sleep(0.05)
