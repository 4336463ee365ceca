"""Frequency responses of the analytical, two-state and quadratic models.

Each function gives H[frequency, output, input]: outputs are core and surface temperature, inputs
are heat per unit volume and ambient temperature.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.special import ive

from estimators.thermal import ThermalModel

Response = NDArray[np.complex128]


def _exact(model: ThermalModel, h: float, frequency: NDArray[np.float64]) -> Response:
    """Core, surface and volume mean. With a² = s/α the solution is in modified Bessel functions."""
    k, r = model.conductivity, model.radius
    a = np.sqrt(2j * np.pi * frequency / model.diffusivity)
    i0, i1 = ive(0, a * r), ive(1, a * r)
    shapes = np.stack([np.exp(-(a * r).real), i0, 2 * i1 / (a * r)], axis=1)
    by_ambient = shapes * (h / (h * i0 + k * a * i1))[:, None]
    by_heat = (1 - by_ambient) / (k * a**2)[:, None]
    return np.stack([by_heat, by_ambient], axis=2)


def analytical(model: ThermalModel, h: float, frequency: NDArray[np.float64]) -> Response:
    return _exact(model, h, frequency)[:, :2]


def quadratic(model: ThermalModel, h: float, frequency: NDArray[np.float64]) -> Response:
    """T_core = 2 T_mean - T_surface, with mean and surface known exactly."""
    exact = _exact(model, h, frequency)
    return np.stack([2 * exact[:, 2] - exact[:, 1], exact[:, 1]], axis=1)


def two_state(model: ThermalModel, h: float, frequency: NDArray[np.float64]) -> Response:
    a = np.reshape(model.system(h), (2, 2))
    b = np.column_stack([[model.volume / model.heat_capacity, 0.0], -a[:, 0]])
    c = np.reshape(model.readout(h)[0], (2, 2))
    d = np.column_stack([np.zeros(2), 1 - c[:, 0]])
    s = 2j * np.pi * frequency[:, None, None]
    return np.asarray(d + c @ np.linalg.inv(s * np.eye(2) - a) @ b, dtype=np.complex128)
