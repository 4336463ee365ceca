import math
from dataclasses import replace

import numpy as np
import pytest

from estimators.calibrate import Points, rank
from estimators.field import lagged
from estimators.identify import FitError, identify
from estimators.record import Record
from mock_instruments.cells import DESIGNS
from mock_instruments.physics import Cell
from tests.estimators.rig import M50, model, sweep, switched

DESIGN = DESIGNS["nmc-18650"]
TEMPERATURES = np.repeat([5.0, 12, 19, 26, 33, 40], 5)


def guess(design=DESIGN):
    field = model(design).field
    wrong = {
        "specific_heat": 1400,
        "conductivity": 0.5,
        "convection": 10,
        "axial_conductivity": None,
    }
    return replace(
        model(design), field=replace(field, **wrong, top_convection=0, bottom_convection=0)
    )


def record(places=("core", "surface"), watts=2.0, start=25.0, design=DESIGN, points=False, lag=0):
    """A thermocouple that lags also reads 0.3 K too warm."""
    cell, time, rows, read = Cell(design, 0.55, start), np.arange(2400.0), [], []
    calibration = model(design).impedance
    for second, heat in enumerate(power := watts * (time > 60) * (time % 1200 < 800)):
        cell.conduct(25.0, design.h, heat)
        rows.append([getattr(cell.field, place) for place in places])
        due = points and second % 24 == 0
        read.append(calibration.read(-cell.impedance(215).imag, 0.55) if due else math.nan)
    noisy = np.random.default_rng(0).normal(lagged(np.array(rows), lag) + 0.3 * bool(lag), 0.02)
    readings = dict(zip(places, noisy.T, strict=True))
    return Record(time, power, 0 * time, 25 + 0 * time, readings, np.array(read))


def test_identify_finds_the_simulated_material():
    fit = identify(guess(), [record()])
    true = {"conductivity": 0.85, "specific_heat": 1020, "convection": 30}
    assert {name: getattr(fit.field, name) for name in true} == pytest.approx(true, rel=0.02)
    assert all(low < true[name] < high for name, (low, high) in fit.intervals.items())
    assert not fit.warnings


def test_impedance_stands_in_for_a_core_thermocouple():
    fit = identify(guess(), [record(["surface"], points=True, lag=12)])
    low, high = fit.intervals["conductivity"]
    assert fit.field.conductivity == pytest.approx(0.85, rel=0.12) and low < 0.85 < high < 1.3
    assert fit.thermocouples.lag == pytest.approx(12, abs=4)
    assert fit.thermocouples.ambient_offset == pytest.approx(0.3, abs=0.05)
    assert fit.conductivity_from == "impedance"


def test_a_narrow_prior_holds_against_weak_data():
    undrilled = [record(["surface"], points=True)]
    assert identify(guess(), undrilled, 0.01).field.conductivity == pytest.approx(0.5, rel=0.1)


def test_thermocouples_at_the_ends_give_the_model_ends():
    design = switched(mounting="cold-plate")
    fit = identify(guess(design), [record(["core", "surface", "top", "bottom"], design=design)])
    assert fit.field.conductivity == pytest.approx(design.conductivity, rel=0.15)
    assert fit.field.bottom_convection == pytest.approx(design.h_bottom, rel=0.25)
    assert max(fit.errors.values()) < 0.05
    assert "top convection" in fit.warnings[0]


def test_identify_says_what_the_data_cannot_separate():
    surface_only = identify(guess(), [record(["surface"])])
    assert "cannot separate conductivity" in surface_only.warnings[0]
    assert "conductivity" not in surface_only.intervals
    assert surface_only.covariance[0, 0] > 0.25
    assert (
        "cannot separate specific heat"
        in identify(guess(), [record(watts=0, start=40)]).warnings[0]
    )
    with pytest.raises(FitError, match="no heating"):
        identify(guess(), [record(watts=0)])


def test_a_fit_on_a_bound_or_one_that_explains_nothing_is_refused():
    good = record()
    with pytest.raises(FitError, match="ran into a bound: specific heat"):
        identify(guess(), [replace(good, heat=4 * good.heat)])
    unrelated = {place: 25 + 3 * np.sin(good.time / 40) for place in good.readings}
    with pytest.raises(FitError, match="explains next to nothing"):
        identify(guess(), [replace(good, readings=unrelated)])


def points(z, temperature=TEMPERATURES, frequency=215.0, soc=0.5, noise=1e-4):
    values = np.array([z(t) for t in temperature], complex)
    scatter = np.random.default_rng(1).normal(0, noise * abs(values).mean(), (2, len(values)))
    ones = np.ones(len(values))
    parts = (values.real + scatter[0], values.imag + scatter[1])
    return Points(frequency * ones, *parts, temperature, 0 * ones, soc * ones, math.nan * ones)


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
    found = rank(points(lambda t: size * shape(t)))[0].model
    assert (found.feature, found.valid_range) == (feature, (5, 40))
    assert found.noise == pytest.approx(1e-4 * size, rel=0.9)
    for between in (8, 22.5, 37):
        z = size * shape(between)
        value = found.select(215, z.real, z.imag)
        assert [found.read(value), found.temperature(value)] == pytest.approx(
            [between] * 2, abs=0.1
        )


def test_a_narrow_calibration_stays_monotonic_and_within_its_band_beyond_its_range():
    narrow = points(lambda t: 0.01 - 3e-3j * arc(t), np.repeat([8.0, 11, 14, 17], 3), noise=1e-3)
    found = rank(narrow)[0].model
    values = [found.expected(t) for t in np.arange(-120.0, 320)]
    assert (np.diff(values) < 0).all()
    for beyond in (-5, 25, 40):
        assert abs(found.read(3e-3 * arc(beyond)) - beyond) < found.doubt(beyond, 0.5)


def test_the_state_of_charge_term_holds_between_the_calibrated_ones():
    fit, single = rank(sweep(), 215)[0], rank(sweep(socs=[0.55]), 215)[0]
    value = -Cell(M50, 0.92, 20.0).impedance(215).imag
    assert abs(fit.model.read(value, 0.92) - 20) < min(0.4, 2 * fit.model.doubt(20, 0.92))
    assert 1.5 < abs(single.model.read(value, 0.92) - 20) < 2 * single.model.doubt(20, 0.92)
    assert fit.left_out > 3 * fit.residual and math.isnan(single.between_socs)


def test_a_clean_curve_at_a_frequency_that_the_leads_dominate_is_not_chosen():
    spectra = points(lambda t: 0.01 - 3e-3j * arc(t), frequency=200, noise=1e-3)
    spectra += points(lambda t: 0.01 + 5e-3j - 6e-4j * arc(t), frequency=3000, noise=1e-6)
    best, other = rank(spectra)
    assert (best.model.frequency, best.model.reference_frequency) == (200, 3000)
    assert other.residual < best.residual and other.moved_leads > 20


def test_frequencies_are_ranked_by_noise_and_state_of_charge():
    def z(size, shift=0.0):
        return lambda t: 0.01 - 1j * size * (arc(t) + shift)

    spectra = points(z(3e-3), frequency=200) + points(z(3e-3), frequency=400, noise=5e-3)
    spectra += points(z(9e-3), frequency=20) + points(z(9e-3, 0.06), frequency=20, soc=0.8)
    fits = rank(spectra)
    assert [fit.model.frequency for fit in fits] == [200, 400, 20]
    assert fits[-1].soc_effect > 1


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (points(arc, TEMPERATURES[:15]), "too few points"),
        (points(lambda t: (1 - 1j) * (1 + (t - 22) ** 2 / 500)), "not a monotonic"),
        (points(lambda t: (1 - 1j) * (1 + (t - 31) ** 2 / 500)), "not a monotonic"),
        (points(lambda t: 1 - 1j), "not a monotonic"),
    ],
)
def test_calibration_refuses(data, cause):
    with pytest.raises(FitError, match=cause):
        rank(data)
