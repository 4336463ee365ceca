"""The simulator's finite-volume cell, which shares no code with the estimator, fed to it."""

import random
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from estimators.calibrate import Points, rank
from estimators.cell_model import CellModel, Residuals
from estimators.estimate import BAND, Estimate
from estimators.field import FieldModel
from estimators.heat import HeatModel
from estimators.stream import Options, StreamEstimator
from labrig.analysis.accuracy import numbers
from labrig.analysis.feed import Feed
from mock_instruments.cells import DESIGNS, as_switched
from mock_instruments.faults import Switches
from mock_instruments.physics import Cell

M50 = DESIGNS["lg-m50"]
FREQUENCIES = (215.0, 5000.0)


def switched(design=M50, **switches):
    return as_switched(design, Switches(**switches), 0)


def sweep(design=M50, socs=(0.1, 0.3, 0.55, 0.8, 1.0), frequencies=FREQUENCIES):
    """Points at equilibrium, from 5 to 50 °C."""
    rng, rows = random.Random(1), []
    for soc in socs:
        for temperature in (5.0, 15.0, 25.0, 38.0, 50.0):
            for frequency in frequencies * 2:
                z = Cell(design, soc, temperature).impedance(frequency)
                real, imag = (rng.gauss(part, design.spectrum.noise) for part in (z.real, z.imag))
                rows.append((frequency, real, imag, temperature, 0.0, soc, np.nan))
    return Points(*np.transpose(rows))


@cache
def model(design=M50):
    """What good fits would give."""
    field = FieldModel(
        "slab" if design.slab else "cylinder",
        *(design.radius, design.length, design.volume, design.density),
        *(design.specific_heat, design.conductivity, design.h),
    )
    if design.has_ends:
        ends = {"top_convection": design.h_top, "bottom_convection": design.h_bottom}
        field = replace(field, axial_conductivity=design.axial_conductivity, **ends)
    chemistry = design.chemistry
    heat = HeatModel(
        3600 * design.capacity_Ah,
        chemistry.ocv,
        chemistry.entropic,
        hysteresis=chemistry.hysteresis,
        ocv_std=0.008,
        entropic_std=3e-5,
    )
    calibration = rank(sweep(design), 215)[0].model
    doubts = {("conductivity", "conductivity"): 0.05**2}
    return CellModel(heat, field, Residuals(0.08, 0.2), calibration, covariance=doubts)


@dataclass
class Followed:
    estimate: Estimate
    """A column in each field."""
    core: np.ndarray
    hottest: np.ndarray
    surface: np.ndarray
    warnings: list[str]
    sections: list

    @property
    def error(self):
        return self.estimate.core - self.core

    @property
    def inside(self):
        return abs(self.error) <= BAND * self.estimate.core_std


def follow(
    current=lambda time: -7.2,
    *,
    seconds=1800,
    design=M50,
    cell=None,
    true_soc=0.9,
    air=25.0,
    hidden=lambda time: 0.0,
    fan=lambda time: 1.0,
    logged=lambda time: True,
    points=lambda time: time % 24 == 0,
    noise=1.0,
    surface=None,
    equilibrium=None,
    **options,
):
    """`surface` makes a thermocouple's reading of the time and the truth. `fan` multiplies h, and
    `logged` says when current and voltage are recorded.

    The current rests for the first 24 s, and for 4 s before each point, as a run's does.
    """
    options = Options(**{"soc": true_soc, **options})
    feed = Feed(StreamEstimator(cell or model(design), options))
    true, rng = Cell(design, true_soc, air), random.Random(0)
    found, truth, warnings, amperes = [], [], [], 0.0

    def point(time, frequency):
        z = true.impedance(frequency)
        parts = [rng.gauss(part, noise * design.spectrum.noise) for part in (z.real, z.imag)]
        return feed.impedance((time, frequency, *parts))

    for time in range(seconds):
        truth.append((true.core, true.field.hottest, true.surface))
        if points(time):
            found += point(time, 215)
        if time == equilibrium:
            for frequency in FREQUENCIES * 3:
                found += point(time, frequency)
            zeroing = feed.equilibrium(time, air)
            feed.take("zero", zeroing.row)
            warnings.append(zeroing.warning)
        if logged(time):
            found += feed.electrical((time, amperes, true.voltage(amperes)))
        reading = surface(time, true.surface) if surface else np.nan
        found += feed.temperature((time, np.nan, reading, air))
        resting = time < 24 or any(points(time + ahead) for ahead in range(1, 5))
        true.carry(amperes := 0.0 if resting else current(time), 1.0)
        true.conduct(air, design.h * fan(time), hidden(time))
    found += feed.finish()
    columns = Estimate(*np.array(list(map(numbers, found)), float).T)
    sections = [estimate.section for estimate in found if estimate.section]
    return Followed(columns, *np.transpose(truth), warnings, sections)
