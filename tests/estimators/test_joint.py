"""The default filter against the simulator's finite-volume cell, which shares no code with it."""

import math
import random
import tracemalloc
from collections import deque
from dataclasses import replace

import numpy as np
import pytest

from benchmarks.harness import rms
from estimators.estimate import Estimate
from estimators.stream import Options, StreamEstimator
from labrig.settings.cell import load_cell
from mock_instruments.cells import DESIGNS
from mock_instruments.physics import Cell

CELL = load_cell("a123-26650").model


def follow(h=lambda t: 43.8, hidden=lambda t: 0, spoil=lambda t, z: z, cell=CELL, **options):
    """Estimates by column, and the core's error, for 3000 s of 1.5 W at 8 °C."""
    stream, rng = StreamEstimator(cell, Options(**options)), random.Random(0)
    true, cores, found = Cell(DESIGNS["a123-26650"], 0.5, 8.0), [], []
    for time in range(3000):
        cores.append(true.core)
        if time % 24 == 0:
            z = spoil(time, true.impedance(215) + 1j * rng.gauss(0, 5e-6))
            found += stream.add_impedance(time, 215, z.real, z.imag)
        sign = 1 if time % 10 < 5 else -1
        found += stream.add_electrical(time, 10.0 * sign, 3.3 + 0.15 * sign)
        found += stream.add_temperature(time, 8.0, true.surface)
        true.conduct(8.0, h(time), 1.5 + hidden(time))
    estimate = Estimate(*np.array([e[:-1] for e in found + stream.finish()], float).T)
    return estimate, estimate.core - cores


@pytest.mark.parametrize(("temperature", "h"), [(25, 88), (-20, 10), (70, 400)])
def test_it_converges_from_a_bad_start(temperature, h):
    estimate, error = follow(initial_temperature=temperature, initial_h=h)
    assert rms(error[1200:]) < 0.2
    assert estimate.h[-1] == pytest.approx(43.8, rel=0.1)
    assert estimate.h.min() > 0


@pytest.mark.parametrize("wild", [-2e-3j, 1j, complex(math.nan, math.nan)])
def test_one_wild_point_changes_nothing(wild):
    estimate, error = follow(spoil=lambda time, z: z + wild if time == 1440 else z)
    assert np.abs(error - follow()[1]).max() < 0.05
    assert not estimate.disagreeing.any()


def test_a_failed_fan_is_followed_and_announced():
    estimate, error = follow(h=lambda time: 43.8 if time < 1200 else 21.9)
    assert np.abs(error[1800:]).max() < 0.5
    assert estimate.h[-1] == pytest.approx(21.9, rel=0.2)
    assert estimate.disagreeing[1200:].any() and not estimate.disagreeing[:1200].any()


@pytest.mark.parametrize("watts", [3, 10])
def test_hidden_heat_does_not_lock_the_filter_out(watts):
    estimate, error = follow(hidden=lambda time: watts * (1200 < time < 1200 + 2000 / watts))
    assert estimate.age[100:].max() < 100
    assert (error + 1.96 * estimate.core_std)[100:].min() > -5


def test_the_band_widens_while_points_are_missing():
    estimate, error = follow(spoil=lambda t, z: complex(0, math.nan) if 1000 < t < 2200 else z)
    assert estimate.core_std[2190] > 1.5 * estimate.core_std[1000]
    assert estimate.core_std[2900] < 1.1 * estimate.core_std[1000]
    assert (np.abs(error) < 1.96 * estimate.core_std)[100:].all()


def test_outside_the_calibration_it_is_flagged_and_less_sure():
    narrow = replace(CELL, impedance=replace(CELL.impedance, valid_range=(5.0, 12.0)))
    estimate, _ = follow(cell=narrow)
    assert estimate.in_range[100] and not estimate.in_range[-1]
    assert estimate.core_std[-1] > 2 * follow()[0].core_std[-1]


def test_the_surface_thermocouple_is_used_only_when_asked():
    blind = {"spoil": lambda time, z: z * math.nan, "initial_h": 88}
    assert abs(follow(**blind)[1][-1]) > 2
    assert abs(follow(**blind, use_surface=True)[1][-1]) < 0.3


def test_smoothing_mends_the_start():
    start = {"initial_temperature": 25, "initial_h": 150}
    assert rms(follow(smooth=True, **start)[1][:600]) < 0.6 * rms(follow(**start)[1][:600])


@pytest.mark.parametrize("method", ["joint", "dekf"])
def test_memory_does_not_grow(method):
    stream = StreamEstimator(CELL, Options(method))

    def feed(times):
        deque((stream.add_electrical(t, 1, 3.4) + stream.add_temperature(t, 8) for t in times), 0)
        return tracemalloc.get_traced_memory()[0]

    tracemalloc.start()
    try:
        before = feed(range(500))
        assert feed(range(500, 4000)) - before < 20_000
    finally:
        tracemalloc.stop()


def test_it_agrees_with_filterpy(shared):
    pytest.importorskip("filterpy")
    from benchmarks import estimator

    apart = estimator.difference(CELL, estimator.run_2_ticks(CELL))
    # Ours uses calm points two at a time, so between them it trails by part of a point's noise.
    assert np.abs(apart.mean(axis=0)).max() < 0.03 and rms(apart) < 0.04


@pytest.mark.parametrize("method", ["open-loop", "kf", "dkf", "ekf", "qa"])
def test_no_method_claims_to_be_exact(method):
    assert np.nanmin(follow(method=method)[0].core_std) >= 0.05
