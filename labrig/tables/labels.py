"""Column headers: which quantity each names, and in what unit."""

import contextlib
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
_TIME |= _factors(min_mins_minute_minutes=60, d_day_days=86400)
_TIME |= _factors(h_hr_hrs_hour_hours_decimalhours=3600)
_OHM = _factors(ohm_ohms=1, mohm_mohms_milliohm=1e-3, uohm_microohm=1e-6, kohm=1e3)
# What a Western code page leaves of Ω.
_OHM |= {prefix + sign: _OHM[prefix + "ohm"] for prefix in ("", "m") for sign in "o?\ufffd"}
_DEGREES = _factors(degc_c_celsius_oc_degreec_degreesc_degreescelsius=1)
_DEGREES |= dict.fromkeys(("k", "kelvin", "degk"), (1.0, -273.15))
_DEGREES |= dict.fromkeys(("degf", "f", "fahrenheit", "of", "degreesf"), (5 / 9, -160 / 9))


def _warmth(*words: str) -> str:
    forms = ("{}", "{}temperature", "{}temp", "temperature{}", "temp{}", "t{}")
    return " ".join(form.format(word) for word in words for form in forms)


UNITS: dict[str, dict[str, Scale]] = {
    **dict.fromkeys(("time", "steptime", "stamp"), _TIME),
    **{quantity: {} for quantity in ("date", "mode", "state")},
    "soc": {"1": (1.0, 0.0), "%": (0.01, 0.0)},
    "current": _factors(a_amp_amps_ampere_amperes_adc=1, ma_mamps=1e-3, ua=1e-6, na=1e-9),
    "control": _factors(ma=1e-3),
    "dq": _factors(mah=3.6, c=1),
    "voltage": _factors(v_volt_volts_vdc=1, mv_mvolts=1e-3, uv=1e-6),
    "frequency": _factors(hz_hertz=1, khz=1e3),
    "phase": _factors(deg_degree_degrees=math.pi / 180, rad=1),
    "speed": _factors(kmh_kph_kmhr=1 / 3.6, ms_mps=1, mph_mih=0.44704),
    **dict.fromkeys(("real", "imag", "modulus"), _OHM),
    **dict.fromkeys(TEMPERATURES, _DEGREES),
}
"""By quantity. `stamp` is a reading of the wall clock, and `state` a word such as Discharge.

`mode`, `control` and `dq` are EC-Lab's: its kind of control, the current that it asked for, and the
charge since the row before.
"""

_ALIASES = {
    # Without spaces or punctuation. A name before a comma wins over one after it.
    "time": "testtime totaltime tottime cumulativetime 总时间 测试时间, "
    "elapsedtime elapsed runtime relativetime, time zeit 时间, t, timeofday clock",
    "steptime": "steptime",
    "stamp": "timestamp datetime dateandtime absolutetime realtime systemtime unixtime "
    "zeitstempel 绝对时间",
    "date": "date datum",
    "state": "md, steptype 工步类型, status 状态, state, mode",
    "current": "current i cellcurrent strom 电流, <i> currentmeasured measuredcurrent, "
    "channelcurrent",
    "control": "control",
    "voltage": "voltage cellvoltage ecell v u e potential spannung 电压, "
    "ewe terminalvoltage voltagemeasured measuredvoltage, <ewe> <ecell> channelvoltage",
    "frequency": "frequency freq f frequenz",
    "real": "real realimpedance impedancereal rez zre zreal realz z', re",
    "imag": "imag imaginary imaginaryimpedance impedanceimaginary impedanceimag "
    "imz zim zimg zimag imagz z'', im",
    "modulus": "modulus absoluteimpedance |z| zmod, z",
    "phase": "phase phasez zphz",
    "core": _warmth("core", "internal") + ", temperaturet1",
    "surface": _warmth("surface", "surf", "skin", "cellsurface")
    + ", surfacetemperaturet1, celltemperature celltemp temperaturecell "
    + "batterytemperature batterytemp",
    "ambient": _warmth("ambient", "amb", "air", "environment"),
    "chamber": _warmth("chamber"),
    "top": _warmth("top"),
    "bottom": _warmth("bottom"),
    "soc": "stateofcharge soc",
    "setpoint": "setpoint chambersetpoint",
    "speed": "speed velocity vehiclespeed v",
}
_NAMED_BY_UNIT = {"amps": "current", "mamps": "current", "volts": "voltage", "mvolts": "voltage"}
_NAMED_BY_UNIT |= dict.fromkeys(("seconds", "minutes", "hours"), "time")
_LAST_RANK = 9
_NEEDS_UNIT = ("control", "dq", "soc", "top", "bottom")
"""Without a unit that suits them, such headers mean something else."""
MAPPED = -2
"""The rank of a column that the user named."""
MAKERS_OWN = -1

_SPELLINGS = str.maketrans(
    {"°": "deg", "ω": "ohm", "μ": "u", "′": "'", "’": "'", '"': "''", "−": "-"}
)
_MANGLED_DEGREE = re.compile("(º|ï¿½|[\ufffdø?¡˚])(?=[CF]\\b)")
_CHINESE_CELSIUS = "℃".encode("gbk").decode("cp1252")


class Column(NamedTuple):
    quantity: str
    header: str
    scale: Scale | None
    """None where the header states no unit that suits the quantity."""
    unit: str = ""
    """As stated, whether known or not."""
    sign: float = 1.0
    rank: int = 0
    """Of two columns for one quantity, the lower is taken."""


Mappings = Sequence[Mapping[str, Column]]
Meanings = Mapping[str, Sequence[tuple[str, int]]]
"""The quantities that a name may stand for, each with its rank."""


def _meanings() -> Meanings:
    meanings: dict[str, list[tuple[str, int]]] = {}
    for quantity, groups in _ALIASES.items():
        for rank, group in enumerate(groups.split(",")):
            for name in group.split():
                meanings.setdefault(name, []).append((quantity, rank))
    return meanings


_MEANINGS = _meanings()


def _plain(text: str) -> str:
    with contextlib.suppress(UnicodeError):
        # UTF-8 that a spreadsheet opened as Windows-1252.
        text = text.encode("cp1252").decode()
    text = _MANGLED_DEGREE.sub("°", text.replace("Â", "")).replace("º", "°")
    text = text.replace(_CHINESE_CELSIUS, "°C")
    # Letter case says nothing, and no cell has megohms, except where the prefix is deliberate.
    text = re.sub("M(Ω|Ohm)", "megohm", unicodedata.normalize("NFKC", text))
    text = re.sub("^<(.*)/(.*)>$", r"<\1>/\2", text.strip())
    return text.lower().translate(_SPELLINGS).lstrip("#%~\ufeff").strip() or text.strip()


def _squeeze(text: str) -> str:
    return re.sub(r"(?<=.)-|[\s_()\[\]/.,:&·\u200b]", "", text.strip())


def key(header: str) -> str:
    """What is left of a header without its letter case, spaces and punctuation."""
    return _squeeze(_plain(header))


class _Split(NamedTuple):
    name: str
    unit: str
    marked: bool
    """The unit follows a bracket or a slash, so it is one even if we do not know it."""


@lru_cache(4096)
def _splits(header: str) -> list[_Split]:
    """Every way to read a header as a name and a unit, the longest name first."""
    text = _plain(header)
    splits = [_Split(_squeeze(text), "", False)]
    for cut in reversed([match.start() for match in re.finditer(r"[\s_(\[/,.#-]", text)][-8:]):
        unit = _squeeze(re.sub(r"^\W*in\s", "", text[cut:])).lstrip("#-")
        splits.append(_Split(_squeeze(text[:cut]), unit, text[cut] in "([/"))
    return splits


def recognise(header: str, meanings: Meanings = _MEANINGS) -> Column | None:
    if len(header) > 200:
        return None
    fallback = None
    for name, unit, marked in _splits(header):
        sign = -1.0 if name.startswith("-") else 1.0
        for quantity, rank in meanings.get(name.removeprefix("-"), ()):
            if scale := UNITS[quantity].get(unit):
                return Column(quantity, header, scale, unit, sign, rank)
            if quantity not in _NEEDS_UNIT and (not unit or (marked and len(name) > 1)):
                fallback = fallback or Column(quantity, header, None, unit, sign, rank)
    if not fallback and (named := _NAMED_BY_UNIT.get(unit := key(header))):
        return Column(named, header, UNITS[named][unit], unit, rank=_LAST_RANK)
    return fallback


def stated_unit(header: str, quantity: str) -> str:
    """The quantity's unit at the end of a header or in brackets within it; else empty."""
    ends = [split.unit for split in reversed(_splits(header))]
    within = map(key, re.findall(r"[(\[](.*?)[)\]]", header))
    return next((unit for unit in (*ends, *within) if unit in UNITS[quantity]), "")


def _mapped(header: str, role: Column) -> Column:
    """A free header takes its unit from the mapping, or else from itself."""
    bracket = re.search(r"[(\[]([^\d()\[\]]{1,6})[)\]]\s*$", header)
    unit = role.unit or stated_unit(header, role.quantity) or (bracket[1] if bracket else "")
    return Column(role.quantity, header, UNITS[role.quantity].get(unit), unit, role.sign, MAPPED)


def _role(text: str) -> Column | None:
    if key(text) in _NEEDS_UNIT:
        return Column(key(text), text, None)
    return recognise(text)


def parse_mapping(text: str) -> dict[str, Column]:
    """ROLE=HEADER, or the other way round. Both readings are kept until a file's header decides."""
    readings = {}
    for match in re.finditer("=", text):
        left, right = text[: match.start()], text[match.end() :]
        for role, header in ((left, right), (right, left)):
            if column := _role(role):
                readings[key(header)] = column
    if not readings:
        near = suggestion(text.partition("=")[0], [*LABELS, "date", "speed"])
        raise InputError(f"--column {text!r} is not of the form ROLE=HEADER; {near}")
    return readings


def mapped_columns(headers: Sequence[str], mappings: Mappings) -> dict[int, Column]:
    """By position, the columns that the user named, with or without their units."""
    found: dict[int, Column] = {}
    for readings in mappings:
        for wanted, role in readings.items():
            exact = [index for index, header in enumerate(headers) if key(header) == wanted]
            bare = [
                index
                for index, header in enumerate(headers)
                for name, unit, marked in _splits(header)
                if name == wanted and (unit in UNITS[role.quantity] or (marked and role.unit))
            ]
            if places := exact[:1] if not wanted else exact or bare:
                found |= {index: _mapped(headers[index], role) for index in places}
                break
    return found


def is_unit(cell: str) -> bool:
    return any(key(cell) in units for units in UNITS.values())


def may_be_temperature(header: str) -> bool:
    """Whether a column of no known meaning looks like a thermocouple's."""
    if re.search(r"(?i)\bd\s?T\b|_dT|Δ|/s\b|alarm|^(Re|Im|Phase)\(", header):
        return False
    degrees = stated_unit(header, "surface") in ("degc", "degf", "c", "celsius")
    other_c = re.match(r"(?i)\W*(d?q|cap|charge|cycle)", header)
    return bool(re.search(r"(?i)temp|^T\d|温度|^aux ?#", header)) or (degrees and not other_c)
