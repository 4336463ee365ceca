"""The default estimator beside the same model in filterpy's EKF, and its speed with ends."""

import math
import time
import timeit
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.commands import _repeated, _seconds
from estimators.cell_model import CellModel
from estimators.estimate import Estimate
from estimators.field import PLACES, Array
from estimators.joint import JointFilter
from estimators.joint_state import Layout
from estimators.ticks import RESTART_GAP, Tick, Ticker
from labrig.public_data import oxford_run
from labrig.settings.cell import load_cell, write_cell

_START = 25.0
_START_H = 88.0


def run_2_ticks(cell: CellModel) -> list[Tick]:
    run, ticker = oxford_run(2), Ticker(cell.heat, 0.5, None, RESTART_GAP)
    calls = [
        (t, ticker.add_impedance, [-imag]) for t, _, _, imag, *_ in run.rows("impedance").tolist()
    ]
    calls += [(t, ticker.add_electrical, row) for t, *row in run.rows("electrical").tolist()]
    calls += [(t, ticker.add_ambient, [air]) for t, _, _, air in run.rows("temperature").tolist()]
    calls.sort(key=lambda call: call[0])
    return [tick for when, add, row in calls for tick in add(when, *row)]


def ours(cell: CellModel, ticks: list[Tick]) -> list[Estimate]:
    return list(map(JointFilter(cell, _START, _START_H).step, ticks))


class _Filterpy:
    """The same states, priors and noise, with the covariance stepped every second as filterpy does.

    Like ours, it computes what depends on h only when h has moved by 3 %, and uses a point every
    10 s at most. It has no outlier gate or contest, which this run never needs.
    """

    def __init__(self, cell: CellModel) -> None:
        from filterpy.kalman import ExtendedKalmanFilter

        assert cell.impedance
        self.cell, self.curve, layout = cell, cell.impedance, Layout(cell, uses_skin=False)
        self.index, self.field, self.terms = layout.index, layout.field, layout.terms
        self.h, self.voltage = self.index["convection"], self.index["voltage"]
        self.readout = layout.padded(cell.field.readout([PLACES["core"], PLACES["surface"]]))
        self.ekf = ekf = ExtendedKalmanFilter(dim_x=layout.size, dim_z=1, dim_u=2)
        ekf.x, ekf.P, ekf.B = np.zeros(layout.size), layout.prior(True), np.zeros((layout.size, 2))
        ekf.x[0], ekf.x[self.h] = _START, math.log(_START_H / cell.field.convection)
        ekf.P[(self.index["impedance_offset"],) * 2] = self.curve.connection_std**2
        ekf.Q = np.zeros_like(ekf.P)
        ekf.Q[0, 0] = 2 * (cell.residuals.temperature**2 + 0.05**2) / cell.field.time_constant
        ekf.Q[self.h, self.h] = 1e-6
        ekf.predict_x = lambda u: setattr(ekf, "x", self.mean_step @ ekf.x + ekf.B @ u)
        self.fade("ambient", 0.2, 1 / 7200)
        self.last_point = -math.inf
        self.build()

    def fade(self, name: str, std: float, rate: float) -> None:
        place, kept = self.index[name], math.exp(-rate)
        self.ekf.F[place, place], self.ekf.Q[place, place] = kept, std**2 * (1 - kept**2)

    def build(self) -> None:
        ekf, field, self.built_for = self.ekf, self.field, self.ekf.x[self.h]
        terms = self.terms * np.exp([self.built_for, 0.0])[:, None, None]
        rates, shapes = np.linalg.eigh(terms.sum(axis=0))
        response = shapes * (-np.expm1(-rates) / rates) @ shapes.T
        ekf.F[field, field] = shapes * np.exp(-rates) @ shapes.T
        ekf.B[field, 0] = self.by_watt = response[:, 0] / self.cell.field.heat_capacity
        ekf.B[field, 1] = ekf.F[field, self.index["ambient"]] = response @ terms.sum(axis=0)[0]
        self.losses, self.mean_step = response @ terms, np.eye(len(ekf.x))
        for columns in (field, self.index["ambient"]):
            self.mean_step[field, columns] = ekf.F[field, columns]

    def predict(self, tick: Tick, soc_moved: float) -> None:
        ekf, field, index = self.ekf, self.field, self.index
        heat = max(tick.heat + ekf.x[self.voltage] * tick.heat_doubt, 0.0)
        excess = ekf.x[field].copy()
        excess[0] -= tick.ambient + ekf.x[index["ambient"]]
        side, conduction = self.losses @ excess
        ekf.F[field, self.h], ekf.F[field, index["conductivity"]] = -side, -conduction
        ekf.F[field, index["specific_heat"]] = side + conduction - self.by_watt * heat
        ekf.F[field, self.voltage] = self.by_watt * tick.heat_doubt
        self.fade("voltage", 1.0, soc_moved / 0.3)
        self.fade("impedance_curve", 1.0, soc_moved / 0.5)
        ekf.predict(np.array([heat, tick.ambient]))
        ekf.x[field] -= side * (ekf.x[self.h] - self.built_for)

    def update(self, tick: Tick) -> None:
        ekf, curve, field = self.ekf, self.curve, self.field
        measured = curve.read(tick.impedance[0], tick.soc)
        believed = ekf.x[0] if self.last_point > -math.inf else measured
        noise = curve.noise_kelvin(believed) ** 2 + 0.05**2
        noise *= 20 / min(tick.time - self.last_point, 20)
        half = np.zeros(len(ekf.x))
        half[field] = curve.uneven_effect(believed) * ekf.x[field]
        half[0] = half[self.index["impedance_offset"]] = 1.0
        half[self.index["impedance_curve"]] = curve.curve_doubt(believed, tick.soc, tick.soc_std)
        half[self.index["extrapolation"]] = curve.extrapolation_doubt(believed)
        row = half.copy()
        row[1 : field.stop] *= 2
        ekf.update(measured, lambda _: row[None], lambda x: half[None] @ x, noise)
        self.last_point = tick.time
        if abs(ekf.x[self.h] - self.built_for) > 0.03:
            self.build()


def with_filterpy(cell: CellModel, ticks: list[Tick]) -> Array:
    """Core, surface, mean, and the standard deviations of the first two."""
    other, results = _Filterpy(cell), []
    ekf, readout = other.ekf, other.readout
    unseen, soc = (cell.residuals.gradient / 2) ** 2 + 0.1**2, ticks[0].soc
    for tick in ticks:
        if results:
            other.predict(tick, abs(tick.soc - soc))
        if tick.impedance and tick.time - other.last_point >= 10:
            other.update(tick)
        stds = np.sqrt(np.diag(readout @ ekf.P @ readout.T) + unseen)
        results.append((*readout @ ekf.x, ekf.x[0], *stds))
        soc = tick.soc
    return np.array(results)


def difference(cell: CellModel, ticks: list[Tick]) -> Array:
    """Ours less filterpy's, from the 600th second, by when the wrong start is forgotten."""
    own = [(e.core, e.surface, e.mean, e.core_std, e.surface_std) for e in ours(cell, ticks)]
    return np.subtract(own, with_filterpy(cell, ticks))[600:]


def against_filterpy(_: Path) -> dict[str, Any]:
    cell = load_cell("a123-26650").model
    ticks = run_2_ticks(cell)
    timers = [
        timeit.Timer(lambda f=f: f(cell, ticks), timer=time.process_time)
        for f in (ours, with_filterpy)
    ]
    own, other = np.min([[timer.timeit(1) for timer in timers] for _ in range(20)], axis=0)
    apart = difference(cell, ticks)
    return {
        "ours_ms": 1e3 * own,
        "filterpy_ms": 1e3 * other,
        "times_faster": other / own,
        "rms_difference_K": np.sqrt(np.mean(apart**2, axis=0)).max(),
        "largest_difference_K": np.abs(apart).max(),
    }


def with_ends(folder: Path) -> dict[str, Any]:
    """`labrig estimate` on 10 h of data, whole process, with the 2-D model."""
    ends = {"axial_conductivity_W_mK": 25, "top_convection_W_m2K": 20, "bottom_convection_W_m2K": 5}
    write_cell(load_cell("a123-26650").updated("thermal", ends), cell := folder / "cell.toml")
    run = _repeated(10, folder / "10.h5")
    seconds = _seconds("estimate", run, "--cell", cell, "--out", folder / "out.csv")
    return {"10_h_s": seconds, "times_real_time": 36000 / seconds}
