"""Finds a driver by the name in a rig file: ours, or a third party's through an entry point."""

from importlib.metadata import EntryPoint, entry_points
from typing import Any

KINDS = ("potentiostat", "chamber", "logger")

_BUILT_IN = {
    "potentiostat": {"biologic": "drivers.biologic.potentiostat:BioLogic"},
    "chamber": {
        "votsch-ascii2": "drivers.votsch_ascii2:Ascii2Chamber",
        "votsch-simserv": "drivers.votsch_simserv:SimServChamber",
    },
    "logger": {
        "keysight": "drivers.keysight:KeysightLogger",
        "pico-tc08": "drivers.pico_tc08:Tc08Logger",
    },
}


def find_driver(kind: str, name: str) -> Any:
    """A class with a `Settings` model, made as `Driver(settings, clock)`."""
    group = f"labrig.{kind}s"
    known = {key: EntryPoint(key, value, group) for key, value in _BUILT_IN[kind].items()}
    if name not in known:
        known |= {point.name: point for point in entry_points(group=group)}
    if name not in known:
        raise LookupError(f"no {kind} driver is called {name!r}; there are: {', '.join(known)}")
    return known[name].load()
