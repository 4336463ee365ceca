"""`status`, `pause`, `resume`, `stop`, `watch` and `recover`."""

import time
from argparse import Namespace

from labrig.cli import INSTRUMENT_FAILURE
from labrig.cli.output import say, say_json, say_table, warn
from labrig.errors import InputError
from labrig.recording import access
from labrig.recording import status as runs
from labrig.recording.ownership import beside, unfinished_runs
from labrig.viewing import wording

_PATIENCE = 90.0


def status(arguments: Namespace) -> None:
    paths = [runs.current_file(arguments.run)] if arguments.run else unfinished_runs()
    found = [runs.read_status(path, warn) for path in paths]
    if arguments.json:
        say_json(
            found[0]
            if len(found) == 1
            else {"status": "several" if found else "none", "runs": found}
        )
        return
    for each in found:
        say_table([("File", each["run"]), *wording.rows(each)])
        if each["stale"]:
            warn("the runner has stopped reporting, so these values are out of date")
    if not found:
        say("No run is going.")


def steer(arguments: Namespace) -> int:
    action = arguments.command
    if arguments.run:
        run = runs.current_file(arguments.run)
    else:
        live = [
            run for run in unfinished_runs() if runs.read_status(run, warn)["status"] == "running"
        ]
        if len(live) != 1:
            raise InputError(
                f"several runs are going; name one of: {', '.join(map(str, live))}"
                if live
                else "no run is going"
            )
        run = live[0]
    runs.steer(run, action)
    deadline = time.monotonic() + _PATIENCE
    while time.monotonic() < deadline:
        now = runs.read_status(run)
        closed = now["status"] != "running" and not beside(run, "journal").exists()
        if closed or (action != "stop" and (now["state"] == "paused") == (action == "pause")):
            say(f"{run}: {now['state']}")
            return 0
        time.sleep(0.1)
    warn(f"{run} has not confirmed within {_PATIENCE:g} s; check the rig")
    return INSTRUMENT_FAILURE


def watch(arguments: Namespace) -> None:
    from labrig.viewing.dashboard import DEFAULT_PORT, Binding, serve

    run = runs.current_file(arguments.run)
    runs.read_status(run, warn)
    port = DEFAULT_PORT if arguments.port is None else arguments.port
    serve(run, Binding(arguments.host, port, not arguments.no_browser))


def recover(arguments: Namespace) -> None:
    run = runs.current_file(arguments.run)
    done, state = access.recover(run), runs.read_status(run)["status"]
    if done:
        say(f"{run} is whole, with status {state}. `labrig run --resume {run}` goes on with it.")
    else:
        say(f"{run} is {state}, and was left alone.")
