"""A step's forecast against the limits of the cell."""

import math

from protocols.bench import CellRatings
from protocols.forecast import Load, Planned
from protocols.pulses import FULL_BREAK

_ROUNDING = 1e-6


def check(item: Planned, cell: CellRatings) -> None:
    """Adds to the item's problems and cautions."""
    problems = [_peak(item, cell), _state_of_charge(item, cell)]
    problems += [_setpoint(setpoint, cell) for setpoint in item.setpoints]
    problems += [_pulse(sign > 0, tally.longest, cell) for sign, tally in item.pulses.items()]
    problems += [_charge_peak(load, cell) for load in item.loads]
    problems.append(_sine(item, cell))
    for load in item.loads:
        problems.append(_charge_temperature(load, cell))
    half_waves = _half_waves(item, cell)
    for load in half_waves:
        if cause := _charge_temperature(load, cell):
            problems.append(f"amplitude_App is so large for so slow a sine that {cause}")
    item.cautions += filter(None, [_frost(load, cell) for load in [*item.loads, *half_waves]])
    item.cautions += filter(None, [_doubtful_state_of_charge(item, cell)])
    item.problems += filter(None, dict.fromkeys(problems))


def _peak(item: Planned, cell: CellRatings) -> str:
    if item.peak_current <= cell.current_max * (1 + _ROUNDING):
        return ""
    return f"{item.peak_current:.4g} A is over the cell's current_max_A of {cell.current_max:g}"


def _charge_peak(load: Load, cell: CellRatings) -> str:
    limit = cell.charge_current_max
    if limit >= cell.current_max or load.peak <= limit * (1 + _ROUNDING):
        return ""
    return f"charging at {load.peak:.4g} A is over the cell's charge_current_max_A of {limit:g}"


def _pulse(charging: bool, seconds: float, cell: CellRatings) -> str:
    limit = cell.continuous_limit(charging)
    if limit >= cell.peak_limit(charging) or seconds <= cell.pulse_max + _ROUNDING:
        return ""
    return (
        f"it {'charges' if charging else 'discharges'} at over the cell's continuous {limit:g} A "
        f"for {seconds:.4g} s at a stretch, and pulse_max_s is {cell.pulse_max:g}; a pulse goes "
        f"on from step to step until it has had a break of {FULL_BREAK:g} s"
    )


def _sine(item: Planned, cell: CellRatings) -> str:
    """Its halves are alike, and no limit is wider for charging, so that half decides."""
    if not item.point:
        return ""
    peak, frequency = item.point.amplitude_pp / 2, item.point.frequency
    if cause := _charge_peak(Load(peak, item.setpoint), cell):
        return f"the sine peaks at half of amplitude_App, and {cause}"
    limit = cell.continuous_limit(charging=True)
    above = math.acos(min(limit / peak, 1.0)) / (math.pi * frequency)
    if above <= cell.pulse_max:
        return ""
    return (
        f"at {frequency:g} Hz the sine charges at over the cell's continuous {limit:g} A for "
        f"{above:.3g} s at a stretch, and pulse_max_s is {cell.pulse_max:g}"
    )


def _half_waves(item: Planned, cell: CellRatings) -> list[Load]:
    if not (item.point and cell.is_charged_by(item.point)):
        return []
    setpoints: list[float | None] = [*item.setpoints, item.setpoint]
    return [Load(item.point.amplitude_pp / 2, setpoint) for setpoint in setpoints]


def _charge_temperature(load: Load, cell: CellRatings) -> str:
    if load.peak <= 0 or load.setpoint is None:
        return ""
    if load.setpoint < cell.charge_temperature_min:
        limit = f"under the cell's charge_temperature_min_degC of {cell.charge_temperature_min:g}"
    elif load.setpoint >= cell.charge_temperature_max:
        limit = f"at or over its charge_temperature_max_degC of {cell.charge_temperature_max:g}"
    else:
        return ""
    return f"it charges with the chamber at {load.setpoint:g} °C, {limit}"


def _frost(load: Load, cell: CellRatings) -> str:
    freezing = load.setpoint is not None and load.setpoint < 0
    if load.peak <= 0 or not freezing or math.isfinite(cell.charge_temperature_min):
        return ""
    return (
        "the cell is charged below 0 °C, which plates lithium in most cells; put the data "
        "sheet's charge_temperature_min_degC into the cell file"
    )


def _excess(low: float, high: float, cell: CellRatings) -> float:
    return max(cell.soc_min - low, high - cell.soc_max)


def _doubtful_state_of_charge(item: Planned, cell: CellRatings) -> str:
    likely = item.powered and _excess(item.soc_low, item.soc_high, cell) > _ROUNDING
    if not likely or _state_of_charge(item, cell):
        return ""
    return (
        "where a voltage ends a step is not known well enough to tell whether the state of charge "
        f"stays within {cell.soc_min:.0%} to {cell.soc_max:.0%}; the run trips if it does not"
    )


def _state_of_charge(item: Planned, cell: CellRatings) -> str:
    excess = _excess(item.surely_low, item.surely_high, cell)
    if not item.powered or excess <= _ROUNDING:
        return ""
    # As many decimals as it takes to show the excess.
    decimals = max(math.ceil(-math.log10(100 * excess)), 0)
    span = f"{item.soc_low:z.{decimals}%} to {item.soc_high:z.{decimals}%}"
    return (
        f"the state of charge would span {span}, outside the cell's "
        f"{cell.soc_min:.0%} to {cell.soc_max:.0%}"
    )


def _setpoint(setpoint: float, cell: CellRatings) -> str:
    if cell.temperature_min < setpoint < cell.temperature_max:
        return ""
    return (
        f"{setpoint:g} °C is not within the cell's temperature limits of "
        f"{cell.temperature_min:g} to {cell.temperature_max:g} °C"
    )
