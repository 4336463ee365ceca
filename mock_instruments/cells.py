"""The cells that can be simulated. Resistances are given at 25 °C, activations in kelvin."""

import math
from dataclasses import dataclass, replace

from mock_instruments.chemistry import LFP, NMC, NMC_SILICON, Chemistry, Table, read_table
from mock_instruments.conduction import Body
from mock_instruments.faults import Switches


@dataclass(frozen=True)
class Spectrum:
    """Z = series + jωL + arc / (1 + (jωτ)^exponent), each resistance and τ an Arrhenius term."""

    series: tuple[float, float]
    arc: tuple[float, float]
    time_constant: tuple[float, float]
    exponent: float
    inductance: float
    noise: float
    leads: float = 0.0
    """Ohms that owe nothing to the cell's temperature."""


@dataclass(frozen=True)
class CellDesign:
    radius: float
    """Half the thickness, for a slab."""
    length: float
    volume: float
    density: float
    specific_heat: float
    conductivity: float
    h: float
    capacity_Ah: float
    chemistry: Chemistry
    ohmic: tuple[float, float]
    exchange_current: tuple[float, float]
    relaxations: tuple[tuple[float, float], ...]
    """(resistance, time constant) pairs, which share `relaxation_activation`."""
    relaxation_activation: float
    spectrum: Spectrum
    resistance_scale: float = 1.0
    slab: bool = False
    axial_conductivity: float = 22.0
    h_bottom: float = 0.0
    h_top: float = 0.0

    @property
    def has_ends(self) -> bool:
        return bool(self.h_bottom or self.h_top)

    @property
    def body(self) -> Body:
        return Body(
            slab=self.slab,
            depth=self.radius,
            length=self.length,
            heat_capacity=self.density * self.specific_heat,
            volume=self.volume,
            conductivity=self.conductivity,
            axial_conductivity=self.axial_conductivity,
        )


# Fitted to Oxford run 1; above 25 °C its impedance is drawn towards the paper's calibration.
_A123 = CellDesign(
    radius=0.0129,
    length=0.0655,
    volume=3.4219e-5,
    density=2107,
    specific_heat=1344,
    conductivity=0.455,
    h=43.8,
    capacity_Ah=2.3,
    chemistry=LFP,
    ohmic=(10.52e-3, 2713),
    exchange_current=(25.2, -5000),
    relaxations=((2.82e-3, 8.0), (14.6e-3, 60.0)),
    relaxation_activation=2778,
    spectrum=Spectrum((7.782e-3, 524), (6.084e-3, 5800), (1.372e-3, 8477), 0.5, 0.3073e-6, 3e-6),
)

# The others are invented, with values typical of their size and chemistry.
DESIGNS = {
    "a123-26650": _A123,
    "nmc-18650": CellDesign(
        radius=0.009,
        length=0.065,
        volume=1.654e-5,
        density=2720,
        specific_heat=1020,
        conductivity=0.85,
        h=30.0,
        capacity_Ah=2.5,
        chemistry=NMC,
        ohmic=(24e-3, 1500),
        exchange_current=(8.0, -5500),
        relaxations=((5e-3, 5.0), (12e-3, 70.0)),
        relaxation_activation=2500,
        spectrum=Spectrum((19e-3, 700), (11e-3, 6200), (1.2e-3, 6200), 0.72, 0.35e-6, 8e-6),
    ),
    "lfp-32113": CellDesign(
        radius=0.016,
        length=0.113,
        volume=9.088e-5,
        density=2250,
        specific_heat=1120,
        conductivity=0.58,
        h=55.0,
        capacity_Ah=4.5,
        chemistry=LFP,
        ohmic=(5.5e-3, 2200),
        exchange_current=(45.0, -5000),
        relaxations=((1.6e-3, 8.0), (7e-3, 60.0)),
        relaxation_activation=2600,
        spectrum=Spectrum((3.2e-3, 600), (2.1e-3, 5600), (0.8e-3, 6000), 0.65, 0.3e-6, 1.5e-6),
    ),
    "lg-m50": CellDesign(
        radius=0.0105,
        length=0.070,
        volume=2.4245e-5,
        density=2846,
        specific_heat=960,
        conductivity=0.72,
        h=33.0,
        capacity_Ah=4.93,
        chemistry=NMC_SILICON,
        ohmic=(21e-3, 1300),
        exchange_current=(10.0, -5500),
        relaxations=((3e-3, 6.0), (8e-3, 60.0), (4e-3, 450.0)),
        relaxation_activation=2400,
        spectrum=Spectrum((18e-3, 500), (6.5e-3, 5900), (0.9e-3, 6400), 0.68, 0.3e-6, 8e-6),
    ),
    "nmc-pouch": CellDesign(
        slab=True,
        radius=0.005,
        length=0.150,
        volume=1.5e-4,
        density=2200,
        specific_heat=1080,
        conductivity=0.65,
        axial_conductivity=26.0,
        h=24.0,
        h_bottom=20.0,
        h_top=220.0,
        capacity_Ah=20.0,
        chemistry=NMC,
        ohmic=(1.7e-3, 1600),
        exchange_current=(90.0, -5500),
        relaxations=((0.4e-3, 6.0), (0.9e-3, 70.0), (0.3e-3, 400.0)),
        relaxation_activation=2500,
        spectrum=Spectrum((1.3e-3, 700), (0.9e-3, 6000), (1e-3, 6200), 0.7, 0.04e-6, 1e-6),
    ),
}


_SAME_SIZE = 0.08
"""Data sheets round, and differ in whether they count the wrapper and the cap."""
_SAME_CURVE = 0.03
"""Volts RMS within which a cell file's table describes a chemistry that is known here."""


@dataclass(frozen=True)
class DataSheet:
    slab: bool
    depth: float
    length: float
    volume: float
    density: float
    capacity_Ah: float
    ocv: float | Table


def design_like(sheet: DataSheet) -> CellDesign:
    """The design nearest in shape, at the data sheet's size, capacity and voltage.

    Measuring a cell's capacity and curve must not turn it into another cell, so values near a
    design's own leave the design as it is.
    """
    nearest = min(
        (design for design in DESIGNS.values() if design.slab == sheet.slab),
        key=lambda design: abs(design.radius - sheet.depth),
    )
    same_capacity = math.isclose(sheet.capacity_Ah, nearest.capacity_Ah, rel_tol=_SAME_SIZE)
    same_size = math.isclose(sheet.volume, nearest.volume, rel_tol=_SAME_SIZE)
    return replace(
        nearest,
        radius=sheet.depth,
        length=sheet.length,
        volume=sheet.volume,
        density=sheet.density,
        capacity_Ah=nearest.capacity_Ah if same_size and same_capacity else sheet.capacity_Ah,
        chemistry=_chemistry_like(sheet.ocv, nearest.chemistry),
        resistance_scale=1.0 if same_size else nearest.volume / sheet.volume,
    )


def _chemistry_like(ocv: float | Table, usual: Chemistry) -> Chemistry:
    middle = read_table(ocv, 0.5) if isinstance(ocv, tuple) else ocv
    like = LFP if middle < 3.5 else NMC if usual is LFP else usual
    if not isinstance(ocv, tuple):
        shift = ocv - (3.3 if like is LFP else 3.7)
        shifted = tuple((soc, volts + shift) for soc, volts in like.ocv)
        return replace(like, ocv=shifted) if abs(shift) > 0.15 else like
    socs = [step / 20 for step in range(3, 19)]
    gaps = [read_table(ocv, soc) - read_table(like.ocv, soc) for soc in socs]
    if math.hypot(*gaps) / math.sqrt(len(gaps)) < _SAME_CURVE:
        return like
    below = [p for p in like.ocv if p[0] < ocv[0][0] and p[1] < ocv[0][1]]
    above = [p for p in like.ocv if p[0] > ocv[-1][0] and p[1] > ocv[-1][1]]
    return replace(like, ocv=(*below, *ocv, *above))


def as_switched(design: CellDesign, switches: Switches, sibling: int) -> CellDesign:
    """With its mounting, age and leads. No two cells of a rig are quite alike."""
    age = switches.ageing * (1 + 0.01 * math.sin(2.4 * sibling))
    spectrum = design.spectrum
    spectrum = replace(
        spectrum,
        arc=(spectrum.arc[0] * age, spectrum.arc[1]),
        time_constant=(spectrum.time_constant[0] * age, spectrum.time_constant[1]),
    )
    if switches.leads == "moved":
        spectrum = replace(
            spectrum, leads=0.03 * spectrum.series[0], inductance=1.35 * spectrum.inductance
        )
    exchange, activation = design.exchange_current
    design = replace(design, spectrum=spectrum, exchange_current=(exchange / age, activation))
    if switches.mounting == "cold-plate":
        return replace(design, h=0.4 * design.h, h_bottom=500.0, h_top=15.0)
    return design
