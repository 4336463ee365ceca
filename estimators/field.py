"""The temperature field of a cylinder or a slab, as a short series of Legendre polynomials.

Heat is made evenly, conducted across the cell (along its radius, or through its thickness) and
along its length, and lost to one ambient temperature at each face. With the series' coefficients
in x, and e = (1, 0, 0, ...) the uniform field, Galerkin's method gives

    dx/dt = -A (x - ambient e) + e heat / heat capacity.

A is symmetric, and a sum of one term for each conductivity and each convection coefficient. The
polynomials are orthonormal over the volume, so x[0] is the mean temperature, and the squares of
the others add up to the variance of the field. Unlike the modes of A, they do not depend on the
cooling, which may therefore change while the model runs.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Literal, NamedTuple

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import ArrayLike, NDArray

from estimators.estimate import KELVIN

Array = NDArray[np.float64]
Shape = Literal["cylinder", "slab"]

FACES = ("convection", "back_convection", "top_convection", "bottom_convection")
PARAMETERS = ("conductivity", "axial_conductivity", "specific_heat", *FACES)
"""The fields of `FieldModel` that a fit may find."""
USUAL_AXIAL_CONDUCTIVITY = 26.5
"""W/m/K along the electrodes, whose foils carry the heat: the geometric middle of 20 to 35."""
_USUAL_END_CONVECTION = 50.0
"""W/m²K."""

_Direction = Literal["radius", "half", "whole", "uniform"]
"""Along a radius; from the middle of a symmetric wall; through a whole wall; or not resolved."""
_DEGREES = {"radius": (0, 1, 2, 3), "half": (0, 2, 4, 6), "whole": range(7), "uniform": (0,)}
"""Enough to stay within 1 % of the exact rise up to a Biot number of 10, corners included."""


class Place(NamedTuple):
    across: float
    """0 at the core and 1 at the side. The back face of a slab is at -1."""
    along: float
    """0 at the bottom and 1 at the top."""


PLACES = {
    "core": Place(0.0, 0.5),
    "surface": Place(1.0, 0.5),
    "top": Place(1.0, 1.0),
    "bottom": Place(1.0, 0.0),
}
"""Where thermocouples sit."""


class Modes(NamedTuple):
    """A = shapes @ diag(rates) @ shapes.T, with the slowest mode first."""

    rates: Array
    shapes: Array


@dataclass(frozen=True)
class FieldModel:
    shape: Shape
    depth: float
    """From the core to the side: the radius, or half the thickness."""
    length: float
    volume: float
    density: float
    specific_heat: float
    conductivity: float
    convection: float
    """At a cylinder's side, or at both large faces of a slab."""
    axial_conductivity: float | None = None
    """None for a model with no ends, whose field is the same all along its length."""
    top_convection: float = 0.0
    bottom_convection: float = 0.0
    back_convection: float | None = None
    """Of a slab whose far face is cooled otherwise than the one with the thermocouples."""

    @property
    def has_ends(self) -> bool:
        return self.axial_conductivity is not None

    @property
    def heat_capacity(self) -> float:
        return self.density * self.specific_heat * self.volume

    @property
    def size(self) -> int:
        """The number of coefficients."""
        return len(_DEGREES[self._across]) * len(_DEGREES[self._along])

    @property
    def time_constant(self) -> float:
        """Of the slowest mode, in seconds."""
        return float(1 / self.modes.rates[0])

    @cached_property
    def terms(self) -> dict[str, Array]:
        """The parts of A in 1/s, each under the name of the parameter that it grows with."""
        per_volume = self.density * self.specific_heat
        # The side's area over the volume, times the depth.
        side = {"radius": 2.0, "half": 1.0, "whole": 0.5}[self._across]
        scales = {"conductivity": self.depth**-2, "convection": side / self.depth}
        if self.back_convection is not None:
            scales["back_convection"] = side / self.depth
        if self.has_ends:
            scales["axial_conductivity"] = (self.length / 2) ** -2
            scales["top_convection"] = scales["bottom_convection"] = 1 / self.length
        patterns = _patterns(self._across, self._along)
        return {
            name: getattr(self, name) * scale / per_volume * patterns[name]
            for name, scale in scales.items()
        }

    @cached_property
    def modes(self) -> Modes:
        return Modes(*np.linalg.eigh(np.sum(list(self.terms.values()), axis=0)))

    def with_ends(self) -> "FieldModel":
        """A first guess. Terminals and leads cool an end better than air alone would."""
        h = _USUAL_END_CONVECTION
        return replace(
            self, axial_conductivity=USUAL_AXIAL_CONDUCTIVITY, top_convection=h, bottom_convection=h
        )

    def readout(self, places: Sequence[Place]) -> Array:
        """A row for each place: its temperature is the row times the coefficients."""
        across, along = np.transpose(places)
        products = (
            _values(self._across, across)[:, :, None]
            * _values(self._along, 2 * along - 1)[:, None, :]
        )
        return products.reshape(len(places), self.size)

    def uniform(self, temperature: float) -> Array:
        field = np.zeros(self.size)
        field[0] = temperature
        return field

    def steady(self, heat: float, ambient: float = 0.0) -> Array:
        """The field in which `heat` watts settle."""
        rates, shapes = self.modes
        rise = shapes @ (shapes[0] / rates) * heat / self.heat_capacity
        return np.asarray(rise + self.uniform(ambient))

    def simulate(
        self, heat: Array, ambient: Array, start: float | Array, entropic: Array | None = None
    ) -> Array:
        """The coefficients, a row a second. Row 0 is `start`: a uniform temperature, or a field.

        Each later row ends the second in which that row's inputs acted. `entropic` is I dU/dT.
        """
        rates, shapes = self.modes
        first = (self.uniform(start) if isinstance(start, int | float) else start) @ shapes
        decay = np.exp(-rates)
        by_ambient = (1 - decay) * shapes[0]
        by_heat = by_ambient / rates / self.heat_capacity

        def response(power: Array) -> Array:
            drive = np.outer(power, by_heat) + np.outer(ambient, by_ambient)
            drive[0] = first
            return _accumulate(decay, drive) @ shapes.T

        if entropic is None or not entropic.any():
            return response(heat)
        # The entropic heat grows by only 0.3 % for each kelvin, so one correction is enough.
        mean = response(heat + entropic * (ambient + KELVIN))[:, 0]
        return response(heat + entropic * (mean + KELVIN))

    @property
    def _across(self) -> _Direction:
        if self.shape == "cylinder":
            return "radius"
        return "half" if self.back_convection is None else "whole"

    @property
    def _along(self) -> _Direction:
        return "whole" if self.has_ends else "uniform"


def spread(fields: Array) -> Array:
    """The variance of temperature over the volume, for each row of coefficients."""
    return np.asarray(np.square(fields[..., 1:]).sum(axis=-1))


def lagged(temperatures: Array, lag: float) -> Array:
    """What a thermocouple with this time constant reads of temperatures a second apart."""
    if lag <= 0:
        return temperatures
    kept = kept_share(lag)
    drive = (1 - kept) * temperatures
    drive[0] = temperatures[0]
    return _accumulate(kept, drive)


def kept_share(lag: float) -> float:
    """Of a lagging reading, after one second. On a ramp it then trails by exactly `lag`."""
    return lag / (lag + 1)


def _accumulate(decay: float | Array, drive: Array) -> Array:
    """x[t] = decay x[t - 1] + drive[t], in place, in passes that each reach twice as far back."""
    reach = 1
    while reach < len(drive):
        drive[reach:] += decay * drive[:-reach]
        decay = np.where(decay > 1e-100, decay, 0.0) ** 2
        reach *= 2
    return drive


def _values(direction: _Direction, position: ArrayLike) -> Array:
    """A row of the polynomials' values for each position from -1 to 1."""
    position, degrees = np.asarray(position, float), np.array(_DEGREES[direction])
    argument = 2 * position**2 - 1 if direction == "radius" else position
    return np.asarray(
        legendre.legvander(argument, degrees[-1])[:, degrees] * (2 * degrees + 1) ** 0.5
    )


def _stiffness(direction: _Direction) -> Array:
    """The volume means of the products of the polynomials' slopes."""
    degrees = np.array(_DEGREES[direction])
    nodes, weights = legendre.leggauss(degrees[-1] + 1)
    series = np.diag(np.sqrt(2 * np.arange(degrees[-1] + 1) + 1))[:, degrees]
    slopes = legendre.legval(nodes, legendre.legder(series))
    if direction == "radius":
        # The nodes are values of u = 2 r² - 1, which is even over the volume; (du/dr)² = 8 (u + 1).
        weights = weights * 8 * (nodes + 1)
    return np.asarray(slopes * weights / 2 @ slopes.T)


@cache
def _patterns(across: _Direction, along: _Direction) -> dict[str, Array]:
    """The terms of A for a cell of unit size and unit properties."""
    same_across, same_along = (np.eye(len(_DEGREES[direction])) for direction in (across, along))
    side, back = (np.outer(row, row) for row in _values(across, [1, -1]))
    top, bottom = (np.outer(row, row) for row in _values(along, [1, -1]))
    patterns = {
        "conductivity": np.kron(_stiffness(across), same_along),
        "convection": np.kron(side, same_along),
        "back_convection": np.kron(back, same_along),
        "axial_conductivity": np.kron(same_across, _stiffness(along)),
        "top_convection": np.kron(same_across, top),
        "bottom_convection": np.kron(same_across, bottom),
    }
    return {name: np.asarray(pattern, float) for name, pattern in patterns.items()}
