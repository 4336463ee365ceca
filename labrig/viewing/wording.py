"""A run's status in words, for the terminal and for notifications."""

import math
import re
from collections.abc import Mapping
from typing import Any

Status = Mapping[str, Any]

_THERMOCOUPLES = ("core", "surface", "top", "bottom", "ambient")


def printable(text: str) -> str:
    """Text from files and instruments must not reach the terminal as control codes."""
    return re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\ud800-\udfff]", "\ufffd", text)


def duration(seconds: float) -> str:
    minutes, rest = divmod(round(seconds), 60)
    return f"{minutes // 60}:{minutes % 60:02d}:{rest:02d}"


def band(kelvin: float | None) -> str:
    """Rounded up, so that it never claims more than is known and never reads as zero."""
    if kelvin is None or not math.isfinite(kelvin):
        return "± --"
    return f"± {max(math.ceil(10 * kelvin - 1e-9), 1) / 10:.1f} K"


def _value(number: float | None, unit: str, digits: int = 1) -> str:
    return "--" if number is None else f"{number:.{digits}f} {unit}"


def _has_ends(status: Status) -> bool:
    return (status.get("estimate") or {}).get("top_degC") is not None


def _estimate(status: Status) -> str:
    estimate = status.get("estimate")
    if not estimate:
        return "off" if status.get("estimator_off") else "--"
    if not estimate["settled"]:
        return "settling"
    keys = ("hottest_degC", "hottest_band_K") if _has_ends(status) else ("core_degC", "band_K")
    degrees, width = (estimate[key] for key in keys)
    parts = [f"{_value(degrees, '°C')} {band(width)}"]
    if estimate.get("contradiction_K"):
        parts.append(f"CONTRADICTED by a thermocouple by {abs(estimate['contradiction_K']):.1f} K")
    if not estimate["in_range"]:
        parts.append("outside the calibration")
    return ", ".join([*parts, f"h {_value(estimate['h_W_m2K'], 'W/m²K', 0)}"])


def _margin(status: Status) -> str:
    if (margin := status.get("margin_K")) is None:
        return ""
    limit = status["limit_degC"]
    text = f"{abs(margin):.1f} K {'below' if margin >= 0 else 'OVER'} the {limit:g} °C limit"
    source = status.get("margin_from")
    return f"{text}, by {source} ({limit - margin:.1f} °C)" if source else text


def _state(status: Status) -> str:
    return ": ".join(filter(None, [status.get("state", status["status"]), status.get("message")]))


def _step(status: Status) -> str:
    step = status.get("step")
    return f"{step['number']} of {step['of']}: {step['type']} {step['detail']}" if step else ""


def _left(seconds: float | None) -> str:
    return f", about {duration(seconds)} left" if seconds else ""


def _doubts(status: Status) -> list[tuple[str, str]]:
    """What is wrong now, as against the alerts, which tell what has happened."""
    doubted = status.get("doubted") or {}
    found = [("Fault", f"the {place} thermocouple {why}") for place, why in doubted.items()]
    return [*found, ("Warning", status.get("recalibrate") or "")]


def _alerts(status: Status) -> list[tuple[str, str]]:
    return [
        (alert["level"].capitalize(), f"at {duration(alert['time_s'])}, {alert['message']}")
        for alert in status.get("alerts") or ()
        if alert["message"] != status.get("recalibrate")
    ]


def campaign_rows(campaign: Status | None) -> list[tuple[str, str]]:
    """Nothing for a campaign of one run."""
    if not campaign or campaign["of"] < 2:
        return []
    left = _left(campaign.get("time_left_s"))
    return [("Campaign", f"run {campaign['run']} of {campaign['of']}{left and left + ' in all'}")]


def planned(run: Status) -> str:
    """The duration of a run in the queue, which only the campaign's record holds."""
    return duration(run["duration_s"]) if run["duration_s"] else "--"


def queue_rows(campaign: Status) -> list[tuple[str, str]]:
    """Of what read_campaign gives, the runs that have not begun."""
    return [
        ("Queued", f"{run['number']}: {run['name']}, {planned(run)}")
        for run in campaign["queue"]
        if run["state"] == "waiting"
    ]


def queue_state(run: Status) -> str:
    """Of a run in the queue: how it ended, and cell by cell where they differ."""
    endings = run["endings"]
    if run["state"] == "done" and len(set(endings.values())) == 1:
        return str(next(iter(endings.values())))
    going = [] if run["state"] == "done" else [run["state"]]
    return ", ".join([*going, *[f"{name}: {ending}" for name, ending in endings.items()]])


def _cell_rows(status: Status) -> list[tuple[str, str]]:
    found = [("State", _state(status)), *_doubts(status), *_alerts(status)]
    if files := status.get("following"):
        found.append(("Following", f"{', '.join(files)}; labrig cannot stop the current"))
    if status.get("time_s") is None:
        return found
    progress = f"{status['progress']:.0%} at " if status.get("step") else ""
    electrical = [_value(status.get("current_A"), "A", 2), _value(status.get("voltage_V"), "V", 3)]
    if status.get("soc") is not None:
        electrical.append(f"state of charge {status['soc']:.0%}")
    sensors = [
        f"{role} {degrees:.1f} °C"
        for role in _THERMOCOUPLES
        if (degrees := status.get(f"{role}_degC")) is not None
    ]
    return [
        *found,
        ("Step", _step(status).strip()),
        ("Progress", f"{progress}{duration(status['time_s'])}{_left(status.get('time_left_s'))}"),
        ("Cell", ", ".join(electrical)),
        ("Measured", ", ".join(sensors) or "--"),
        ("Estimated hottest" if _has_ends(status) else "Estimated core", _estimate(status)),
        ("Margin", _margin(status)),
    ]


def rows(status: Status) -> list[tuple[str, str]]:
    names = [(key.capitalize(), status.get(key) or "") for key in ("channel", "sample")]
    campaign = campaign_rows(status.get("campaign"))
    found = [("Run", status.get("name", "")), *campaign, *names, *_cell_rows(status)]
    return [(label, text) for label, text in found if text]


def glance(status: Status) -> list[tuple[str, str]]:
    """One cell among several: a line under its channel's name, and what is wrong with it."""
    margin = status.get("margin_K")
    parts = [
        _state(status),
        f"step {status['step']['number']} of {status['step']['of']}" if status.get("step") else "",
        _value(status.get("current_A"), "A", 2),
        _value(status.get("voltage_V"), "V", 3),
        _estimate(status).partition(", h ")[0],
        f"margin {margin:.1f} K" if margin is not None else "",
    ]
    line = " | ".join(filter(None, parts))
    return [(status.get("channel") or "Cell", line), *(row for row in _doubts(status) if row[1])]


def one_line(status: Status) -> str:
    """For a log, which has the alerts already."""
    shown = [row for row in rows({**status, "alerts": ()}) if row[0] != "Run"]
    return " | ".join(f"{label.lower()} {text}" for label, text in shown)
