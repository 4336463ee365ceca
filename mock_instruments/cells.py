"""The cells that can be simulated. Resistances are given at 25 °C, activations in kelvin."""

from dataclasses import dataclass, replace

Table = tuple[tuple[float, float], ...]


@dataclass(frozen=True)
class Spectrum:
    """Z = series + jωL + arc / (1 + (jωτ)^exponent), each resistance and τ an Arrhenius term."""

    series: tuple[float, float]
    arc: tuple[float, float]
    time_constant: tuple[float, float]
    exponent: float
    inductance: float
    noise: float


@dataclass(frozen=True)
class CellDesign:
    radius: float
    volume: float
    density: float
    specific_heat: float
    conductivity: float
    h: float
    capacity_Ah: float
    ocv: Table
    ohmic: tuple[float, float]
    exchange_current: tuple[float, float]
    relaxations: tuple[tuple[float, float], ...]
    """(resistance, time constant) pairs, which share `relaxation_activation`."""
    relaxation_activation: float
    spectrum: Spectrum
    resistance_scale: float = 1.0


_LFP: Table = (
    (-0.05, 0.5), (0.0, 2.0), (0.02, 2.8), (0.05, 3.1), (0.1, 3.2), (0.25, 3.26), (0.4, 3.286),
    (0.65, 3.296), (0.75, 3.325), (0.95, 3.345), (0.985, 3.4), (1.0, 3.6), (1.05, 5.0),
)  # fmt: skip
_NMC: Table = (
    (-0.05, 1.0), (0.0, 2.8), (0.05, 3.35), (0.1, 3.46), (0.3, 3.61), (0.5, 3.71), (0.7, 3.89),
    (0.9, 4.08), (1.0, 4.2), (1.1, 5.0),
)  # fmt: skip

# Fitted to Oxford run 1; above 25 °C its impedance is drawn towards the paper's calibration.
_A123 = CellDesign(
    radius=0.0129,
    volume=3.4219e-5,
    density=2107,
    specific_heat=1344,
    conductivity=0.455,
    h=43.8,
    capacity_Ah=2.3,
    ocv=_LFP,
    ohmic=(10.52e-3, 2713),
    exchange_current=(25.2, -5000),
    relaxations=((2.82e-3, 8.0), (14.6e-3, 60.0)),
    relaxation_activation=2778,
    spectrum=Spectrum((7.782e-3, 524), (6.084e-3, 5800), (1.372e-3, 8477), 0.5, 0.3073e-6, 3e-6),
)

# The other two are invented, with values typical of their size and chemistry.
DESIGNS = {
    "a123-26650": _A123,
    "nmc-18650": CellDesign(
        radius=0.009,
        volume=1.654e-5,
        density=2720,
        specific_heat=1020,
        conductivity=0.85,
        h=30.0,
        capacity_Ah=2.5,
        ocv=_NMC,
        ohmic=(24e-3, 1500),
        exchange_current=(8.0, -5500),
        relaxations=((5e-3, 5.0), (12e-3, 70.0)),
        relaxation_activation=2500,
        spectrum=Spectrum((19e-3, 700), (11e-3, 6200), (1.2e-3, 6200), 0.72, 0.35e-6, 8e-6),
    ),
    "lfp-32113": CellDesign(
        radius=0.016,
        volume=9.088e-5,
        density=2250,
        specific_heat=1120,
        conductivity=0.58,
        h=55.0,
        capacity_Ah=4.5,
        ocv=_LFP,
        ohmic=(5.5e-3, 2200),
        exchange_current=(45.0, -5000),
        relaxations=((1.6e-3, 8.0), (7e-3, 60.0)),
        relaxation_activation=2600,
        spectrum=Spectrum((3.2e-3, 600), (2.1e-3, 5600), (0.8e-3, 6000), 0.65, 0.3e-6, 1.5e-6),
    ),
}


def design_like(
    radius: float, volume: float, density: float, capacity_Ah: float, ocv: float | Table
) -> CellDesign:
    """The design nearest in radius, given a data sheet's size, capacity and voltage."""
    nearest = min(DESIGNS.values(), key=lambda design: abs(design.radius - radius))
    if not isinstance(ocv, tuple):
        table = _LFP if ocv < 3.5 else _NMC
        shift = ocv - (3.3 if ocv < 3.5 else 3.7)
        ocv = tuple((soc, volts + (shift if abs(shift) > 0.15 else 0.0)) for soc, volts in table)
    elif ocv[0][0] > 0.02 or ocv[-1][0] < 0.98:
        table = _LFP if ocv[0][1] + ocv[-1][1] < 6.9 else _NMC
        below = [p for p in table if p[0] < ocv[0][0] and p[1] < ocv[0][1]]
        ocv = (*below, *ocv, *[p for p in table if p[0] > ocv[-1][0] and p[1] > ocv[-1][1]])
    else:
        ocv = ((-0.05, 0.5), *ocv, (1.05, 5.0))
    return replace(
        nearest,
        radius=radius,
        volume=volume,
        density=density,
        capacity_Ah=capacity_Ah,
        ocv=ocv,
        resistance_scale=nearest.capacity_Ah / capacity_Ah,
    )
