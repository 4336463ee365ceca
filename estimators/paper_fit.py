"""The paper's own fit of its two-state model, to a core and a surface thermocouple."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

from estimators.field import Array
from estimators.record import Record
from estimators.thermal import ThermalModel


class TwoStateFit(NamedTuple):
    model: ThermalModel
    h: float


def simulate(model: ThermalModel, h: float, record: Record) -> Array:
    """Core and surface temperature, open loop, from the first readings."""
    a00, a01, a10, a11, b0, b1 = model.transition(h)[0]
    core, surface = (record.readings[place][:3].mean() for place in ("core", "surface"))
    mean, gradient = (core + surface) / 2, (surface - core) * 4 / (3 * model.radius)
    means, gradients = [mean], [gradient]
    for heat, ambient in zip(record.heat[1:].tolist(), record.ambient[1:].tolist(), strict=True):
        excess = mean - ambient
        mean = ambient + a00 * excess + a01 * gradient + b0 * heat
        gradient = a10 * excess + a11 * gradient + b1 * heat
        means.append(mean)
        gradients.append(gradient)
    states = np.array([means - record.ambient, gradients])
    return np.asarray(record.ambient + np.reshape(model.readout(h)[0], (2, 2)) @ states)


def fit_two_states(guess: ThermalModel, h: float, record: Record) -> TwoStateFit:
    def unpack(logs: Array) -> TwoStateFit:
        conductivity, specific_heat, convection = np.exp(logs).tolist()
        model = replace(guess, conductivity=conductivity, specific_heat=specific_heat)
        return TwoStateFit(model, convection)

    def errors(logs: Array) -> Array:
        measured = [record.readings["core"], record.readings["surface"]]
        return np.nan_to_num(simulate(*unpack(logs), record) - measured).ravel()

    return unpack(least_squares(errors, np.log([guess.conductivity, guess.specific_heat, h])).x)
