"""One extended Kalman filter on mean temperature, gradient, log h and unexplained heat.

It is written out in scalars, which at this size is several times as fast as numpy.
"""

import copy
import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from estimators.thermal import ThermalModel

Row = tuple[float, float, float]
"""A measurement's derivatives by mean, gradient and log h. None sees the heat directly."""

MEAN, GRADIENT, LOG_H, HEAT = range(4)

LOG_H_VARIANCE = 0.5
"""The prior: h is within a factor of two of its starting value, one standard deviation."""

LOG_H_DRIFT = 1e-6
_LOG_H_RANGE = (math.log(0.5), math.log(5000.0))
_UPPER = np.triu_indices(4)
_SQUARE = np.array([[0, 1, 2, 3], [1, 4, 5, 6], [2, 5, 7, 8], [3, 6, 8, 9]])


class Trace(NamedTuple):
    """What a backward pass needs of one prediction, linked to the one before."""

    before: "Trace | None"
    x: tuple[float, ...]
    p: tuple[float, ...]
    jacobian: tuple[float, ...]
    """The first two rows; the others are those of the identity."""
    predicted_x: tuple[float, ...]
    predicted_p: tuple[float, ...]


def square(upper: tuple[float, ...]) -> NDArray[np.float64]:
    return np.array(upper).take(_SQUARE)


class JointState:
    def __init__(self, model: ThermalModel, temperature: float, h: float, traced: bool) -> None:
        self.model = model
        self.trace: Trace | None = None
        self._traced = traced
        self.p: tuple[float, ...] = (0.0,) * 10
        """The upper triangle of the covariance, row by row."""
        self.move((temperature, 0.0, math.log(h), 0.0))
        self.widen((400.0, (0.5 / model.radius) ** 2, LOG_H_VARIANCE, 0.0))

    def fork(self) -> "JointState":
        return copy.copy(self)

    def move(self, x: tuple[float, ...]) -> None:
        """Set the state, and with it everything that depends on h."""
        log_h = min(max(x[LOG_H], _LOG_H_RANGE[0]), _LOG_H_RANGE[1])
        self.x: tuple[float, ...] = (x[MEAN], x[GRADIENT], log_h, x[HEAT])
        self.h = h = math.exp(log_h)
        step, (da, db, dc, dd, df, dj) = self.model.transition(h)
        readout, readout_by_h = self.model.readout(h)
        self._step = (*step, h * da, h * db, h * dc, h * dd, h * df, h * dj)
        self._readout = (*readout, h * readout_by_h[0], h * readout_by_h[1])

    def widen(self, variances: tuple[float, float, float, float]) -> None:
        """Add to the variances, as process noise of the second just predicted."""
        extra = np.diag(variances)[_UPPER]
        self.p = tuple((self.p + extra).tolist())
        if self.trace:
            widened = tuple((self.trace.predicted_p + extra).tolist())
            self.trace = self.trace._replace(predicted_p=widened)

    def predict(
        self, heat: float, ambient: float, mean_noise: float, gradient_noise: float
    ) -> None:
        a, b, c, d, f, j, da, db, dc, dd, df, dj = self._step
        mean, gradient, log_h, hidden = x = self.x
        p00, p01, p02, p03, p11, p12, p13, p22, p23, p33 = p = self.p
        excess, heat = mean - ambient, heat + hidden
        # The Jacobian's first two rows are (a, b, e, f) and (c, d, g, j); m and n are them times P.
        e = da * excess + db * gradient + df * heat
        g = dc * excess + dd * gradient + dj * heat
        m0, m1 = a * p00 + b * p01 + e * p02 + f * p03, a * p01 + b * p11 + e * p12 + f * p13
        m2, m3 = a * p02 + b * p12 + e * p22 + f * p23, a * p03 + b * p13 + e * p23 + f * p33
        n0, n1 = c * p00 + d * p01 + g * p02 + j * p03, c * p01 + d * p11 + g * p12 + j * p13
        n2, n3 = c * p02 + d * p12 + g * p22 + j * p23, c * p03 + d * p13 + g * p23 + j * p33
        self.x = (
            ambient + a * excess + b * gradient + f * heat,
            c * excess + d * gradient + j * heat,
            log_h,
            hidden,
        )
        self.p = (
            m0 * a + m1 * b + m2 * e + m3 * f + mean_noise,
            m0 * c + m1 * d + m2 * g + m3 * j,
            m2,
            m3,
            n0 * c + n1 * d + n2 * g + n3 * j + gradient_noise,
            n2,
            n3,
            p22 + LOG_H_DRIFT if p22 < LOG_H_VARIANCE else p22,
            p23,
            p33,
        )
        if self._traced:
            self.trace = Trace(self.trace, x, p, (a, b, e, f, c, d, g, j), self.x, self.p)

    def read(self, ambient: float) -> tuple[float, float, float]:
        """Core temperature, surface temperature and the variance of the core's."""
        c0, c1, s0, s1, dc0, dc1 = self._readout
        mean, gradient, _, _ = self.x
        p00, p01, p02, _, p11, p12, _, p22, _, _ = self.p
        excess = mean - ambient
        c2 = dc0 * excess + dc1 * gradient
        return (
            ambient + c0 * excess + c1 * gradient,
            ambient + s0 * excess + s1 * gradient,
            c0 * (c0 * p00 + 2 * (c1 * p01 + c2 * p02)) + c1 * (c1 * p11 + 2 * c2 * p12)
            + c2 * c2 * p22,
        )  # fmt: skip

    def variance_along(self, row: Row) -> float:
        (a, b, c), (p00, p01, p02, _, p11, p12, _, p22, _, _) = row, self.p
        return a * (a * p00 + 2 * (b * p01 + c * p02)) + b * (b * p11 + 2 * c * p12) + c * c * p22

    def correct(self, innovation: float, row: Row, noise: float) -> None:
        """A scalar measurement update in Joseph form, which holds for any gain k.

        With m = P row and s = row m + noise, it is P + k (s k - m)' - m k'.
        """
        (a, b, c), (p00, p01, p02, p03, p11, p12, p13, p22, p23, p33) = row, self.p
        m0, m1 = a * p00 + b * p01 + c * p02, a * p01 + b * p11 + c * p12
        m2, m3 = a * p02 + b * p12 + c * p22, a * p03 + b * p13 + c * p23
        s = a * m0 + b * m1 + c * m2 + noise
        k0, k1, k2, k3 = m0 / s, m1 / s, m2 / s, m3 / s
        # h enters the model non-linearly, so one point may move it by a factor of e at most.
        k2 /= max(abs(k2 * innovation), 1.0)
        # s k - m is zero except where the gain was cut.
        cut = s * k2 - m2
        self.p = (
            p00 - m0 * k0, p01 - m0 * k1, p02 - m2 * k0, p03 - m0 * k3,
            p11 - m1 * k1, p12 - m2 * k1, p13 - m1 * k3,
            p22 + k2 * (cut - m2), p23 - m2 * k3,
            p33 - m3 * k3,
        )  # fmt: skip
        mean, gradient, log_h, heat = self.x
        e = innovation
        self.move((mean + k0 * e, gradient + k1 * e, log_h + k2 * e, heat + k3 * e))

    def smoothed(self) -> list[tuple[tuple[float, ...], tuple[float, ...]]]:
        """The Rauch-Tung-Striebel pass over a traced run: (x, p) for every second, oldest first."""
        x, p = np.array(self.x), square(self.p)
        states, trace = [(self.x, self.p)], self.trace
        jacobian = np.eye(4)
        while trace:
            jacobian[:2] = np.reshape(trace.jacobian, (2, 4))
            filtered, predicted = square(trace.p), square(trace.predicted_p)
            gain = np.linalg.solve(predicted + 1e-12 * np.eye(4), jacobian @ filtered).T
            x = trace.x + gain @ (x - trace.predicted_x)
            p = filtered + gain @ (p - predicted) @ gain.T
            states.append((tuple(x.tolist()), tuple(p[_UPPER].tolist())))
            trace = trace.before
        return states[::-1]
