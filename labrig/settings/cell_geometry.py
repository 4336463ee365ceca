"""The `[geometry]` table of a cell file."""

import math
from typing import Self

from pydantic import Field, model_validator

from drivers import Settings
from estimators.field import Shape
from protocols.steps import Positive

_FLOATS = 1000.0
"""kg/m³. No cell is lighter than water, and a diameter taken for the radius makes any so."""
_LIGHT = 1300.0
"""kg/m³. Lithium-ion and sodium-ion cells have 1,700 to 3,200."""


class Geometry(Settings):
    shape: Shape = "cylinder"
    radius_m: float | None = Field(default=None, ge=0.001, le=0.1)
    thickness_m: float | None = Field(default=None, ge=0.0005, le=0.2)
    width_m: float | None = Field(default=None, ge=0.002, le=2)
    length_m: float | None = Field(default=None, ge=0.002, le=2)
    volume_m3: float | None = Field(default=None, ge=1e-8, le=0.01)
    density_kg_m3: float | None = Field(default=None, ge=300, le=10_000)
    mass_kg: Positive | None = None

    @property
    def depth(self) -> float:
        """From the core to the side."""
        return self.radius_m or (self.thickness_m or 0.0) / 2

    @property
    def length(self) -> float:
        return self.length_m or self.volume / self._end_area

    @property
    def volume(self) -> float:
        return self.volume_m3 or self._end_area * (self.length_m or 0.0)

    @property
    def density(self) -> float:
        return self.density_kg_m3 or (self.mass_kg or 0.0) / self.volume

    @property
    def diameter_for_radius(self) -> bool:
        """Whether the density leaves no other explanation."""
        return bool(self.radius_m and self.length_m and self.mass_kg and self.density < _FLOATS)

    @property
    def too_light(self) -> str:
        """What is wrong with the density; empty if nothing is."""
        if self.density >= _LIGHT:
            return ""
        found = f"the density is {self.density:.0f} kg/m³, where cells have 1,700 to 3,200"
        if self.diameter_for_radius:
            return f"{found}: radius_m = {self.depth:g} looks like the diameter, so halve it"
        return f"{found}: check the size and the mass"

    @property
    def _end_area(self) -> float:
        if self.shape == "cylinder":
            return math.pi * self.depth**2
        return 2 * self.depth * (self.width_m or 0.0)

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if self.shape == "slab":
            self._check_slab()
        elif self.thickness_m or self.width_m:
            raise ValueError('thickness_m and width_m are for shape = "slab"')
        elif self.radius_m is None:
            raise ValueError("the key radius_m is missing")
        if (self.volume_m3 is None) == (self.length_m is None):
            raise ValueError("give either volume_m3 or length_m")
        if (self.density_kg_m3 is None) == (self.mass_kg is None):
            raise ValueError("give either density_kg_m3 or mass_kg")
        if not 300 <= self.density <= 10_000:
            raise ValueError(f"mass and size give {self.density:.3g} kg/m³: check their units")
        return self

    def _check_slab(self) -> None:
        if self.radius_m or not (self.thickness_m and self.width_m):
            raise ValueError("a slab has thickness_m and width_m, and no radius_m")
        if self.thickness_m > self.width_m:
            raise ValueError("thickness_m is across the electrodes, so it is less than width_m")
