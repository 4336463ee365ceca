"""The report of a run, as one HTML file."""

import json
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from labrig.analysis.accuracy import at_times, deviations, summarise
from labrig.analysis.figures import Figure, Series
from labrig.analysis.spectra import spectra_of
from labrig.analysis.summary import Summary, settled_since, summarise_run
from labrig.errors import Warn
from labrig.recording.access import reading
from labrig.recording.schema import STREAMS, Rows, Source, last_time
from labrig.viewing import results
from labrig.viewing.calibration import cell_models_section, sweep_section
from labrig.viewing.figures import Section, write_document
from labrig.viewing.history import History, reduce, width_for
from labrig.viewing.notices import cell_of, notices
from labrig.viewing.section import hottest_section_time, section_figure
from labrig.viewing.wording import duration

_SETTINGS = ("protocol", "cell", "rig")
_MOST_ROWS = 2000
_MOST_CYCLES = 6
"""Whose curves are drawn."""
_RANGES = (
    ("Current", "electrical", "current", "A"),
    ("Voltage", "electrical", "voltage", "V"),
    ("Core thermocouple", "temperature", "core", "°C"),
    ("Surface thermocouple", "temperature", "surface", "°C"),
    ("Top thermocouple", "ends", "top", "°C"),
    ("Bottom thermocouple", "ends", "bottom", "°C"),
    ("Estimated core", "estimate", "core", "°C"),
    ("Estimated hottest point", "field", "hottest", "°C"),
)


def write_report(run: Path, out: Path, warn: Warn = lambda _: None) -> None:
    with reading(run, warn) as source:
        header, status, summary = source.header(), source.progress(), summarise_run(source)
        history = History(status.get("frequency_Hz")).overview(source)
        sections = [
            _what_ran(run, source, history),
            *results.summary_tables(summary, _MOST_ROWS),
            Section("Plots", history=history),
            _charge(source, summary),
            _field(source),
            results.spectra_section({run.stem: spectra_of(source)}),
            *_estimate_sections(source),
            *_tables(source),
        ]
        doubts, faults = notices(source), _faults(source, status.get("message", ""))
    if files := {name: text for name, text in header.setup.items() if name in _SETTINGS}:
        sections.append(Section("Settings as they were run", listings=files))
    write_document(
        out,
        status.get("name") or run.stem,
        [section for section in sections if section],
        _banner(status, doubts),
        [*faults, *(f"{text.capitalize()}." for text in summary.warnings)],
    )


def _banner(status: dict[str, Any], doubts: list[str]) -> tuple[str, str]:
    """A run that went well but whose estimate is in doubt does not look like a success."""
    kind = status["status"]
    ending = ": ".join(filter(None, [kind.capitalize(), status.get("message")]))
    if doubts and kind in ("completed", "running", "imported"):
        kind = "warning"
    return kind, "\n".join([ending, *doubts])


def _faults(source: Source, ending: str) -> list[str]:
    """The last warning or fault, unless it is the ending, which the banner has."""
    events = source.rows("events").tolist()
    found = [(time, text) for time, level, text in events if level != "info"]
    found = [(time, text) for time, text in found if not (ending and ending in text)]
    if not found:
        return []
    time, text = found[-1]
    others = f" The events list {len(found) - 1} more before it." * (len(found) > 1)
    return [f"At {duration(time)}: {text.rstrip('.')}.{others}"]


def _what_ran(run: Path, source: Source, history: dict[str, Any]) -> Section:
    header, cell = source.header(), cell_of(source)
    identities = json.loads(header.setup.get("instruments", "{}"))
    rows = [
        *[(key.capitalize(), header.setup.get(key, "")) for key in ("sample", "operator", "notes")],
        ("File", run.name),
        ("Channel", header.setup.get("channel", "")),
        ("Started", header.start_time and header.start_time[:19].replace("T", " ") + " UTC"),
        ("Duration", duration(last_time(source))),
        ("Cell", cell.settings.name if cell else ""),
        *[(kind.capitalize(), name) for kind, name in identities.items()],
        ("Rig", "simulated" * ("sim://" in header.setup.get("rig", ""))),
        ("Software", f"labrig {header.software_version}"),
    ]
    since = settled_since(source)
    for label, stream, column, unit in _RANGES:
        start = since if stream in ("estimate", "field") else -math.inf
        samples = zip(history[stream]["time"], history[stream][column], strict=True)
        if values := [value for time, value in samples if value is not None and time >= start]:
            rows.append((label, f"{min(values):.2f} to {max(values):.2f} {unit}"))
    return Section("What ran", rows=[row for row in rows if row[1]])


def _charge(source: Source, summary: Summary) -> Section | None:
    curves = results.voltage_curves(source, summary, _MOST_CYCLES)
    figures = [*results.charge_figures(curves), *results.cycle_figures({"this run": summary})]
    return Section("Cycles", figures=figures) if figures else None


def _field(source: Source) -> Section | None:
    if not source.count("section"):
        return None
    if not (figure := section_figure(source, hottest_section_time(source))):
        return None
    text = "The estimated field when it was hottest. The two axes are not to the same scale."
    return Section("Section through the cell", text, figures=[figure])


def _estimate_sections(source: Source) -> Iterator[Section | None]:
    estimates = source.rows("estimate")
    settled = estimates[np.searchsorted(estimates[:, 0], settled_since(source)) :]
    yield _errors(source, settled)
    if source.count("sweep"):
        yield sweep_section(source)
    elif cell := cell_of(source):
        yield cell_models_section(source, cell, settled)
    if source.count("zero"):
        rows = [
            (duration(time), f"{temperature:.1f}", f"{shift:+.2f}")
            for time, temperature, shift in source.rows("zero")[-_MOST_ROWS:, :3].tolist()
        ]
        text = "At each equilibrium the calibration was zeroed again, by how much it read too warm."
        yield Section("Zeroing", text, ("Time", "Temperature / °C", "Shift / K"), rows)


def _errors(source: Source, settled: Rows) -> Section | None:
    found = deviations(settled, source.rows("temperature"))
    errors = {"core": found[:, [0, 1]], "surface": found[:, [0, 2]], **_end_errors(source)}
    rows, series = [], []
    for place, both in errors.items():
        if len(known := both[np.isfinite(both[:, 1]), 1]):
            rows.append((place, f"{np.sqrt(np.mean(known**2)):.3f}", f"{abs(known).max():.3f}"))
            shown = reduce(both, width_for(np.ptp(both[:, 0])))
            series.append(Series(place, shown[:, 0] / 60, shown[:, 1].round(4)))
    if not rows:
        return None
    text = "From when the estimate had settled."
    if (in_band := summarise(found).get("core_in_band")) is not None:
        text += f" {in_band:.1%} of core readings lie inside the 95 % band."
    if json.loads(source.header().setup.get("options", "{}")).get("use_surface"):
        text += " The filter used the thermocouples on the outside, so they are no check on it."
    figure = Figure("Estimate minus thermocouple", "Time / min", "Error / K", series)
    return Section(
        "Errors against thermocouples", text, ("Place", "RMSE / K", "Largest / K"), rows, [figure]
    )


def _end_errors(source: Source) -> dict[str, Rows]:
    """For each end, rows of time and error."""
    if not source.count("ends"):
        return {}
    field, ends = (
        dict(zip(STREAMS[stream], source.rows(stream).T, strict=True))
        for stream in ("field", "ends")
    )
    counts = field["time"] >= settled_since(source)
    time = field["time"][counts]
    return {
        end: np.column_stack([time, field[end][counts] - at_times(time, ends["time"], ends[end])])
        for end in ("top", "bottom")
    }


def _tables(source: Source) -> Iterator[Section]:
    def latest(stream: str) -> tuple[str, list[Any]]:
        skipped = max(source.count(stream) - _MOST_ROWS, 0)
        text = f"The first {skipped} are only in the run file." * bool(skipped)
        return text, source.rows(stream, skipped).tolist()

    text, steps = latest("steps")
    if steps:
        rows = [
            (f"{n:.0f}", duration(start), duration(end), f"{kind} {summary}")
            for start, end, n, kind, summary in steps
        ]
        yield Section("Steps", text, ("Step", "Start", "End", "What"), rows)
    text, events = latest("events")
    if events:
        timed = [(duration(time), *rest) for time, *rest in events]
        yield Section("Events", text, ("Time", "Level", "Message"), timed)
