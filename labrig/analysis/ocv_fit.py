"""From recorded runs to the [electrical] table of a cell file."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from estimators.cycling import Array, Cycling, Ends
from estimators.identify import FitError
from estimators.ocv import OcvFit, fit_ocv
from labrig.analysis.accuracy import at_times
from labrig.analysis.figures import Figure, Series
from labrig.errors import InputError, Warn
from labrig.recording.schema import STREAMS, Source
from labrig.settings.cell import Cell

_TEMPERATURE_REACH = 120.0
"""Seconds over which a gap in a temperature record is bridged."""
_LIKELY_CAPACITY = (0.6, 1.25)
"""Of the data sheet's. Outside this, it is another cell or the current has another unit."""
_DOUBTFUL_CURVE = 0.025
"""Volts."""
_MOST_GAPS = 3
"""That a warning names."""
_SOC = "State of charge / 1"


@dataclass(frozen=True)
class MeasuredOcv:
    fit: OcvFit
    table: dict[str, Any]
    """Keys of `[electrical]`. None removes one that the new curve outdates."""
    cell: Cell
    """With those keys."""
    summary: list[str]
    figures: list[Figure]


@dataclass(frozen=True)
class _Part:
    record: Cycling
    name: str
    cut_by: str | None
    """The gaps of its run, in words, if it is not the whole of that."""


def measure_ocv(
    sources: Sequence[Source], cell: Cell, warn: Warn, *, soc: float | None = None
) -> MeasuredOcv:
    """`soc` is where the runs start, for those in which the cell is never full."""
    ratings = cell.ratings
    ends = Ends(
        ratings.coulombs, ratings.voltage_min, ratings.charge_voltage or ratings.voltage_max
    )
    runs = [_cycling(source, ends, soc) for source in sources]
    parts = [part for index, run in enumerate(runs) for part in _parts(run, index + 1, warn)]
    try:
        fit = fit_ocv([part.record for part in parts])
    except FitError as error:
        raise InputError(
            str(error), "A slow discharge from full to empty is enough; see also --soc."
        ) from None
    _check_parts(fit, parts, warn)
    _check(fit, ends, warn)
    table = _table(fit)
    return MeasuredOcv(
        fit, table, cell.updated("electrical", table), _summary(fit, ends), _figures(fit)
    )


def _cycling(source: Source, ends: Ends, soc: float | None) -> Cycling:
    rows = source.rows("electrical")
    time, current, voltage = rows[np.isfinite(rows).all(axis=1)].T
    if len(time) < 3:
        raise InputError("a run has no current and voltage, so it says nothing of the curve")
    low, high = np.quantile(voltage, [0.01, 0.99])
    if low < ends.empty_voltage - 1 or high > ends.full_voltage + 0.5:
        raise InputError(
            f"a run's voltage spans {low:.3g} to {high:.3g} V, where this cell's is "
            f"{ends.empty_voltage:g} to {ends.full_voltage:g} V",
            "Check that it is the same cell, and the unit of the voltage.",
        )
    recorded = source.rows("soc", 0, 1)[:, 1]
    if soc is None and np.isfinite(recorded).any():
        soc = float(recorded[0])
    surface = _temperature(source, "temperature", "surface", time)
    on_cell = bool(np.isfinite(surface).any())
    ambient = _temperature(source, "temperature", "ambient", time)
    air = np.where(np.isnan(ambient), _temperature(source, "chamber", "temperature", time), ambient)
    record = Cycling(time, current, voltage, surface if on_cell else air, on_cell, ends, soc)
    _refuse_flipped_current(record)
    return record


def _parts(run: Cycling, number: int, warn: Warn) -> list[_Part]:
    name = f"run {number}"
    if not run.gaps:
        return [_Part(run, name, None)]
    spans = [f"from {run.time[gap.row - 1]:.0f} to {run.time[gap.row]:.0f} s" for gap in run.gaps]
    others = len(spans) - _MOST_GAPS
    where = f"{name} has no record " + ", ".join(spans[:_MOST_GAPS])
    where += f" and in {others} more gaps" * (others > 0)
    if len(records := run.unbroken()) == 1:
        hidden = min(sum(gap.charge for gap in run.gaps), run.ends.capacity) / 3600
        warn(
            f"{where}, and no charge is counted there: if the current went on, the capacity and "
            f"the curve are out by up to {hidden:.2g} Ah"
        )
        return [_Part(run, name, None)]
    warn(f"{where}, so the charge count is lost there and each part is placed by itself")
    return [_Part(r, f"{name} from {r.time[0]:.0f} to {r.time[-1]:.0f} s", where) for r in records]


def _check_parts(fit: OcvFit, parts: Sequence[_Part], warn: Warn) -> None:
    cut_by = next((part.cut_by for part in parts if part.cut_by), None)
    if cut_by and fit.curve and not fit.capacity_is_whole:
        raise InputError(
            f"{cut_by}, and no unbroken part goes between full and empty",
            "Add a run that does, or import only the rows before the gap.",
        )
    for part in (parts[index] for index in fit.unplaced):
        advice = "" if part.cut_by else "; give --soc"
        warn(f"{part.name} is left out: the cell is never full or empty in it{advice}")


def _temperature(source: Source, stream: str, column: str, time: Array) -> Array:
    rows, index = source.rows(stream), list(STREAMS[stream]).index(column)
    return np.asarray(at_times(time, rows[:, 0], rows[:, index], _TEMPERATURE_REACH))


def _refuse_flipped_current(record: Cycling) -> None:
    rises = [
        np.diff(record.voltage[leg[[0, -1]]])[0] * np.sign(record.current[leg[0]])
        for leg in record.legs
    ]
    if sum(rises) < -0.1:
        raise InputError(
            "in a run the voltage falls while the current charges the cell",
            "Import it again with the sign of its current turned round.",
        )


def _check(fit: OcvFit, ends: Ends, warn: Warn) -> None:
    least, most = (share * ends.capacity for share in _LIKELY_CAPACITY)
    if fit.capacity and not least <= fit.capacity <= most:
        raise InputError(
            f"{fit.capacity / 3600:.4g} Ah pass between full and empty, where the cell file says "
            f"{ends.capacity / 3600:g} Ah",
            "Check the unit of the current; for a cell that has faded so far, lower capacity_Ah.",
        )
    if fit.capacity and not fit.capacity_is_whole:
        warn(
            f"no run shows the cell both full and empty, so the {fit.capacity / 3600:.4g} Ah that "
            "passed are taken for all that it holds; for a discharge, --soc says where it began"
        )
    if not (curve := fit.curve):
        warn("no slow charge or discharge covers half of the capacity, so only dU/dT is measured")
        return
    if curve.soc[0] > 0.05 or curve.soc[-1] < 0.95:
        warn(f"the curve covers only {curve.soc[0]:.0%} to {curve.soc[-1]:.0%} state of charge")
    if curve.assumed_resistance:
        warn(
            f"no run shows the cell's resistance, so a typical {1e3 * curve.assumed_resistance:.3g}"
            " mΩ is assumed: include the rest before a discharge, or rests along the way"
        )
    if curve.std > _DOUBTFUL_CURVE:
        warn(
            f"the curve is known to only {1e3 * curve.std:.0f} mV: a slower run, both directions "
            "or rests along the way would do better"
        )


def _pairs(socs: Iterable[float], values: Iterable[float], digits: int) -> list[list[float]]:
    return [
        [round(float(s), 4), round(float(v), digits)] for s, v in zip(socs, values, strict=True)
    ]


def _table(fit: OcvFit) -> dict[str, Any]:
    table: dict[str, Any] = {}
    if fit.capacity:
        table["capacity_Ah"] = float(f"{fit.capacity / 3600:.4g}")
    if curve := fit.curve:
        table["ocv_V"] = _pairs(curve.soc, curve.voltage, 4)
        table["ocv_std_V"] = round(curve.std, 4)
        table["hysteresis_V"] = None
        if curve.hysteresis is not None:
            table["hysteresis_V"] = _pairs(curve.soc[::3], curve.hysteresis[::3], 4)
    if fit.slopes:
        pairs = _pairs([s.soc for s in fit.slopes], [s.value for s in fit.slopes], 6)
        table["entropic_V_K"] = pairs if len(pairs) > 1 else pairs[0][1]
        table["entropic_std_V_K"] = round(fit.entropic_std, 6)
    return table


def _summary(fit: OcvFit, ends: Ends) -> list[str]:
    lines = ["Capacity: not measured, as no run goes between full and empty"]
    if fit.capacity:
        share = fit.capacity / ends.capacity
        lines = [f"Capacity: {fit.capacity / 3600:.4g} Ah, {share:.1%} of the cell file's"]
    if curve := fit.curve:
        lines.append(
            f"Open-circuit voltage: {curve.voltage[0]:.3f} to {curve.voltage[-1]:.3f} V, known to "
            f"about {1e3 * curve.std:.0f} mV, with {len(fit.rests)} rests"
        )
        if curve.hysteresis is not None:
            lines.append(f"Hysteresis: typically ±{1e3 * np.median(curve.hysteresis):.0f} mV")
    values = [1e3 * found.value for found in fit.slopes]
    lines.append(
        f"dU/dT: {min(values):+.2f} to {max(values):+.2f} mV/K at {len(values)} states of charge"
        if values
        else "dU/dT: not measured, as no rest spans several temperatures"
    )
    return lines


def _figures(fit: OcvFit) -> list[Figure]:
    figures = []
    if curve := fit.curve:
        series = [
            Series("Open circuit", curve.soc, curve.voltage),
            Series("Discharging", curve.soc, curve.discharge.voltage, "dots"),
            Series("Charging", curve.soc, curve.charge.voltage, "dots"),
            Series("Rested", [r.soc for r in fit.rests], [r.voltage for r in fit.rests], "markers"),
        ]
        figures.append(Figure("Open-circuit voltage", _SOC, "Voltage / V", series))
    if fit.slopes:
        socs, values = [s.soc for s in fit.slopes], [1e3 * s.value for s in fit.slopes]
        series = [Series("Measured", socs, values, "joined")]
        figures.append(Figure("Entropic coefficient", _SOC, "dU/dT / mV/K", series))
    return figures
