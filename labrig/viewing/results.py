"""A run's summary as tables, and its spectra and charge as figures."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from labrig.analysis.electrical import intervals
from labrig.analysis.figures import Figure, Series
from labrig.analysis.spectra import Spectrum
from labrig.analysis.summary import Row, Summary, half_cycles
from labrig.recording.schema import Source
from labrig.viewing.figures import Section
from labrig.viewing.history import reduce, width_for
from labrig.viewing.wording import duration

_MOST_SPECTRA = 120
_MOST_NAMES = 8
_FREQUENCY = "Frequency / Hz"


class _Column(NamedTuple):
    key: str
    label: str
    text: Callable[[Any], str]


def _amount(value: float) -> str:
    """Five figures, but no fewer than a coin cell's milliampere-hours need."""
    return f"{value:.{min(max(4 - math.floor(math.log10(value)), 0), 7)}f}" if value else "0"


_COLUMNS = (
    _Column("charge_Ah", "In / Ah", _amount),
    _Column("discharge_Ah", "Out / Ah", _amount),
    _Column("charge_Wh", "In / Wh", _amount),
    _Column("discharge_Wh", "Out / Wh", _amount),
    _Column("coulombic_efficiency", "Ah eff.", "{:.2%}".format),
    _Column("energy_efficiency", "Wh eff.", "{:.2%}".format),
    _Column("peak_measured_degC", "Peak / °C", "{:.1f}".format),
    _Column("peak_estimated_degC", "Est. peak / °C", "{:.1f}".format),
    _Column("pulse_resistance_ohm", "R 1 s / mΩ", lambda ohm: f"{1e3 * ohm:.4g}"),
    _Column("pulse_resistance_10s_ohm", "R 10 s / mΩ", lambda ohm: f"{1e3 * ohm:.4g}"),
)


def figures_table(
    title: str, heads: Sequence[str], named: Sequence[tuple[Sequence[str], Row]], text: str = ""
) -> Section:
    """Each row is its names, under `heads`, and its figures. An empty column is left out."""
    columns = [c for c in _COLUMNS if any(math.isfinite(row[c.key]) for _, row in named)]
    rows = [
        [
            *names,
            duration(row["end_s"] - row["start_s"]),
            *[c.text(row[c.key]) if math.isfinite(row[c.key]) else "" for c in columns],
        ]
        for names, row in named
    ]
    return Section(title, text, [*heads, "Duration", *[c.label for c in columns]], rows)


def summary_tables(summary: Summary, most: int | None = None) -> list[Section]:
    """Of the steps and of the cycles, each cut to its first `most` rows."""
    if not summary.steps:
        return []

    def cut(rows: Sequence[Row]) -> str:
        too_many = most is not None and len(rows) > most
        return f"The first {most} of {len(rows)}; `labrig summary` gives all." * too_many

    steps = [((str(s["number"]), str(s["cycle"]), s["type"]), s) for s in summary.steps[:most]]
    cycles = [
        ((str(cycle["number"]), f"{cycle['first_step']} to {cycle['last_step']}"), cycle)
        for cycle in summary.cycles[:most]
    ]
    if len(cycles) > 1:
        cycles.append((("all", ""), summary.total))
    return [
        figures_table("Results by step", ("Step", "Cycle", "Type"), steps, cut(summary.steps)),
        figures_table("Results by cycle", ("Cycle", "Steps"), cycles, cut(summary.cycles)),
    ]


def voltage_curves(source: Source, summary: Summary, most_cycles: int) -> list[Series]:
    """Each charge and discharge of some evenly spread cycles, from its start, under current."""
    halves = half_cycles(summary)
    numbers = sorted({half.cycle for half in halves})
    chosen = [numbers[round(i)] for i in np.linspace(0, len(numbers) - 1, most_cycles) if numbers]
    halves = [half for half in halves if half.cycle in chosen]
    moved, rows = [0.0] * len(halves), [np.empty((0, 3))] * len(halves)
    for piece in intervals(source) if halves else ():
        middle, amounts = (piece.start + piece.end) / 2, np.nan_to_num(piece.charge_Ah)
        for index, half in enumerate(halves):
            inside = (middle > half.start) & (middle < half.end) & (amounts != 0)
            if inside.any():
                counted = moved[index] + np.cumsum(half.sign * amounts[inside])
                new = np.column_stack([piece.end[inside], counted, piece.end_voltage[inside]])
                width = width_for(half.end - half.start)
                moved[index], rows[index] = (
                    counted[-1],
                    reduce(np.vstack([rows[index], new]), width),
                )
    colours = list(dict.fromkeys(chosen))
    return [
        Series(
            f"cycle {half.cycle}",
            points[:, 1].round(8),
            points[:, 2].round(5),
            colour=colours.index(half.cycle),
            notes={"Cycle": [half.cycle] * len(points), "Direction": [half.sign] * len(points)},
        )
        for half, points in zip(halves, rows, strict=True)
    ]


def charge_figures(curves: Sequence[Series]) -> list[Figure]:
    title = "Charge and discharge curves"
    return [Figure(title, "Charge moved / Ah", "Voltage / V", curves)] if curves else []


def cycle_figures(summaries: Mapping[str, Summary]) -> list[Figure]:
    """By the runs' names. None unless one of them has several cycles."""
    if all(len(summary.cycles) < 2 for summary in summaries.values()):
        return []
    figures = []
    for title, label, key, factor in (
        ("Capacity", "Discharged / Ah", "discharge_Ah", 1.0),
        ("Energy efficiency", "Energy efficiency / %", "energy_efficiency", 100.0),
        ("Pulse resistance", "Resistance after 1 s / mΩ", "pulse_resistance_ohm", 1e3),
    ):
        series = [
            Series(
                name,
                [cycle["number"] for cycle in summary.cycles],
                # A cycle with no discharge, such as a top-up, has no capacity.
                [factor * cycle[key] or math.nan for cycle in summary.cycles],
                "joined",
            )
            for name, summary in summaries.items()
        ]
        if any(np.isfinite(each.y).any() for each in series):
            figures.append(Figure(title, "Cycle", label, series))
    return figures


def _name_of(spectrum: Spectrum, among: int) -> str:
    """Many spectra share the name of their temperature, so that the legend stays short."""
    parts = [
        "" if math.isnan(spectrum.temperature) else f"{spectrum.temperature:.1f} °C",
        "" if math.isnan(spectrum.soc) or among > _MOST_NAMES else f"{spectrum.soc:.0%} charged",
    ]
    return ", ".join(filter(None, parts)).replace("-", "−") or f"at {duration(spectrum.time)}"


def spectra_section(runs: Mapping[str, Sequence[Spectrum]]) -> Section | None:
    """By the runs' names. One run is coloured by temperature, and several by run."""
    if not (count := sum(map(len, runs.values()))):
        return None
    stride = math.ceil(count / _MOST_SPECTRA)
    nyquist, magnitude, phase = [], [], []
    for place, (run, spectra) in enumerate(runs.items()):
        for spectrum in spectra[::stride]:
            milliohm, frequency = 1e3 * (spectrum.real + 1j * spectrum.imag), spectrum.frequency
            known = {"Test time / s": spectrum.time, "State of charge / 1": spectrum.soc}
            look: dict[str, Any] = {"name": _name_of(spectrum, count), "style": "joined"}
            if len(runs) > 1:
                known["Temperature / °C"] = spectrum.temperature
                look |= {"name": run, "colour": place}
            elif not math.isnan(spectrum.temperature):
                look["shade"] = spectrum.temperature
            notes = {k: [v] * len(frequency) for k, v in known.items() if not math.isnan(v)}
            at = {_FREQUENCY: frequency} | notes
            nyquist.append(Series(x=milliohm.real, y=-milliohm.imag, notes=at, **look))
            magnitude.append(Series(x=frequency, y=abs(milliohm), notes=notes, **look))
            phase.append(Series(x=frequency, y=np.angle(milliohm, deg=True), notes=notes, **look))
    figures = [
        Figure("Nyquist plot", "Re Z / mΩ", "−Im Z / mΩ", nyquist, equal_axes=True),
        Figure("Bode plot, magnitude", _FREQUENCY, "|Z| / mΩ", magnitude, log_x=True),
        Figure("Bode plot, phase", _FREQUENCY, "Phase / °", phase, log_x=True),
    ]
    text = f"One in {stride} of the {count} spectra is drawn." * (stride > 1)
    return Section("Spectra", text, figures=figures)
