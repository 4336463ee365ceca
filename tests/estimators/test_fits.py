import math
from dataclasses import replace

import numpy as np
import pytest

from estimators.calibrate import Points, rank
from estimators.identify import FitError, Record, identify
from estimators.thermal import ThermalModel
from mock_instruments.cells import DESIGNS
from mock_instruments.physics import Cell

DESIGN = DESIGNS["nmc-18650"]
GUESS = ThermalModel(DESIGN.radius, DESIGN.volume, DESIGN.density, 1400, 0.5)
TEMPERATURES = np.repeat([5.0, 12, 19, 26, 33, 40], 5)


def record(watts=2.0, start=25.0):
    cell, time, rows = Cell(DESIGN, 0.5, start), np.arange(1500.0), []
    for heat in (power := watts * (time < 900)):
        cell.conduct(25.0, DESIGN.h, heat)
        rows.append((cell.core, cell.surface))
    noisy = np.random.default_rng(0).normal(rows, 0.02)
    return Record(time, power, 0 * time, 25 + 0 * time, *noisy.T)


def test_identify_finds_the_simulated_material():
    fit = identify(GUESS, 10, [record()])
    found = (fit.model.conductivity, fit.model.specific_heat, fit.h)
    assert found == pytest.approx((0.85, 1020, 30), rel=0.02)
    assert all(a < x < b for x, (a, b) in zip(found, fit.intervals.values(), strict=True))
    assert not fit.warnings


def test_identify_says_what_the_data_cannot_separate():
    surface_only = identify(GUESS, 10, [replace(record(), core=np.full(1500, math.nan))])
    assert "cannot separate conductivity" in surface_only.warnings[0]
    assert "conductivity" not in surface_only.intervals
    assert "cannot separate specific heat" in identify(GUESS, 10, [record(0, 40)]).warnings[0]
    with pytest.raises(FitError, match="no heating"):
        identify(GUESS, 10, [record(0)])


def points(z, temperature=TEMPERATURES, frequency=215.0, soc=0.5, noise=1e-4):
    values = np.array([z(t) for t in temperature], complex)
    scatter = np.random.default_rng(1).normal(0, noise * abs(values).mean(), (2, len(values)))
    ones = np.ones(len(values))
    parts = (values.real + scatter[0], values.imag + scatter[1])
    return Points(frequency * ones, *parts, temperature, 0 * ones, soc * ones, ones)


def arc(t):
    return math.exp(-t / 30)


@pytest.mark.parametrize("size", [0.3e-3, 10e-3, 100e-3])
@pytest.mark.parametrize(
    ("shape", "feature"),
    [
        (lambda t: 1 - 0.3j * arc(t), "minus_imag"),
        (lambda t: 1 - 0.3j * (arc(t) - 0.5), "minus_imag"),
        (lambda t: 0.8 + 0.4 * arc(t) - 0.05j, "real"),
    ],
    ids=["capacitive", "changing sign", "resistive"],
)
def test_calibration_picks_its_feature_and_offset(size, shape, feature):
    model = rank(points(lambda t: size * shape(t)))[0].model
    assert (model.feature, model.valid_range) == (feature, (5, 40))
    assert model.noise == pytest.approx(1e-4 * size, rel=0.9)
    for between in (8, 22.5, 37):
        z = size * shape(between)
        assert model.temperature(model.select(215, z.real, z.imag)) == pytest.approx(
            between, abs=0.1
        )


def test_frequencies_are_ranked_by_noise_and_state_of_charge():
    def z(size, shift=0.0):
        return lambda t: 0.01 - 1j * size * (arc(t) + shift)

    spectra = points(z(3e-3), frequency=200) + points(z(2e-4), frequency=1000)
    spectra += points(z(9e-3), frequency=20) + points(z(9e-3, 0.03), frequency=20, soc=0.8)
    fits = rank(spectra)
    assert [fit.model.frequency for fit in fits] == [200, 1000, 20]
    assert fits[-1].soc_effect > 1


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (points(arc, TEMPERATURES[:15]), "too few points"),
        (points(lambda t: (1 - 1j) * (1 + (t - 22) ** 2 / 500)), "not a monotonic"),
        (points(lambda t: 1 - 1j), "not a monotonic"),
    ],
)
def test_calibration_refuses(data, cause):
    with pytest.raises(FitError, match=cause):
        rank(data)
