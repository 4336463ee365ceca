"""Faults that strike at a given time, and switches for what the documentation leaves open."""

import difflib
import math
import re
from collections.abc import Iterable
from dataclasses import dataclass, fields, replace
from typing import Any

from mock_instruments import instrument_switches

LINK_FAULTS = ("silent", "late", "garbled", "truncated", "dropped")
_BRIEF = 20.0
_ROLES = ("core", "surface", "ambient", "top", "bottom")
_PLACES = {
    "wild-sample": (*_ROLES, "chamber", "impedance"),
    "cold-sample": (*_ROLES, "chamber"),
}
"""Where a fault can be, if not just in any thermocouple."""

FAULTS: dict[str, tuple[float, str]] = {
    **{
        f"{instrument}-{kind}": (_BRIEF, "")
        for instrument in ("potentiostat", "chamber", "logger")
        for kind in LINK_FAULTS
    },
    **instrument_switches.FAULTS,
    "open-thermocouple": (math.inf, "surface"),
    "stuck-thermocouple": (math.inf, "surface"),
    "drifting-thermocouple": (math.inf, "surface"),
    "detached-thermocouple": (math.inf, "surface"),
    "wild-sample": (math.inf, "surface"),
    "cold-sample": (math.inf, "surface"),
    "open-door": (_BRIEF, ""),
    "turned-dial": (math.inf, "-15"),
    "chamber-stopped": (math.inf, ""),
    "chamber-fault": (math.inf, ""),
    "ignored-setpoint": (math.inf, ""),
    "failed-fan": (math.inf, "0.5"),
    "internal-heating": (math.inf, "3"),
}
"""Default duration and value by name. The fan's value multiplies h; the heating's is in watts."""


@dataclass(frozen=True)
class Fault:
    name: str
    start: float
    end: float
    value: str
    cell: str = ""
    """The name of the channel, for a fault of one cell; empty for the first."""


def parse_fault(text: str) -> Fault:
    """NAME[=VALUE]@SECONDS[+DURATION][:CHANNEL]"""
    number = r"[0-9]+(?:\.[0-9]*)?"
    match = re.fullmatch(
        rf"([\w-]+)(?:=([\w.-]+))?@({number})(?:\+({number}|inf))?(?::(.+))?", text
    )
    if not match:
        raise ValueError(f"fault {text!r} is not of the form NAME[=VALUE]@SECONDS[+DURATION]")
    name, value, start, duration, cell = match.groups()
    if name not in FAULTS:
        raise ValueError(_unknown("fault", name, FAULTS))
    default_duration, default = FAULTS[name]
    if default in _ROLES:
        valid = value in _PLACES.get(name, _ROLES)
    else:
        sign = "-?" if name == "turned-dial" else ""
        valid = bool(default and re.fullmatch(sign + number, value or ""))
    if value and not valid:
        raise ValueError(f"fault {name} cannot take the value {value!r}")
    end = float(start) + float(duration or default_duration)
    return Fault(name, float(start), end, value or default, cell or "")


@dataclass(frozen=True)
class Switches(instrument_switches.InstrumentSwitches):
    """A text switch is one of `CHOICES`; the first is the default."""

    chamber: str = "vt4002"
    logger: str = "34972A"
    thermocouples: str = "both"
    link: str = "tcp"
    load: str = "cell"
    timeout_s: float = 1.0
    temperature_degC: float = 23.0
    seed: int = 1
    cell: str = "file"
    soc: float = math.nan
    """The true state of charge at the start, if it is not the one that the run is told."""
    mounting: str = "free"
    ageing: float = 1.0
    leads: str = "same"
    sensors: str = "real"
    ripple_K: float = 0.7
    truth: str = "short"


CHOICES: dict[str, tuple[str, ...]] = {
    **instrument_switches.CHOICES,
    "chamber": ("vt4002", "vc3", "vt3", "dynamic", "vts", "simserv", "none"),
    "logger": ("34972A", "34970A", "DAQ970A", "tc08", "none"),
    "thermocouples": ("both", "surface", "core", "none", "ends", "all"),
    "cell": ("file", "a123-26650", "lfp-32113", "lg-m50", "nmc-18650", "nmc-pouch"),
    "mounting": ("free", "cold-plate"),
    "leads": ("same", "moved"),
    "sensors": ("real", "ideal"),
    "truth": ("short", "full"),
    "link": ("tcp", "pty"),
    "load": ("cell", "dummy"),
}
_RANGES = {"soc": (0.0, 1.0), "ageing": (0.2, 10.0), "ripple_K": (0.0, 10.0)}


def parse_switches(settings: Iterable[str]) -> Switches:
    """NAME=VALUE, for each of `settings`."""
    switches = Switches()
    for setting in settings:
        name, _, text = setting.partition("=")
        if name not in (names := [field.name for field in fields(Switches)]):
            raise ValueError(_unknown("switch", name, names))
        kind = type(getattr(switches, name))
        choices = ("false", "true") if kind is bool else CHOICES.get(name)
        if choices and text not in choices:
            raise ValueError(f"switch {name} is one of {', '.join(choices)}, not {text!r}")
        pattern = r"[0-9]+" if kind is int else r"-?[0-9]+(\.[0-9]*)?"
        if not choices and not re.fullmatch(pattern, text):
            raise ValueError(f"switch {name} needs a number, not {text!r}")
        change: dict[str, Any] = {name: text == "true" if kind is bool else kind(text)}
        switches = replace(switches, **change)
    for name, (low, high) in _RANGES.items():
        if getattr(switches, name) < low or getattr(switches, name) > high:
            raise ValueError(f"switch {name} lies between {low:g} and {high:g}")
    return switches


def _unknown(what: str, name: str, known: Iterable[str]) -> str:
    names = list(known)
    near = [n for n in names if name in n] or difflib.get_close_matches(name, names, 3) or names
    return f"there is no {what} {name!r}; did you mean {' or '.join(near)}?"
