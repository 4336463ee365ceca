"""`profile list`, `show`, `build` and `plot`."""

from argparse import Namespace
from pathlib import Path

import numpy as np

from labrig.cli.output import say, say_json, say_table, warn
from labrig.errors import InputError
from labrig.profiles import BUILT_IN, fit_to_cell, load_profile, save_profile
from labrig.settings.cell import load_cell
from labrig.tables.labels import parse_mapping
from labrig.tables.limits import MOST_ROWS
from labrig.viewing.figures import Figure, Section, Series, write_document
from labrig.viewing.history import reduce, width_for
from protocols.profile import Profile


def list_(arguments: Namespace) -> None:
    say_json(BUILT_IN) if arguments.json else say_table(BUILT_IN.items())


def _load(arguments: Namespace) -> tuple[Profile, np.ndarray]:
    """The profile, and the state of charge that it has gained by each edge."""
    cell, mappings = (
        load_cell(arguments.cell).ratings,
        [parse_mapping(text) for text in arguments.column],
    )
    profile = load_profile(
        arguments.profile,
        Path(),
        cell,
        arguments.range,
        arguments.portion,
        warn,
        mappings,
        discharge_positive=arguments.discharge_positive,
    )
    if arguments.scale_to_limits or (arguments.profile in BUILT_IN and not arguments.range):
        profile = fit_to_cell(profile, arguments.profile, cell, warn)
    if len(profile.current) * arguments.loop > MOST_ROWS:
        raise InputError(f"the looped profile would have over {MOST_ROWS:,} rows")
    profile = profile.looped(arguments.loop) if arguments.loop > 1 else profile
    return profile, profile.charge() / cell.coulombs


def _summarise(arguments: Namespace, profile: Profile, soc: np.ndarray) -> list[tuple[str, str]]:
    figures = {
        "duration_s": profile.duration,
        "min_current_A": profile.current.min(),
        "max_current_A": profile.current.max(),
        "rms_current_A": profile.rms,
        "net_soc_change": soc[-1],
        "soc_swing": np.ptp(soc),
    }
    rows = [(name, f"{round(value, 4) + 0.0:.10g}") for name, value in figures.items()]
    if arguments.json:
        say_json(figures)
    else:
        say(BUILT_IN.get(arguments.profile, "from a file"))
        say_table(rows)
    return rows


def show(arguments: Namespace) -> None:
    _summarise(arguments, *_load(arguments))


def build(arguments: Namespace) -> None:
    profile, soc = _load(arguments)
    save_profile(profile, arguments.out)
    _summarise(arguments, profile, soc)


def plot(arguments: Namespace) -> None:
    profile, soc = _load(arguments)
    rows = np.column_stack(
        [profile.edges, np.append(profile.current, profile.current[-1]), 100 * soc]
    )
    time, current, gained = reduce(rows, width_for(profile.duration / 8)).T
    figures = [
        Figure(
            "Current (positive charges)",
            "Time / s",
            "Current / A",
            [Series("current", time, current, "steps")],
        ),
        Figure(
            "Change in state of charge", "Time / s", "Change / %", [Series("change", time, gained)]
        ),
    ]
    section = Section(
        "Profile",
        BUILT_IN.get(arguments.profile, ""),
        rows=_summarise(arguments, profile, soc),
        figures=figures,
    )
    write_document(arguments.out, arguments.profile, [section])
