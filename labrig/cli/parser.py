"""The parser of the whole command line."""

import argparse

from labrig._version import __version__
from labrig.cli.arguments import (
    characterising,
    checking,
    estimating,
    files,
    fitting,
    preparing,
    results,
    running,
    simulating,
)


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
    on_the_rig = (preparing, checking, characterising, running, simulating)
    for area in (*on_the_rig, files, estimating, fitting, results):
        area.declare(commands)
    return parser
