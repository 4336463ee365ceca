"""A run's status in words, for the terminal and for notifications."""

import re
from collections.abc import Mapping
from typing import Any

Status = Mapping[str, Any]


def printable(text: str) -> str:
    """Text from files and instruments must not reach the terminal as control codes."""
    return re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\ud800-\udfff]", "\ufffd", text)


def duration(seconds: float) -> str:
    minutes, rest = divmod(round(seconds), 60)
    return f"{minutes // 60}:{minutes % 60:02d}:{rest:02d}"


def _value(number: float | None, unit: str, digits: int = 1) -> str:
    return "--" if number is None else f"{number:.{digits}f} {unit}"


def _core(status: Status) -> str:
    estimate = status.get("estimate")
    if not estimate:
        return "off" if status.get("estimator_off") else "--"
    if not estimate["settled"]:
        return "settling"
    text = f"{_value(estimate['core_degC'], '°C')} ± {_value(estimate['band_K'], 'K')}"
    return f"{text}, h {_value(estimate['h_W_m2K'], 'W/m²K', 0)}" + (
        ", outside the calibration"
    ) * (not estimate["in_range"])


def rows(status: Status) -> list[tuple[str, str]]:
    state = ": ".join(filter(None, [status.get("state", status["status"]), status.get("message")]))
    found = [("Run", status.get("name", "")), ("State", state)]
    if not (step := status.get("step")):
        return found
    left = f", about {duration(status['time_left_s'])} left" if status["time_left_s"] else ""
    sensors = [
        f"{role} {_value(status[f'{role}_degC'], '°C')}" for role in ("core", "surface", "ambient")
    ]
    electrical = [_value(status["current_A"], "A", 2), _value(status["voltage_V"], "V", 3)]
    return [
        *found,
        ("Step", f"{step['number']} of {step['of']}: {step['type']} {step['detail']}".strip()),
        ("Progress", f"{status['progress']:.0%} at {duration(status['time_s'])}{left}"),
        ("Cell", ", ".join([*electrical, f"state of charge {status['soc']:.0%}"])),
        ("Measured", ", ".join(sensors)),
        ("Estimated core", _core(status)),
    ]


def one_line(status: Status) -> str:
    return " | ".join(f"{label.lower()} {text}" for label, text in rows(status)[1:])
