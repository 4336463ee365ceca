"""All that the estimators know of a cell, and how well they know it."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass, replace

from estimators.field import FieldModel
from estimators.heat import HeatModel
from estimators.impedance import ImpedanceModel
from estimators.thermal import ThermalModel


@dataclass(frozen=True)
class Residuals:
    """What the thermal fit left unexplained, in kelvin. The defaults are for an unknown fit."""

    temperature: float = 0.3
    gradient: float = 0.3


@dataclass(frozen=True)
class Thermocouples:
    """How the readings differed from the cell when it was fitted."""

    lag: float | None = None
    """In seconds, of those on the cell's skin. None if no fit has found it."""
    offsets: Mapping[str, float] = dataclasses.field(default_factory=dict)
    """By place: the reading less the true temperature."""
    ambient_offset: float = 0.0
    """The air that the cell feels, less the ambient reading."""
    core_lag: float = 0.0
    """Seconds by which the axis trails the field there, since a bore makes no heat."""

    def lag_at(self, place: str) -> float:
        return self.core_lag if place == "core" else self.lag or 0.0


@dataclass(frozen=True)
class CellModel:
    heat: HeatModel
    field: FieldModel
    residuals: Residuals
    impedance: ImpedanceModel | None
    thermocouples: Thermocouples = dataclasses.field(default_factory=Thermocouples)
    covariance: Mapping[tuple[str, str], float] = dataclasses.field(default_factory=dict)
    """Of the logarithms of the field's parameters, by pairs of names, as far as it is known."""

    @property
    def thermal(self) -> ThermalModel:
        """The paper's two-state model, which takes the cell for a cylinder with no ends."""
        field = self.field
        return ThermalModel(
            field.depth, field.volume, field.density, field.specific_heat, field.conductivity
        )

    @property
    def h(self) -> float:
        """For that model: the side's convection, raised to carry what leaves by the ends."""
        field = self.field
        if not field.has_ends:
            return field.convection
        with_ends = field.steady(1.0)[0]
        without = replace(field, axial_conductivity=None).steady(1.0)[0]
        at_the_side = field.depth / (2 * field.convection * field.volume)
        # Ends that cool strongly leave the mean lower than any convection at the side could.
        return float(field.convection / max(1 - (without - with_ends) / at_the_side, 0.01))
