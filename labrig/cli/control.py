"""`status`, `pause`, `resume`, `stop`, `watch` and `recover`."""

import time
from argparse import Namespace
from pathlib import Path
from typing import Any

from labrig.cli import BAD_INPUT, INSTRUMENT_FAILURE
from labrig.cli.output import complain, say, say_json, say_table, warn
from labrig.errors import InputError
from labrig.recording import access, campaigns, ownership
from labrig.recording.status import UNREADABLE, read_status, status_or_fault
from labrig.viewing import wording

Status = dict[str, Any]

_PATIENCE = 90.0
"""Seconds for which a request waits to be confirmed."""


def status(arguments: Namespace) -> int:
    """What cannot be read is named, and hides nothing else."""
    found, faults = [], []
    for path in [arguments.run] if arguments.run else _unfinished():
        try:
            found.append(_state(path))
        except (InputError, OSError) as error:
            if arguments.run:
                raise
            faults.append(str(error))
    if arguments.json:
        several = {"status": "several" if found else "none", "runs": found}
        say_json(found[0] if len(found) == 1 else several)
    else:
        _print_all(found, with_pages=not arguments.run)
    runs = [run for state in found for run in state.get("runs", [state])]
    faults += [run["message"] for run in runs if run["status"] == UNREADABLE]
    for fault in faults:
        complain(InputError(fault))
    lost = arguments.run and _report_lost(arguments.run)
    return BAD_INPUT if faults or lost else 0


def _print_all(found: list[Status], with_pages: bool) -> None:
    for state in found:
        _print(state)
    if not found:
        say("No run is going.")
    if with_pages:
        shown = [state.get("page") for state in found]
        for place, address in ownership.open_pages().items():
            if address not in shown:
                say(f"The page of {place} is still up: {address}")


def _unfinished() -> list[Path]:
    """Live campaigns, and the unfinished runs that belong to none of them."""
    live = ownership.live_campaigns()
    runs = ownership.unfinished_runs()
    return [*live, *[run for run in runs if campaigns.locate(run).place not in live]]


def _warn_of_record(path: Path) -> None:
    if warning := campaigns.locate(path).warning:
        warn(warning)


def _state(path: Path) -> Status:
    """One run's status, or that of several with each under `runs`. Both have `campaign`."""
    _warn_of_record(path)
    runs = [
        status_or_fault(run, warn) for run in campaigns.current_files(path) if ownership.exists(run)
    ]
    campaign = campaigns.read_campaign(path)
    state = {key: campaign[key] for key in ("status", "message")} | {"runs": runs}
    if len(runs) == 1 and len(campaigns.run_files(path)) == 1:
        state = runs[0]
    if page := ownership.page_of(Path(campaign["campaign"])):
        state["page"] = page
    return state | {"campaign": campaign}


def _print(state: Status) -> None:
    campaign = state["campaign"]
    runs = state.get("runs", [state])
    for run in runs:
        own = run if len(runs) == 1 else run | {"campaign": None}
        say_table([("File", run["run"]), *wording.rows(own)])
        if run["stale"]:
            warn("the runner has stopped reporting, so these values are out of date")
        if len(runs) > 1:
            say("")
    rows = wording.queue_rows(campaign)
    if len(runs) != 1:
        rows = [*wording.campaign_rows(campaign), *rows]
    if len(runs) != 1 or runs[0]["status"] != campaign["status"]:
        ending = ": ".join(filter(None, [campaign["status"], campaign["message"]]))
        rows.insert(0, ("In all", ending))
    if "page" in state:
        rows.append(("Page", state["page"]))
    if rows:
        say_table(rows)


def named_or_live(given: Path | None) -> Path:
    """What the user named, or else the one campaign that is going."""
    if given:
        return given
    live = [
        path
        for path in _unfinished()
        if ownership.campaign_is_live(path) or status_or_fault(path, warn)["status"] == "running"
    ]
    if not live:
        raise InputError("no run is going")
    if len(live) > 1:
        raise InputError(f"several runs are going; name one of: {', '.join(map(str, live))}")
    return live[0]


def steer(arguments: Namespace) -> int:
    action, path = arguments.command, named_or_live(arguments.run)
    campaigns.request(path, action)
    deadline = time.monotonic() + _PATIENCE
    while time.monotonic() < deadline:
        if states := _confirmed(path, action):
            for where, state in states.items():
                say(f"{where}: {state}")
            return 0
        time.sleep(0.1)
    warn(f"{path} has not confirmed within {_PATIENCE:g} s; check the rig")
    return INSTRUMENT_FAILURE


def _confirmed(path: Path, action: str) -> dict[str, str] | None:
    """Each cell's state, once all that were asked have obeyed or ended."""
    place, only, _ = campaigns.locate(path)
    live = ownership.campaign_is_live(place)
    if not live and not any(map(ownership.exists, campaigns.current_files(place))):
        return {str(path): "it ended before its first run"}
    channels = campaigns.read_campaign(path)["channels"]
    states = {}
    for channel in (each for each in channels if only in (None, each["name"])):
        state, run = channel["state"], channel["run"]
        if state == "running":
            state = read_status(Path(run))["state"] if run else "running"
        if channel["state"] not in ("running", "waiting"):
            obeyed = action != "stop" or only is not None or not live
        elif channel["state"] == "waiting":  # Between runs no current flows, and requests stand.
            obeyed, state = action != "stop", "paused" if action == "pause" else state
        else:
            obeyed = action != "stop" and (state == "paused") == (action == "pause")
        if not obeyed:
            return None
        states[run or str(place / channel["name"])] = state
    return states


def watch(arguments: Namespace) -> None:
    from labrig.viewing.dashboard import DEFAULT_PORT, Binding, serve

    _warn_of_record(arguments.run)
    runs = campaigns.current_files(arguments.run)
    for run in runs:
        state = status_or_fault(run, warn) if len(runs) > 1 else read_status(run, warn)
        if state["status"] == UNREADABLE:
            warn(state["message"])
    campaigns.read_campaign(arguments.run)
    port = DEFAULT_PORT if arguments.port is None else arguments.port
    serve(arguments.run, Binding(arguments.host, port, not arguments.no_browser))


def recover(arguments: Namespace) -> int:
    """A file that cannot be recovered does not keep the others from it."""
    path = arguments.run
    _warn_of_record(path)
    files, stuck = campaigns.run_files(path), _report_lost(path)
    if not any(files.values()) and not stuck:
        raise campaigns.no_run_file(path)
    recovered, failed = [], bool(stuck)
    for name, runs in files.items():
        for run in runs:
            try:
                if _recover(run, is_latest=run == runs[-1]):
                    recovered.append(run)
                if run == runs[-1] and access.peek(run).progress.get("checkpoint", {}) is None:
                    stuck.add(name)
            except (InputError, OSError) as error:
                named = isinstance(error, InputError)
                complain(error if named else InputError(f"{run} cannot be recovered: {error}"))
                failed = True
                if run == runs[-1]:
                    stuck.add(name)
    if recovered and "following" in read_status(recovered[-1]):
        say("The same `labrig follow` command goes on with it.")
    elif recovered and campaigns.read_campaign(path)["status"] not in ("completed", "running"):
        _advise_resuming(path, [name for name in files if name not in stuck], bool(stuck))
    return BAD_INPUT if failed else 0


def _report_lost(path: Path) -> set[str]:
    """Name each unfinished run of which nothing is left, and give their channels."""
    place, only, record = campaigns.locate(path)
    names = set()
    for channel in record["channels"] if record and path.is_dir() else ():
        if only in (None, channel["name"]):
            for run in campaigns.lost_files(place / channel["name"], channel):
                complain(InputError(f"{run} and its journal are missing"))
                names.add(channel["name"])
    return names


def _recover(run: Path, is_latest: bool) -> bool:
    done, state = access.recover(run, warn), read_status(run)["status"]
    if done:
        say(f"{run} is whole, with status {state}.")
    elif is_latest:
        say(f"{run} is {state}, and was left alone.")
    return done


def _advise_resuming(path: Path, sound: list[str], some_are_stuck: bool) -> None:
    if not sound:
        say("It cannot be resumed, since how far it had come is lost.")
    elif some_are_stuck:
        flags = " ".join(f"--channel {name}" for name in sound)
        say(f"`labrig run --resume {path} {flags}` goes on with the cells that can be resumed.")
    else:
        say(f"`labrig run --resume {path}` goes on with it.")
