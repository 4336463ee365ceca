"""Heat conduction through a cylinder or a slab, in finite volumes, a second at a time."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

LAYERS = 24
"""From the core to the side."""
SLICES = 21
"""From the bottom to the top, where the ends are cooled. Odd, so that one is in the middle."""


@dataclass(frozen=True)
class Body:
    """A slab has the same cooling on both of its large faces, and none at its edges."""

    slab: bool
    depth: float
    """The radius, or half the thickness."""
    length: float
    heat_capacity: float
    """J/m³/K"""
    volume: float
    conductivity: float
    axial_conductivity: float


class Cooling(NamedTuple):
    """W/m²/K on each face."""

    side: float
    bottom: float = 0.0
    top: float = 0.0


class _Line(NamedTuple):
    """A row of volumes, as modes that decay by themselves."""

    rates: np.ndarray
    to_modes: np.ndarray
    from_modes: np.ndarray

    @property
    def decay(self) -> np.ndarray:
        return np.asarray(self.from_modes * np.exp(-self.rates) @ self.to_modes)


def _line(capacity: np.ndarray, between: np.ndarray, first: float, last: float) -> _Line:
    """From heat capacities, the conductances between neighbours, and those of the ends to air."""
    leaving = np.append(between, last) + np.append(first, between)
    conductance = np.diag(leaving) - np.diag(between, 1) - np.diag(between, -1)
    root = np.sqrt(capacity)
    rates, modes = np.linalg.eigh(conductance / np.outer(root, root))
    return _Line(rates, modes.T * root, modes / root[:, None])


def _at_face(h: float, width: float, conductivity: float) -> float:
    """The share of the outermost volume's excess over the air that is left at its face."""
    return 1 / (1 + h * width / (2 * conductivity))


class Field:
    """`volumes[layer, slice]` in °C. Layer 0 is the core, and slice 0 the bottom."""

    def __init__(self, body: Body, temperature: float, ends: bool) -> None:
        self._body, self._slices = body, SLICES if ends else 1
        self.volumes = np.full((LAYERS, self._slices), temperature, dtype=float)
        self._edges = np.linspace(0, 1, LAYERS + 1)
        self._layer_shares = np.diff(self._edges ** (1 if body.slab else 2))
        self.shares = np.outer(self._layer_shares, np.full(self._slices, 1 / self._slices))
        self._air = temperature
        self._cooling = Cooling(1.0)
        self._discretise()

    def advance(self, air: float, cooling: Cooling, watts: float) -> None:
        """One second, exactly, with the heat spread evenly."""
        if cooling != self._cooling:
            self._cooling = cooling
            self._discretise()
        excess = self._across @ (self.volumes - air) @ self._along
        self.volumes, self._air = air + excess + self._per_watt * watts, air

    @property
    def mean(self) -> float:
        return float(np.vdot(self.volumes, self.shares))

    @property
    def core(self) -> float:
        return float(self.volumes[0, self._slices // 2])

    @property
    def hottest(self) -> float:
        return float(self.volumes.max())

    @property
    def surface(self) -> float:
        return self._on_side(self._slices // 2, 1.0)

    @property
    def bottom(self) -> float:
        return self._on_side(0, self._at_bottom)

    @property
    def top(self) -> float:
        return self._on_side(-1, self._at_top)

    def _on_side(self, index: int, share: float) -> float:
        return self._air + (float(self.volumes[-1, index]) - self._air) * self._at_side * share

    def _discretise(self) -> None:
        """Conductances and capacities are per unit of the cell's volume."""
        body, cooling, count = self._body, self._cooling, self._slices
        width, height = body.depth / LAYERS, body.length / count
        areas = (np.ones(LAYERS + 1) if body.slab else 2 * self._edges) / body.depth
        self._at_side = _at_face(cooling.side, width, body.conductivity)
        self._at_bottom = _at_face(cooling.bottom, height, body.axial_conductivity)
        self._at_top = _at_face(cooling.top, height, body.axial_conductivity)
        across = _line(
            capacity=body.heat_capacity * self._layer_shares,
            between=body.conductivity * areas[1:-1] / width,
            first=0.0,
            last=cooling.side * self._at_side * areas[-1],
        )
        along = _line(
            capacity=np.full(count, body.heat_capacity * height),
            between=np.full(count - 1, body.axial_conductivity / height),
            first=cooling.bottom * self._at_bottom,
            last=cooling.top * self._at_top,
        )
        self._across, self._along = across.decay, along.decay.T
        rates = np.add.outer(across.rates, along.rates)
        even = np.outer(across.to_modes.sum(axis=1), along.to_modes.sum(axis=1))
        gained = even * -np.expm1(-rates) / rates / (body.heat_capacity * body.volume)
        self._per_watt = across.from_modes @ gained @ along.from_modes.T
