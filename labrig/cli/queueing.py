"""`queue list`, `queue add` and `queue remove`."""

from argparse import Namespace
from pathlib import Path
from typing import Any

from labrig.cli.control import named_or_live
from labrig.cli.output import say, say_json, say_table, warn
from labrig.recording import campaigns
from labrig.viewing.wording import duration, planned, queue_state


def show(arguments: Namespace) -> None:
    _print(named_or_live(arguments.run), arguments.json)


def add(arguments: Namespace) -> None:
    """The files are read here, so that the runner is not held up by a large profile."""
    from labrig.running.stored import pack, stored_cell
    from labrig.settings.protocol import load_experiment

    place, _, record = campaigns.open_queue(named_or_live(arguments.run))
    assert record
    cells = {each["name"]: stored_cell(place / each["name"]) for each in record["channels"]}
    packed = {
        name: pack(load_experiment(arguments.protocol, cell, warn)) for name, cell in cells.items()
    }
    _change(place, {"add": packed}, arguments.json)


def remove(arguments: Namespace) -> None:
    _change(named_or_live(arguments.run), {"remove": arguments.number}, arguments.json)


def _change(place: Path, change: dict[str, Any], as_json: bool) -> None:
    answer = campaigns.change_queue(place, change)
    for warning in answer["warnings"]:
        warn(warning)
    if not as_json:
        say(f"{answer['done']}.")
    _print(place, as_json)


def _print(place: Path, as_json: bool) -> None:
    if warning := campaigns.locate(place).warning:
        warn(warning)
    campaign = campaigns.read_campaign(place)
    if as_json:
        say_json({key: campaign[key] for key in ("status", "run", "of", "time_left_s", "queue")})
        return
    rows = [
        (run["number"], run["name"], planned(run), queue_state(run)) for run in campaign["queue"]
    ]
    say_table([("Run", "Protocol", "Planned", "State"), *rows])
    if campaign["time_left_s"]:
        say(f"About {duration(campaign['time_left_s'])} left in all.")
