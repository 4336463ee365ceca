"""The cell file: data sheet, limits and fitted models."""

import shutil
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import Field, PlainValidator, model_validator

from drivers import Settings
from estimators.cell_model import CellModel
from estimators.heat import Curve, HeatModel
from estimators.impedance import ImpedanceModel
from labrig.errors import InputError
from labrig.files import replacing
from labrig.settings import toml_file
from labrig.settings.cell_geometry import Geometry
from labrig.settings.cell_impedance import Impedance
from labrig.settings.cell_limits import Limits
from labrig.settings.cell_thermal import Thermal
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


class Electrical(Settings):
    capacity_Ah: float = Field(ge=0.001, le=500)
    ocv_V: Annotated[Curve, PlainValidator(_curve)]
    charge_voltage_V: Positive | None = None
    entropic_V_K: Annotated[Curve, PlainValidator(_curve)] = 0.0
    hysteresis_V: Annotated[Curve, PlainValidator(_curve)] = 0.0
    ocv_std_V: float | None = Field(default=None, ge=0, le=1)
    entropic_std_V_K: float | None = Field(default=None, ge=0, le=0.005)

    @model_validator(mode="after")
    def _in_volts(self) -> Self:
        if max(map(abs, _values(self.entropic_V_K))) > 0.005:
            raise ValueError("entropic_V_K is in volts per kelvin, so below 0.005")
        if not all(0 <= volts <= 0.5 for volts in _values(self.hysteresis_V)):
            raise ValueError("hysteresis_V is half the gap in volts, so from 0 to 0.5")
        return self


class CellSettings(Settings):
    format_version: Literal[1, 2] = 1
    name: str = ""
    geometry: Geometry
    electrical: Electrical
    limits: Limits
    thermal: Thermal | None = None
    impedance: Impedance | None = None

    @model_validator(mode="after")
    def _faces_of_its_shape(self) -> Self:
        back = self.thermal and self.thermal.back_convection_W_m2K
        if back is not None and self.geometry.shape != "slab":
            raise ValueError('back_convection_W_m2K is only for shape = "slab"')
        return self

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
        ratings = self.settings.limits.ratings(
            capacity_Ah=electrical.capacity_Ah,
            charge_voltage=electrical.charge_voltage_V,
            frequency=self.calibration.frequency if self.calibration else PAPER_FREQUENCY,
        )
        impedance = self.settings.impedance
        ocv = electrical.ocv_V if isinstance(electrical.ocv_V, tuple) else ()
        return replace(ratings, amplitude=impedance.amplitude_App if impedance else None, ocv=ocv)

    @cached_property
    def calibration(self) -> ImpedanceModel | None:
        impedance, thermal = self.settings.impedance, self.settings.thermal or Thermal()
        return replace(impedance.model, bias=thermal.impedance_offset_K) if impedance else None

    @property
    def has_thermal_model(self) -> bool:
        """False where `[thermal]` is missing, or holds only priors for a fit."""
        return self.settings.thermal is not None and self.settings.thermal.complete

    @property
    def warnings(self) -> list[str]:
        """About values that are possible but unlikely."""
        return list(filter(None, [self.settings.geometry.too_light]))

    @cached_property
    def model(self) -> CellModel:
        """With typical thermal values, as a first guess, where the file has none."""
        electrical, thermal = self.settings.electrical, self.settings.thermal or Thermal()
        return CellModel(
            heat=HeatModel(
                capacity=3600 * electrical.capacity_Ah,
                ocv=electrical.ocv_V,
                entropic=electrical.entropic_V_K,
                rule=thermal.heat,
                hysteresis=electrical.hysteresis_V,
                ocv_std=electrical.ocv_std_V,
                entropic_std=electrical.entropic_std_V_K,
            ),
            field=thermal.field(self.settings.geometry),
            residuals=thermal.residuals,
            impedance=self.calibration,
            thermocouples=thermal.thermocouples,
            covariance=thermal.log_covariance,
        )

    def updated(self, table: str, values: Mapping[str, Any]) -> "Cell":
        """A copy with keys of one table set, or removed where None. Every comment is kept."""
        import tomlkit

        document: Any = tomlkit.parse(self.text)
        if table not in document:
            document.add(table, tomlkit.table())
        for key, value in values.items():
            if value is None:
                document[table].pop(key, None)
                continue
            item = tomlkit.item(value)
            if isinstance(item, tomlkit.items.Array) and any(isinstance(v, list) for v in item):
                item.multiline(True)
            document[table][key] = item
        return parse_cell(tomlkit.dumps(document), "the fitted cell file")


def parse_cell(text: str, source: str) -> Cell:
    return Cell(text, toml_file.validate(CellSettings, toml_file.parse(text, source), text, source))


def load_cell(name: str | Path) -> Cell:
    """From a file, or else by a built-in name."""
    path, known = Path(name), {file.stem: file for file in sorted(BUILT_IN.glob("*.toml"))}
    if not path.is_file() and str(name).lower() in known:
        path = known[str(name).lower()]
    if not path.exists():
        raise InputError(f"there is no cell file {name}", f"Built in are: {', '.join(known)}.")
    cell = parse_cell(toml_file.read_text(path), str(name))
    # Not a check of the format, so that a run that was recorded with such a file still opens.
    if cell.settings.geometry.diameter_for_radius:
        raise InputError(f"{name}: {cell.settings.geometry.too_light}")
    return cell


def save_cell(cell: Cell, table: str, values: Mapping[str, Any], out: Path) -> None:
    write_cell(cell.updated(table, values), out)


def write_cell(cell: Cell, out: Path) -> None:
    """An older `out` becomes .bak."""
    if out.exists() and out.stat().st_size:
        try:
            parse_cell(toml_file.read_text(out), str(out))
        except InputError:
            raise InputError(f"{out} exists and is no cell file", "Choose another name.") from None
        shutil.copyfile(out, out.with_name(out.name + ".bak"))
    with replacing(out) as draft:
        draft.write_text(cell.text, "utf-8")
