"""Column headers: which quantity each names, and in what unit."""

import math
import re
import unicodedata
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import NamedTuple

from labrig.errors import InputError, suggestion

LABELS = {
    "time": "Test Time / s",
    "current": "Current / A",
    "voltage": "Voltage / V",
    "frequency": "Frequency / Hz",
    "real": "Real Impedance / ohm",
    "imag": "Imaginary Impedance / ohm",
    "ambient": "Ambient Temperature / degC",
    "surface": "Surface Temperature / degC",
    "core": "Core Temperature / degC",
    "setpoint": "Chamber Setpoint / degC",
    "chamber": "Chamber Temperature / degC",
    "top": "Top Temperature / degC",
    "bottom": "Bottom Temperature / degC",
    "soc": "State of Charge / 1",
}
"""What we write. The first eight are the Battery Data Format's."""

TEMPERATURES = ("core", "surface", "ambient", "chamber", "setpoint", "top", "bottom")
BDF_CORE = "Temperature T1 / degC"
ESTIMATE_LABELS = {
    "core": "Estimated Core Temperature / degC",
    "surface": "Estimated Surface Temperature / degC",
    "core_std": "Core Temperature Std / K",
    "h": "Convection Coefficient / W/m2K",
}

Scale = tuple[float, float]
"""Factor and addend that give SI units, or °C."""


def _factors(**units: float) -> dict[str, Scale]:
    return {name: (factor, 0.0) for names, factor in units.items() for name in names.split("_")}


_TIME = _factors(s_sec_secs_second_seconds=1, ms_msec_millisecond_milliseconds=1e-3)
_TIME |= _factors(min_mins_minute_minutes=60, h_hr_hrs_hour_hours=3600, d_day_days=86400)
_OHM = _factors(ohm_ohms=1, mohm_mohms_milliohm=1e-3, uohm_microohm=1e-6, kohm=1e3)
_DEGREES = _factors(degc_c_celsius_oc_degreec_degreesc_degreescelsius=1)
_DEGREES |= dict.fromkeys(("k", "kelvin", "degk"), (1.0, -273.15))
_DEGREES |= dict.fromkeys(("degf", "f", "fahrenheit", "of", "degreesf"), (5 / 9, -160 / 9))


def _warmth(*words: str) -> str:
    forms = ("{}", "{}temperature", "{}temp", "temperature{}", "temp{}", "t{}")
    return " ".join(form.format(word) for word in words for form in forms)


_UNITS: dict[str, dict[str, Scale]] = {
    "time": _TIME,
    "date": {},
    "mode": {},
    "soc": {"1": (1.0, 0.0), "%": (0.01, 0.0)},
    "current": _factors(a_amp_amps_ampere_amperes=1, ma=1e-3, ua=1e-6),
    "voltage": _factors(v_volt_volts=1, mv=1e-3),
    "frequency": _factors(hz_hertz=1, khz=1e3),
    "phase": _factors(deg_degree_degrees=math.pi / 180, rad=1),
    "speed": _factors(kmh_kph_kmhr=1 / 3.6, ms_mps=1, mph_mih=0.44704),
    **dict.fromkeys(("real", "imag", "modulus"), _OHM),
    **dict.fromkeys(TEMPERATURES, _DEGREES),
}
_ALIASES = {
    # Without spaces or punctuation. A name before a comma wins over one after it.
    "time": "testtime totaltime, elapsedtime elapsed runtime relativetime, time t zeit, "
    "timeofday clock, timestamp datetime dateandtime absolutetime unixtime",
    "date": "date datum",
    "mode": "mode",
    "current": "current i cellcurrent strom, <i>, control",
    "voltage": "voltage cellvoltage ecell v u e potential spannung, ewe, <ewe>",
    "frequency": "frequency freq f",
    "real": "real realimpedance rez zre zreal realz z'",
    "imag": "imag imaginary imaginaryimpedance imz zim zimag imagz z''",
    "modulus": "modulus absoluteimpedance |z| zmod",
    "phase": "phase phasez zphz",
    "core": _warmth("core", "internal") + ", temperaturet1",
    "surface": _warmth("surface", "surf", "skin"),
    "ambient": _warmth("ambient", "amb", "air"),
    "chamber": _warmth("chamber"),
    "top": _warmth("top"),
    "bottom": _warmth("bottom"),
    "soc": "stateofcharge soc",
    "setpoint": "setpoint chambersetpoint",
    "speed": "speed velocity vehiclespeed v",
}
_NAMES = [
    (name, quantity, rank)
    for quantity, groups in _ALIASES.items()
    for rank, group in enumerate(groups.split(","))
    for name in group.split()
]
_SPELLINGS = str.maketrans(
    {"°": "deg", "ω": "ohm", "μ": "u", "′": "'", "’": "'", '"': "''", "−": "-"}
)


class Column(NamedTuple):
    quantity: str
    header: str
    scale: Scale | None
    """None where the header states no unit that suits the quantity."""
    unit: str = ""
    """As stated, whether known or not."""
    sign: float = 1.0
    rank: int = 0


def _plain(text: str) -> str:
    text = unicodedata.normalize("NFKC", text.replace("º", "°").replace("Â", ""))
    # Letter case says nothing, and no cell has megohms, except where the prefix is deliberate.
    text = re.sub("M(Ω|Ohm)", "megohm", text)
    return text.lower().translate(_SPELLINGS).strip().lstrip("#%\ufeff").strip()


def _squeeze(text: str) -> str:
    return re.sub(r"(?<=.)-|[\s_()\[\]/.,:&\u200b]", "", text.strip())


def _splits(header: str) -> list[tuple[str, str]]:
    """Every way to read a header as a name and a unit, the longest name first."""
    text = _plain(header)
    cuts = [match.start() for match in re.finditer(r"[\s_(\[/,.-]", text)][-8:]
    pairs = [(text[:cut], re.sub(r"^\W*in\s", "", text[cut:])) for cut in reversed(cuts)]
    return [(_squeeze(name), _squeeze(unit).lstrip("-")) for name, unit in [(text, ""), *pairs]]


@lru_cache(4096)
def recognise(header: str) -> Column | None:
    if not 0 < len(header) < 200:
        return None
    fallback = None
    for name, unit in _splits(header):
        sign = -1.0 if name.startswith("-") else 1.0
        for known, quantity, rank in _NAMES:
            if known != name.removeprefix("-"):
                continue
            if scale := _UNITS[quantity].get(unit):
                return Column(quantity, header, scale, unit, sign, rank)
            bracketed = re.search(r"[(\[/]", header) and len(name) > 1 and known != "control"
            if not unit or bracketed:
                fallback = fallback or Column(quantity, header, None, unit, sign, rank)
    return fallback


def _mapped(header: str, role: Column) -> Column:
    """A free header takes its unit from the mapping, or else from its own end."""
    units = _UNITS[role.quantity]
    stated = [unit for _, unit in reversed(_splits(header)) if unit in units]
    scale = role.scale or (units[stated[0]] if stated else None)
    bracket = re.search(r"[(\[]([^\d()\[\]]{1,6})[)\]]\s*$", header)
    unit = role.unit or (bracket[1] if bracket else "")
    return Column(role.quantity, header, scale, unit, role.sign, -1)


def parse_mapping(text: str) -> dict[str, Column]:
    """ROLE=HEADER, or the other way round. Both readings are kept until a file's header decides."""
    readings = {}
    for match in re.finditer("=", text):
        left, right = text[: match.start()], text[match.end() :]
        for role, header in ((left, right), (right, left)):
            if column := recognise(role):
                readings[_squeeze(_plain(header))] = column
    if not readings:
        near = suggestion(text.partition("=")[0], [*LABELS, "date", "speed"])
        raise InputError(f"--column {text!r} is not of the form ROLE=HEADER; {near}")
    return readings


def find_columns(
    cells: Sequence[str], mappings: Sequence[Mapping[str, Column]]
) -> dict[int, Column]:
    """By position, every column that is recognised or mapped."""
    found = {index: column for index, cell in enumerate(cells) if (column := recognise(cell))}
    for readings in mappings:
        for wanted, role in readings.items():
            exact = [i for i, cell in enumerate(cells) if _squeeze(_plain(cell)) == wanted]
            units = _UNITS[role.quantity]
            bare = [
                index
                for index, cell in enumerate(cells)
                if any(name == wanted and unit in units for name, unit in _splits(cell))
            ]
            if places := exact or bare:
                found |= {index: _mapped(cells[index], role) for index in places}
                break
    return found


def is_unit(cell: str) -> bool:
    return any(_squeeze(_plain(cell)) in units for units in _UNITS.values())
