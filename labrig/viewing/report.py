"""The report of a run, as one HTML file."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from labrig.analysis.accuracy import at_times, deviations, summarise
from labrig.errors import InputError, Warn
from labrig.recording.access import reading
from labrig.recording.schema import Header, Rows, Source, last_time
from labrig.settings.cell import Cell, parse_cell
from labrig.viewing.figures import Figure, Section, Series, write_document
from labrig.viewing.history import History, reduce, width_for
from labrig.viewing.wording import duration

_SETTINGS = ("protocol", "cell", "rig")
_MOST_ROWS = 2000
_SETTLED_STD = 3.0


def write_report(run: Path, out: Path, warn: Warn = lambda _: None) -> None:
    with reading(run, warn) as source:
        header, status = source.header(), source.progress()
        cell = (
            parse_cell(header.setup["cell"], f"the cell in {run}")
            if "cell" in header.setup
            else None
        )
        history = History(status.get("frequency_Hz")).overview(source)
        sections = [
            _summary(run, source, header, cell, history),
            Section("Plots", history=history),
            *_errors(source),
            *(_sweep_fit(source) if source.count("sweep") else _cell_models(source, cell)),
            *_tables(source),
        ]
    if files := {name: text for name, text in header.setup.items() if name in _SETTINGS}:
        sections.append(Section("Settings as they were run", listings=files))
    banner = ": ".join(filter(None, [status["status"].capitalize(), status.get("message")]))
    write_document(out, status.get("name") or run.stem, sections, (status["status"], banner))


def _summary(
    run: Path, source: Source, header: Header, cell: Cell | None, history: dict[str, Any]
) -> Section:
    rows = [
        ("File", run.name),
        ("Started", header.start_time[:19].replace("T", " ") + " UTC"),
        ("Duration", duration(last_time(source))),
        ("Cell", cell.settings.name if cell else ""),
        *[
            (kind.capitalize(), name)
            for kind, name in json.loads(header.setup.get("instruments", "{}")).items()
        ],
        ("Rig", "simulated" * ("sim://" in header.setup.get("rig", ""))),
        ("Software", f"labrig {header.software_version}"),
    ]
    for label, stream, column, unit in (
        ("Current", "electrical", "current", "A"),
        ("Voltage", "electrical", "voltage", "V"),
        ("Core thermocouple", "temperature", "core", "°C"),
        ("Surface thermocouple", "temperature", "surface", "°C"),
        ("Estimated core", "estimate", "core", "°C"),
    ):
        if values := [value for value in history[stream][column] if value is not None]:
            rows.append((label, f"{min(values):.2f} to {max(values):.2f} {unit}"))
    return Section("What ran", rows=[row for row in rows if row[1]])


def _settled(source: Source) -> Rows:
    estimates = source.rows("estimate")
    return estimates.compress(np.cumsum(estimates[:, 4] < _SETTLED_STD) > 0, axis=0)


def _errors(source: Source) -> Iterator[Section]:
    errors = deviations(_settled(source), source.rows("temperature"))
    if not (figures := summarise(errors)):
        return
    places = [place for place in ("core", "surface") if f"{place}_rmse_K" in figures]
    rows = [
        (place, f"{figures[f'{place}_rmse_K']:.3f}", f"{figures[f'{place}_max_error_K']:.3f}")
        for place in places
    ]
    text = "From when the estimate had settled."
    if "core_in_band" in figures:
        text += f" {figures['core_in_band']:.1%} of core readings lie inside the 95 % band."
    shown = reduce(errors, width_for(np.ptp(errors[:, 0])))
    series = [
        Series(place, shown[:, 0] / 60, shown[:, 1 + (place == "surface")]) for place in places
    ]
    figure = Figure("Estimate minus thermocouple", "Time / min", "Error / K", series)
    yield Section(
        "Errors against thermocouples", text, ("Place", "RMSE / K", "Largest / K"), rows, [figure]
    )


def _curve_figures(model: Any, temperature: Rows, value: Rows, residuals: Rows) -> list[Figure]:
    label = f"{'Re Z' if model.feature == 'real' else '−Im Z'} / mΩ"
    grid, some = (
        np.linspace(temperature.min() - 1, temperature.max() + 1, 60),
        slice(None, None, len(value) // _MOST_ROWS + 1),
    )
    curve = Series("calibration", grid, [1e3 * model.predict(t)[0] for t in grid])
    points = Series("measured", temperature[some], 1e3 * value[some], "markers")
    misses = Series("residual", temperature[some], residuals[some], "markers")
    return [
        Figure(f"Impedance at {model.frequency:g} Hz", "Temperature / °C", label, [curve, points]),
        Figure("Residuals", "Temperature / °C", "Residual / K", [misses]),
    ]


def _sweep_fit(source: Source) -> Iterator[Section]:
    from labrig.analysis.impedance_fit import describe, ranked, sweep_points

    try:
        fit = ranked(sweep_points(source.rows("sweep")))[0]
    except InputError as error:
        yield Section("Calibration", str(error).capitalize())
    else:
        figures = _curve_figures(fit.model, fit.temperature, fit.value, fit.residuals)
        yield Section(
            "Calibration",
            f"{describe(fit)}. `labrig calibrate` writes it to a cell file.",
            figures=figures,
        )


def _cell_models(source: Source, cell: Cell | None) -> Iterator[Section]:
    if not (cell and cell.calibration and cell.settings.thermal):
        return
    model, estimates = cell.calibration, _settled(source)
    points = [(row[0], model.select(*row[1:4])) for row in source.rows("impedance").tolist()]
    time, value = np.array([point for point in points if point[1] is not None]).reshape(-1, 2).T
    mean = at_times(time, estimates[:, 0], estimates[:, 3])
    mean, value = mean[np.isfinite(mean)], value[np.isfinite(mean)]
    residuals = np.array([model.temperature(v) for v in value]) - mean
    rows = [(key, str(number)) for key, number in cell.settings.thermal.model_dump().items()]
    text = "The cell file's thermal fit, and this run's impedance against the estimated mean."
    yield Section(
        "Cell models",
        text,
        rows=rows,
        figures=_curve_figures(model, mean, value, residuals) if len(mean) else [],
    )


def _tables(source: Source) -> Iterator[Section]:
    def latest(stream: str) -> tuple[str, list[Any]]:
        skipped = max(source.count(stream) - _MOST_ROWS, 0)
        return f"The first {skipped} are only in the run file." * bool(skipped), source.rows(
            stream, skipped
        ).tolist()

    text, steps = latest("steps")
    if steps:
        rows = [
            (f"{n:.0f}", duration(start), duration(end), f"{kind} {summary}")
            for start, end, n, kind, summary in steps
        ]
        yield Section("Steps", text, ("Step", "Start", "End", "What"), rows)
    text, events = latest("events")
    yield Section(
        "Events",
        text,
        ("Time", "Level", "Message"),
        [(duration(time), *rest) for time, *rest in events],
    )
