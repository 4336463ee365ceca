"""The default estimator beside the same model in filterpy's EKF, on Oxford run 2."""

import math
import timeit
from pathlib import Path
from typing import Any

import numpy as np

from estimators.estimate import Estimate
from estimators.joint import JointFilter
from estimators.measurements import field_spread
from estimators.stream import CellModel
from estimators.ticks import Tick, Ticker
from labrig.analysis.replay import in_order
from labrig.public_data import oxford_run
from labrig.settings.cell import load_cell

_START, _START_H = 25.0, 88.0


def run_2_ticks(cell: CellModel) -> list[Tick]:
    assert cell.impedance
    ticker, ticks = Ticker(cell.heat, 0.5, None, 3600), []
    for time, stream, row in in_order(oxford_run(2)):
        if stream == 0:
            ticks += ticker.add_impedance(time, -row[3])
        elif stream == 3:
            ticks += ticker.add_electrical(*row)
        else:
            ticks += ticker.add_ambient(time, row[3])
    return ticks


def ours(cell: CellModel, ticks: list[Tick]) -> list[Estimate]:
    assert cell.impedance
    joint = JointFilter(cell.thermal, cell.impedance, cell.residuals, cell.h, _START, _START_H)
    return list(map(joint.step, ticks))


def with_filterpy(cell: CellModel, ticks: list[Tick]) -> list[tuple[float, ...]]:
    """Core, surface, mean, core std and h. It has no outlier gate, which this run never trips.

    Like ours, it computes what depends on h only when h has changed.
    """
    from filterpy.kalman import ExtendedKalmanFilter

    model, curve = cell.thermal, cell.impedance
    assert curve
    ekf = ExtendedKalmanFilter(dim_x=4, dim_z=1, dim_u=2)
    ekf.x = np.array([_START, 0.0, math.log(_START_H), 0.0])
    ekf.P = np.diag([400.0, (0.5 / model.radius) ** 2, 0.5, 0.0])
    noise = 2 * (cell.residuals.temperature**2 + 0.05**2) / model.time_constant(cell.h)
    ekf.Q = np.diag([noise, noise / model.radius**2, 1e-6, 0.0])
    ekf.predict_x = lambda u: setattr(ekf, "x", u)
    unseen = (cell.residuals.gradient / 2) ** 2 + 0.05**2

    def matrices() -> tuple[float, Any, Any, Any, Any]:
        h = math.exp(ekf.x[2])
        step, by_h = (np.array([[a, b, e], [c, d, f]]) for a, b, c, d, e, f in model.transition(h))
        read, read_by_h = (np.reshape(readout, (2, 2)) for readout in model.readout(h))
        ekf.F[:2, [0, 1, 3]] = step
        return h, step, h * by_h, read, h * read_by_h

    h, step, by_h, read, read_by_h = matrices()
    results, last_point = [], -math.inf
    for time, heat, _, _, _, _, ambient, _, _, points, _ in ticks:
        if results:
            inputs = np.array([ekf.x[0] - ambient, ekf.x[1], heat + ekf.x[3]])
            ekf.F[:2, 2] = by_h @ inputs
            excess, gradient = step @ inputs
            ekf.predict(np.array([ambient + excess, gradient, ekf.x[2], ekf.x[3]]))
        for value in points:
            measured, mean = curve.temperature(value), ekf.x[0]
            believed = mean if last_point > -math.inf else measured
            variance = curve.noise_kelvin(believed) ** 2 + 0.05**2
            variance += (0.02 * curve.outside(believed)) ** 2
            variance *= 20 / min(max(time - last_point, 1), 20)
            field = field_spread(model, *ekf.x[:2].tolist(), h, ambient)
            spread, by_mean = np.outer(curve.curvature(mean), field)
            row = np.array([[1 + spread[1] + by_mean[0], spread[2], spread[3] * h, 0.0]])
            ekf.update(measured, lambda _, r=row: r, lambda x, s=spread: x[:1] + s[0], variance)
            h, step, by_h, read, read_by_h = matrices()
            last_point = time
        state = np.array([ekf.x[0] - ambient, ekf.x[1]])
        core, surface = ambient + read @ state
        row = np.array([*read[0], read_by_h[0] @ state, 0.0])
        variance = row @ ekf.P @ row + unseen + (0.1 * curve.outside(ekf.x[0])) ** 2
        results.append((core, surface, ekf.x[0], math.sqrt(variance), h))
    return results


def against_filterpy(_: Path) -> dict[str, Any]:
    cell = load_cell("a123-26650").model
    ticks = run_2_ticks(cell)
    rounds = [
        [timeit.timeit(lambda f=f: f(cell, ticks), number=1) for f in (ours, with_filterpy)]
        for _ in range(40)
    ]
    own, other = np.min(rounds, axis=0)
    difference = np.abs(
        np.array(ours(cell, ticks), float)[:, 1:6] - with_filterpy(cell, ticks)
    ).max(0)
    return {
        "ours_ms": 1e3 * own,
        "filterpy_ms": 1e3 * other,
        "times_faster": other / own,
        "largest_difference_K": difference[:4].max(),
    }
