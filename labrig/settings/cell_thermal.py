"""The `[thermal]` table of a cell file."""

from typing import Annotated, Self

import numpy as np
from pydantic import Field, model_validator

from drivers import Settings
from estimators.cell_model import Residuals, Thermocouples
from estimators.field import USUAL_AXIAL_CONDUCTIVITY, FieldModel
from estimators.heat import HeatRule
from labrig.settings.cell_geometry import Geometry

KEYS = {
    "conductivity": "conductivity_W_mK",
    "axial_conductivity": "axial_conductivity_W_mK",
    "specific_heat": "specific_heat_J_kgK",
    "convection": "convection_W_m2K",
    "back_convection": "back_convection_W_m2K",
    "top_convection": "top_convection_W_m2K",
    "bottom_convection": "bottom_convection_W_m2K",
}
"""The key of each parameter of the field model."""

TYPICAL = {
    "conductivity": 0.55,
    "axial_conductivity": USUAL_AXIAL_CONDUCTIVITY,
    "specific_heat": 1050.0,
    "convection": 20.0,
}
"""First guesses, from published values for wound cells in a chamber's moving air."""

_UNDRILLED_MARK = 2.0
"""The `gradient_residual_K` by which version 1 marked a conductivity that was only a guess."""

_Face = Annotated[float, Field(ge=0, le=100_000)]
_Offset = Annotated[float, Field(ge=-10, le=10)]


class Thermal(Settings):
    specific_heat_J_kgK: float | None = Field(default=None, ge=100, le=10_000)
    conductivity_W_mK: float | None = Field(default=None, ge=0.01, le=100)
    convection_W_m2K: float | None = Field(default=None, ge=0.1, le=10_000)
    conductivity_std_W_mK: float | None = Field(default=None, gt=0, le=100)
    axial_conductivity_W_mK: float | None = Field(default=None, ge=0.1, le=400)
    top_convection_W_m2K: _Face | None = None
    bottom_convection_W_m2K: _Face | None = None
    back_convection_W_m2K: _Face | None = None
    heat: HeatRule = "integrated"
    residual_K: float = Field(default=Residuals.temperature, ge=0, le=50)
    gradient_residual_K: float = Field(default=Residuals.gradient, ge=0, le=50)
    surface_lag_s: float | None = Field(default=None, ge=0, le=600)
    core_lag_s: float = Field(default=0.0, ge=0, le=600)
    surface_offset_K: _Offset = 0.0
    top_offset_K: _Offset = 0.0
    bottom_offset_K: _Offset = 0.0
    ambient_offset_K: _Offset = 0.0
    impedance_offset_K: _Offset = 0.0
    fitted: list[str] = Field(default_factory=list)
    covariance: list[list[Annotated[float, Field(ge=-1e6, le=1e6)]]] = Field(default_factory=list)
    """Of the natural logarithms of the keys in `fitted`."""

    @property
    def complete(self) -> bool:
        return None not in (self.specific_heat_J_kgK, self.conductivity_W_mK, self.convection_W_m2K)

    @property
    def given(self) -> dict[str, float]:
        """The parameters of the field model that the table holds."""
        values = {name: getattr(self, key) for name, key in KEYS.items()}
        return {name: value for name, value in values.items() if value is not None}

    def field(self, geometry: Geometry) -> FieldModel:
        """Any key about the ends gives the model ends. One left out is cooled like the side."""
        given = self.given
        values = TYPICAL | given
        ends = given.keys() & {"axial_conductivity", "top_convection", "bottom_convection"}
        end_convection = values["convection"] if ends else 0.0
        return FieldModel(
            shape=geometry.shape,
            depth=geometry.depth,
            length=geometry.length,
            volume=geometry.volume,
            density=geometry.density,
            specific_heat=values["specific_heat"],
            conductivity=values["conductivity"],
            convection=values["convection"],
            axial_conductivity=values["axial_conductivity"] if ends else None,
            top_convection=given.get("top_convection", end_convection),
            bottom_convection=given.get("bottom_convection", end_convection),
            back_convection=given.get("back_convection"),
        )

    @property
    def thermocouples(self) -> Thermocouples:
        offsets = {
            "surface": self.surface_offset_K,
            "top": self.top_offset_K,
            "bottom": self.bottom_offset_K,
        }
        return Thermocouples(self.surface_lag_s, offsets, self.ambient_offset_K, self.core_lag_s)

    @property
    def log_covariance(self) -> dict[tuple[str, str], float]:
        name_of = {key: name for name, key in KEYS.items()}
        covariance = {
            (name_of[first], name_of[second]): value
            for first, row in zip(self.fitted, self.covariance, strict=True)
            for second, value in zip(self.fitted, row, strict=True)
        }
        for name, std in self._unstated_stds.items():
            covariance.setdefault((name, name), std**2)
        return covariance

    @property
    def residuals(self) -> Residuals:
        gradient = Residuals.gradient if self._undrilled else self.gradient_residual_K
        return Residuals(self.residual_K, gradient)

    @property
    def _undrilled(self) -> bool:
        return not self.fitted and self.gradient_residual_K == _UNDRILLED_MARK

    @property
    def _unstated_stds(self) -> dict[str, float]:
        """Of the logarithms, where the table holds no covariance."""
        was_fitted = "residual_K" in self.model_fields_set
        conductivity = 0.5 if self._undrilled else 0.03 if was_fitted else 0.2
        if self.conductivity_W_mK and self.conductivity_std_W_mK:
            conductivity = self.conductivity_std_W_mK / self.conductivity_W_mK
        return {
            "conductivity": conductivity,
            "axial_conductivity": 0.2,
            "specific_heat": 0.03 if was_fitted else 0.1,
        }

    @model_validator(mode="after")
    def _covariance_is_one(self) -> Self:
        size = len(self.fitted)
        if len(set(self.fitted) & set(KEYS.values())) != size:
            raise ValueError(f"fitted lists each key once, out of {', '.join(KEYS.values())}")
        if [len(row) for row in self.covariance] != [size] * size:
            raise ValueError("covariance has a row and a column for each key in fitted")
        matrix = np.reshape(self.covariance, (size, size))
        # A file holds rounded numbers, which may take a small eigenvalue just under zero.
        rounding = 0.01 * np.trace(matrix)
        if not np.allclose(matrix, matrix.T, 0.01) or any(np.linalg.eigvalsh(matrix) < -rounding):
            raise ValueError("covariance must be symmetric, with no negative variance")
        return self
