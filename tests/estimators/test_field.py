"""The field model against the series solutions of the heat equation."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import j0, j1

from estimators.field import FieldModel, Place, lagged, spread

CYLINDER = FieldModel("cylinder", 0.016, 0.113, 9.09e-5, 2680, 910, 0.35, 30, 18, 100, 10)
SLAB = FieldModel("slab", 0.005, 0.2, 2e-4, 2300, 1000, 0.8, 30, 25, 100, 10)
ACROSS, ALONG = np.linspace(0, 1, 5), np.linspace(0, 1, 9)
GRID = [Place(across, along) for across in ACROSS for along in ALONG]


def roots(function):
    x = np.linspace(1e-6, 250, 5000)
    changes = np.flatnonzero(np.diff(np.sign(function(x))))
    return np.array([brentq(function, x[i], x[i + 1]) for i in changes])


def rod(biot, radii):
    """Eigenvalues, and the terms of the series that add up to 1, at each radius."""
    b = roots(lambda b: b * j1(b) - biot * j0(b))
    return b, 2 * j1(b) / (b * (j0(b) ** 2 + j1(b) ** 2)) * j0(np.outer(radii, b))


def wall(near, far, positions):
    """Likewise for a wall from 0 to 1, with a Biot number at each face."""
    b = roots(lambda b: (b * b - near * far) * np.sin(b) - b * (near + far) * np.cos(b))
    mean = np.sin(b) + near * (1 - np.cos(b)) / b
    square = ((b * b + near**2) * (1 + far / (b * b + far**2)) + near) / 2
    angles = np.outer(positions, b)
    return b, mean / square * (b * np.cos(angles) + near * np.sin(angles))


def exact_rise(model, watts, times):
    """On the grid, after the heat is switched on."""
    biot = model.depth / model.conductivity
    if model.shape == "cylinder":
        b, across = rod(model.convection * biot, ACROSS)
    else:
        back = model.convection if model.back_convection is None else model.back_convection
        b, across = wall(2 * back * biot, 2 * model.convection * biot, (ACROSS + 1) / 2)
        b = b / 2
    ends = np.array([model.bottom_convection, model.top_convection])
    c, along = wall(*ends * model.length / model.axial_conductivity, ALONG)
    rates = np.add.outer(
        model.conductivity * (b / model.depth) ** 2,
        model.axial_conductivity * (c / model.length) ** 2,
    ) / (model.density * model.specific_heat)
    rises = [across @ (-np.expm1(-rates * time) / rates) @ along.T for time in times]
    return np.reshape(rises, (len(times), -1)) * watts / model.heat_capacity


@pytest.mark.parametrize("model", [CYLINDER, SLAB, replace(SLAB, back_convection=1)])
@pytest.mark.parametrize("side", [0.05, 1, 10])
@pytest.mark.parametrize(("top", "bottom"), [(0.05, 0.05), (1, 0.3), (10, 0.05), (10, 10)])
def test_heating_is_within_1_percent_of_the_exact_rise_at_any_biot_number(model, side, top, bottom):
    per_biot = model.axial_conductivity / (model.length / 2)
    model = replace(
        model,
        convection=side * model.conductivity / model.depth,
        top_convection=top * per_biot,
        bottom_convection=bottom * per_biot,
    )
    times = np.ceil(model.time_constant * np.array([0.1, 0.3, 1, 4])).astype(int)
    inputs = np.ones(times[-1] + 1)
    fields = [*model.simulate(3 * inputs, 20 * inputs, 20.0)[times], model.steady(3, 20)]
    exact = exact_rise(model, 3, [*times, np.inf])
    errors = fields @ model.readout(GRID).T - 20 - exact
    assert np.abs(errors).max() < 0.01 * exact.max()


def test_without_ends_a_step_in_the_air_follows_the_bessel_series():
    model = replace(CYLINDER, axial_conductivity=None)
    fields = model.simulate(np.zeros(2001), np.full(2001, 30.0), 20.0)
    b, terms = rod(model.convection * model.depth / model.conductivity, ACROSS)
    rates = model.conductivity / (model.density * model.specific_heat) * (b / model.depth) ** 2
    for time in (60, 300, 2000):
        found = model.readout([Place(radius, 0.2) for radius in ACROSS]) @ fields[time]
        assert found == pytest.approx(30 - 10 * terms @ np.exp(-rates * time), abs=0.1)


def test_the_mean_and_spread_are_those_of_the_textbook_parabola():
    model = replace(CYLINDER, axial_conductivity=None)
    drop = 2 / model.volume * model.depth**2 / (4 * model.conductivity)
    surface = 2 / model.volume * model.depth / (2 * model.convection)
    field = model.steady(2)
    assert (field[0], spread(field)) == pytest.approx((surface + drop / 2, drop**2 / 12))


def test_entropic_heat_grows_with_the_absolute_temperature():
    insulated, ones = replace(SLAB, convection=1e-6, axial_conductivity=None), np.ones(1001)
    mean = insulated.simulate(0 * ones, 20 * ones, 20.0, entropic=0.02 * ones)[-1, 0]
    expected = 293.15 * np.exp(0.02 * 1000 / insulated.heat_capacity) - 273.15
    assert mean == pytest.approx(expected, abs=0.01)


def test_a_thermocouple_trails_a_ramp_by_its_lag():
    ramp = 0.01 * np.arange(500.0)
    assert lagged(ramp, 21)[-1] == pytest.approx(ramp[-1] - 0.21)
