"""`ocv`."""

import contextlib
from argparse import Namespace

from labrig.analysis.ocv_fit import measure_ocv
from labrig.cli.output import say, say_json, warn
from labrig.recording.access import reading
from labrig.settings.cell import load_cell, write_cell


def ocv(arguments: Namespace) -> None:
    cell = load_cell(arguments.cell)
    with contextlib.ExitStack() as stack:
        sources = [stack.enter_context(reading(run, warn)) for run in arguments.run]
        measured = measure_ocv(sources, cell, warn, soc=arguments.soc)
    write_cell(measured.cell, arguments.out)
    if arguments.json:
        say_json(measured.table)
    else:
        say("\n".join([*measured.summary, f"Wrote {arguments.out}"]))
