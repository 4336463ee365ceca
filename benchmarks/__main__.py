"""python -m benchmarks [NAME...] [--json]"""

import argparse
import json
import os
import platform
import tempfile
from functools import partial
from pathlib import Path

from benchmarks import (
    accuracy,
    channels,
    characterised,
    commands,
    endurance,
    estimator,
    faults,
    firmware,
    kills,
    live,
    mutations,
    scenarios,
    tables,
)
from labrig.recording.schema import for_json

BENCHMARKS = {
    "filterpy": estimator.against_filterpy,
    "estimate": commands.estimate,
    "estimate-2d": estimator.with_ends,
    "identify": commands.identify,
    "recorder": commands.recorder,
    "start-up": commands.start_up,
    "timing": live.timing,
    "cost": live.cost,
    "eight-cells": channels.eight_cells,
    "seven-days": endurance.seven_days,
    "large-import": tables.large_import,
    "follow-update": tables.follow_update,
    "faults": faults.fault_campaign,
    "firmware": firmware.every_position,
    "faults-three-channels": faults.three_channels,
    "harmless": faults.harmless,
    "mutations": mutations.mutation_run,
    "kill-mid-pulse": kills.mid_pulse,
    "kill-at-random": kills.at_random,
    "kill-three-channels": kills.three_channels,
    "oxford": accuracy.oxford,
    "oxford-undrilled": accuracy.oxford_undrilled,
    "two-mountings": accuracy.two_mountings,
    "panasonic": accuracy.other_states_of_charge,
    "real-m50": accuracy.lg_m50,
    **{
        f"characterise-{name}": partial(characterised.characterised, name=name)
        for name in characterised.SUBJECTS
    },
    "nmc-18650": partial(scenarios.new_cell, name="nmc-18650", amperes=12),
    "lfp-32113": partial(scenarios.new_cell, name="lfp-32113", amperes=45),
    "failed-fan": scenarios.failed_fan,
    "internal-heating": scenarios.internal_heating,
    "artemis": scenarios.artemis,
    "simulated-cell": scenarios.simulated_cell,
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks")
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(BENCHMARKS))
    parser.add_argument("--json", action="store_true", help="print one JSON object at the end")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(BENCHMARKS):
        parser.error(f"no benchmark {unknown.pop()}; there are: {', '.join(BENCHMARKS)}")
    machine = f"{platform.platform()}, {os.cpu_count()} cores, Python {platform.python_version()}"
    results: dict[str, object] = {"machine": machine}
    for name in arguments.names or BENCHMARKS:
        with tempfile.TemporaryDirectory() as folder:
            os.environ["XDG_STATE_HOME"] = folder
            results[name] = for_json(BENCHMARKS[name](Path(folder)))
        if not arguments.json:
            rounded = json.loads(json.dumps(results[name]), parse_float=_three_digits)
            print(
                name, *[f"{key}: {value}" for key, value in rounded.items()], sep="\n  ", flush=True
            )
    print(json.dumps(results, indent=2) if arguments.json else machine)


def _three_digits(text: str) -> float:
    return float(f"{float(text):.3g}")


if __name__ == "__main__":
    main()
