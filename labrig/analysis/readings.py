"""What the calibration alone says of a run's impedance points."""

import json
from dataclasses import replace

import numpy as np

from estimators.gauge import RESTING
from estimators.heat import HeatModel, soc_at_rest
from estimators.impedance import PLAUSIBLE, ImpedanceModel
from labrig.analysis.accuracy import Array
from labrig.analysis.feed import zero_of
from labrig.recording.schema import Source


def known_socs(source: Source) -> Array:
    """The rows of the `soc` stream, without those that only assume half charge.

    A run that was not told its state of charge records that guess, until the cell is full or empty.
    """
    rows, options = source.rows("soc"), json.loads(source.header().setup.get("options", "{}"))
    rows = rows[np.isfinite(rows[:, 1])]
    if options.get("soc", 0.0) is None and len(rows) and rows[0, 1] == 0.5:
        rows = rows[np.logical_or.accumulate(np.isin(rows[:, 1], (0.0, 1.0)))]
    return np.asarray(rows)


def first_soc(source: Source, heat: HeatModel) -> float | None:
    """From the first voltage, if the cell was at rest and its curve can tell."""
    for _, current, voltage in source.rows("electrical", 0, 1).tolist():
        if not abs(current) > RESTING * heat.capacity:
            return soc_at_rest(heat.ocv, voltage)
    return None


def states_of_charge(source: Source, heat: HeatModel, given: float | None, times: Array) -> Array:
    """Counted on from the latest that was known, or NaN before any was.

    `given` is that at the start, and overrides what the run recorded. With neither, a rested first
    voltage is looked up in the cell's curve.
    """
    time, current, voltage = source.rows("electrical").T
    charge = np.cumsum(np.nan_to_num(current) * np.diff(time, prepend=time[:1])) / heat.capacity
    known = known_socs(source)
    if given is None and not len(known) and np.isnan(current).all():
        # Spectra alone: each is of a rested cell, and has its own voltage.
        socs = np.array([soc_at_rest(heat.ocv, volts) for volts in voltage.tolist()], float)
        known = np.column_stack([time, socs])
    elif given is None and not len(known):
        given = first_soc(source, heat)
    if given is not None:
        known = np.array([[-np.inf, given]])
    known = np.vstack([[-np.inf, np.nan], known])
    since, soc = known[np.searchsorted(known[:, 0], times, side="right") - 1].T
    if not len(time):
        return np.asarray(soc)
    return np.asarray(soc + np.interp(times, time, charge) - np.interp(since, time, charge))


def impedance_temperatures(
    source: Source, heat: HeatModel, calibration: ImpedanceModel, soc: float | None
) -> Array:
    """Time, mean temperature and its standard deviation, for each point that can be used.

    The run's zeroings apply from their time on. No offset from a thermal fit does.
    """
    points, zeros = source.rows("impedance")[:, :4], source.rows("zero").tolist()[::-1]
    socs, rows = states_of_charge(source, heat, soc, points[:, 0]), []
    calibration = replace(calibration, bias=0.0)
    for (time, *point), charge in zip(points.tolist(), socs.tolist(), strict=True):
        while zeros and zeros[-1][0] <= time:
            calibration = calibration.zeroed(zero_of(calibration, zeros.pop()) or calibration.zero)
        if (value := calibration.select(*point)) is None:
            continue
        mean = calibration.read(value, charge)
        if PLAUSIBLE[0] < mean < PLAUSIBLE[1]:
            std = np.hypot(calibration.noise_kelvin(mean), calibration.doubt(mean, charge))
            rows.append((time, mean, std))
    return np.reshape(rows, (-1, 3))
