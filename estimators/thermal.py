"""The two-state radial heat model of a cylinder (Kim et al. 2013; Richardson and Howey 2015).

The states are the volume-mean temperature and the volume-mean radial gradient (K/m). Every
equation is written for the *excess* of the mean over ambient, which removes one input.
"""

import cmath
from dataclasses import dataclass
from typing import NamedTuple


class Transition(NamedTuple):
    """One second of the model: (excess, gradient) <- a (excess, gradient) + b heat."""

    a00: float
    a01: float
    a10: float
    a11: float
    b0: float
    b1: float


class Readout(NamedTuple):
    """Core and surface temperature above ambient, as multiples of (excess, gradient)."""

    core_excess: float
    core_gradient: float
    surface_excess: float
    surface_gradient: float


@dataclass(frozen=True)
class ThermalModel:
    radius: float
    volume: float
    density: float
    specific_heat: float
    conductivity: float

    @property
    def heat_capacity(self) -> float:
        return self.density * self.specific_heat * self.volume

    @property
    def diffusivity(self) -> float:
        return self.conductivity / (self.density * self.specific_heat)

    def time_constant(self, h: float) -> float:
        """Heat capacity times the steady resistance from the mean temperature to ambient."""
        resistance = self.radius / (2 * h) + self.radius**2 / (8 * self.conductivity)
        return self.density * self.specific_heat * resistance

    def system(self, h: complex) -> tuple[complex, complex, complex, complex]:
        """The continuous-time matrix A, row by row."""
        r, k = self.radius, self.conductivity
        rate = self.diffusivity / (24 * k + r * h)
        return (
            -48 * rate * h / r,
            -15 * rate * h,
            -320 * rate * h / r**2,
            -120 * rate * (4 * k + r * h) / r**2,
        )

    def transition(self, h: float) -> tuple[Transition, Transition]:
        """The exact one-second step and its derivative with respect to h.

        The derivative is a complex step, which is exact to rounding.
        """
        tiny = 1e-20
        a, b, c, d = self.system(complex(h, tiny))
        centre = (a + d) / 2
        spread = cmath.sqrt((a - d) ** 2 / 4 + b * c)
        slow, fast = cmath.exp(centre + spread), cmath.exp(centre - spread)
        even, odd = (slow + fast) / 2, (slow - fast) / (2 * spread)
        a00, a01, a10, a11 = even + odd * (a - centre), odd * b, odd * c, even + odd * (d - centre)
        scale = 1 / ((a * d - b * c) * self.heat_capacity)
        b0 = (d * (a00 - 1) - b * a10) * scale
        b1 = (a * a10 - c * (a00 - 1)) * scale
        terms = (a00, a01, a10, a11, b0, b1)
        return Transition(*[z.real for z in terms]), Transition(*[z.imag / tiny for z in terms])

    def readout(self, h: float) -> tuple[Readout, Readout]:
        """The output coefficients and their derivatives with respect to h."""
        r, k = self.radius, self.conductivity
        share = 24 * k / (24 * k + r * h)
        slope = -share * r / (24 * k + r * h)
        return (
            Readout(4 * share - 3, (1.25 * share - 1.875) * r, share, 0.3125 * r * share),
            Readout(4 * slope, 1.25 * r * slope, slope, 0.3125 * r * slope),
        )

    def spread(self, drop: float, gradient: float) -> tuple[float, float, float]:
        """Variance of T over the volume, and its derivatives with respect to both arguments.

        `drop` is the mean minus the surface temperature.
        """
        r = self.radius
        g = r * gradient
        return (
            2 * drop * drop + 15 / 32 * g * g + 15 / 8 * g * drop,
            4 * drop + 15 / 8 * g,
            r * (15 / 16 * g + 15 / 8 * drop),
        )


def radial_profile(core: float, mean: float, surface: float, fraction: float) -> float:
    """T at `fraction` of the radius: the even quartic with this core, mean and surface."""
    quartic = 3 * (core + surface) - 6 * mean
    return core + (surface - core - quartic) * fraction**2 + quartic * fraction**4
