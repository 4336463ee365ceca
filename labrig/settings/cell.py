"""The cell file: data sheet, limits and fitted models."""

import math
import shutil
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import Field, PlainValidator, model_validator

from drivers import Settings
from estimators.heat import Curve, HeatModel, HeatRule
from estimators.impedance import ImpedanceModel
from estimators.joint import Residuals
from estimators.stream import CellModel
from estimators.thermal import ThermalModel
from labrig.errors import InputError
from labrig.files import replacing
from labrig.settings import toml_file
from labrig.settings.cell_impedance import Impedance
from labrig.settings.cell_limits import Limits
from protocols.bench import CellRatings
from protocols.steps import Positive

BUILT_IN = Path(__file__).parent / "cells"
PAPER_FREQUENCY = 215.0


def _curve(value: Any) -> Curve:
    def number(item: Any) -> bool:
        return type(item) in (int, float) and abs(item) < 100

    if number(value):
        return float(value)
    rows: list[Any] = value if isinstance(value, list) and len(value) > 1 else [None]
    if not all(isinstance(row, list) and len(row) == 2 and all(map(number, row)) for row in rows):
        raise ValueError("give a number, or two or more [state of charge, value] pairs")
    table = tuple(sorted((float(row[0]), float(row[1])) for row in rows))
    if table[0][0] < 0 or table[-1][0] > 1 or any(a[0] == b[0] for a, b in pairwise(table)):
        raise ValueError("states of charge are distinct fractions from 0 to 1")
    return table


class Geometry(Settings):
    radius_m: float = Field(ge=0.001, le=0.1)
    volume_m3: float | None = Field(default=None, ge=1e-8, le=0.01)
    length_m: float | None = Field(default=None, ge=0.002, le=1)
    density_kg_m3: float | None = Field(default=None, ge=300, le=10_000)
    mass_kg: Positive | None = None

    @property
    def volume(self) -> float:
        return self.volume_m3 or math.pi * self.radius_m**2 * (self.length_m or 0.0)

    @property
    def density(self) -> float:
        return self.density_kg_m3 or (self.mass_kg or 0.0) / self.volume

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if (self.volume_m3 is None) == (self.length_m is None):
            raise ValueError("give either volume_m3 or length_m")
        if (self.density_kg_m3 is None) == (self.mass_kg is None):
            raise ValueError("give either density_kg_m3 or mass_kg")
        if not 300 <= self.density <= 10_000:
            raise ValueError(f"mass and size give {self.density:.3g} kg/m³: check their units")
        return self


class Electrical(Settings):
    capacity_Ah: float = Field(ge=0.001, le=500)
    ocv_V: Annotated[Curve, PlainValidator(_curve)]
    charge_voltage_V: Positive | None = None
    entropic_V_K: Annotated[Curve, PlainValidator(_curve)] = 0.0

    @model_validator(mode="after")
    def _entropic_in_volts(self) -> Self:
        if max(map(abs, _values(self.entropic_V_K))) > 0.005:
            raise ValueError("entropic_V_K is in volts per kelvin, so below 0.005")
        return self


class Thermal(Settings):
    specific_heat_J_kgK: float = Field(ge=100, le=10_000)
    conductivity_W_mK: float = Field(ge=0.01, le=100)
    convection_W_m2K: float = Field(ge=0.1, le=10_000)
    heat: HeatRule = "integrated"
    residual_K: float = Field(default=Residuals.temperature, ge=0, le=50)
    gradient_residual_K: float = Field(default=Residuals.gradient, ge=0, le=50)


class CellSettings(Settings):
    format_version: Literal[1, 2] = 1
    name: str = ""
    geometry: Geometry
    electrical: Electrical
    limits: Limits
    thermal: Thermal | None = None
    impedance: Impedance | None = None

    @model_validator(mode="after")
    def _within_limits(self) -> Self:
        low, high = self.limits.voltage_min_V, self.limits.voltage_max_V
        if not low <= (self.electrical.charge_voltage_V or low) <= high:
            raise ValueError(f"charge_voltage_V is outside the limits of {low:g} to {high:g} V")
        if not all(low - 1 <= volts <= high + 0.5 for volts in _values(self.electrical.ocv_V)):
            raise ValueError(f"ocv_V is outside the limits of {low:g} to {high:g} V")
        return self


def _values(curve: Curve) -> list[float]:
    return [value for _, value in curve] if isinstance(curve, tuple) else [curve]


@dataclass(frozen=True)
class Cell:
    """A cell file's text and settings, and the forms of them that the other packages take."""

    text: str
    settings: CellSettings

    @property
    def ratings(self) -> CellRatings:
        electrical = self.settings.electrical
        return self.settings.limits.ratings(
            capacity_Ah=electrical.capacity_Ah,
            charge_voltage=electrical.charge_voltage_V,
            frequency=self.calibration.frequency if self.calibration else PAPER_FREQUENCY,
        )

    @property
    def calibration(self) -> ImpedanceModel | None:
        return self.settings.impedance.model if self.settings.impedance else None

    @property
    def model(self) -> CellModel:
        """With typical thermal values, as a first guess, where the file has none."""
        geometry, electrical = self.settings.geometry, self.settings.electrical
        thermal = self.settings.thermal or Thermal(
            specific_heat_J_kgK=1050, conductivity_W_mK=0.55, convection_W_m2K=20
        )
        material = (geometry.density, thermal.specific_heat_J_kgK, thermal.conductivity_W_mK)
        coulombs = 3600 * electrical.capacity_Ah
        return CellModel(
            HeatModel(coulombs, electrical.ocv_V, electrical.entropic_V_K, thermal.heat),
            ThermalModel(geometry.radius_m, geometry.volume, *material),
            thermal.convection_W_m2K,
            Residuals(thermal.residual_K, thermal.gradient_residual_K),
            self.calibration,
        )


def parse_cell(text: str, source: str) -> Cell:
    return Cell(text, toml_file.validate(CellSettings, toml_file.parse(text, source), text, source))


def load_cell(name: str | Path) -> Cell:
    """From a file, or else by a built-in name."""
    path, known = Path(name), {file.stem: file for file in sorted(BUILT_IN.glob("*.toml"))}
    if not path.is_file() and str(name).lower() in known:
        path = known[str(name).lower()]
    if not path.exists():
        raise InputError(f"there is no cell file {name}", f"Built in are: {', '.join(known)}.")
    return parse_cell(toml_file.read_text(path), str(name))


def save_cell(cell: Cell, table: str, values: Mapping[str, Any], out: Path) -> None:
    """Write a copy with one table updated and every comment kept. An older `out` becomes .bak."""
    import tomlkit

    document: Any = tomlkit.parse(cell.text)
    if table not in document:
        document.add(table, tomlkit.table())
    for key, value in values.items():
        document[table][key] = value
    text = tomlkit.dumps(document)
    parse_cell(text, "the fitted cell file")
    if out.exists() and out.stat().st_size:
        try:
            load_cell(out)
        except InputError:
            raise InputError(f"{out} exists and is no cell file", "Choose another name.") from None
        shutil.copyfile(out, out.with_name(out.name + ".bak"))
    with replacing(out) as draft:
        draft.write_text(text, "utf-8")
