"""A recorded run at one sample a second, and what a thermal model makes of it."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from estimators.cell_model import Thermocouples
from estimators.field import PLACES, Array, FieldModel, lagged

_WARM_START = 1.5
"""K from the air beyond which a record is not taken to start at equilibrium."""


@dataclass(frozen=True)
class Record:
    """An unbroken stretch of a run. What was not measured in a second is NaN."""

    time: Array
    heat: Array
    entropic: Array
    ambient: Array
    readings: Mapping[str, Array]
    """Of the thermocouples that there are, by place."""
    by_impedance: Array = field(default_factory=lambda: np.empty(0))
    """The impedance-mean temperature, or empty if no equilibrium calibration gives it."""

    def __getitem__(self, part: slice) -> "Record":
        readings = {
            place: values[part]
            for place, values in self.readings.items()
            if np.isfinite(values[part]).any()
        }
        columns = (self.time[part], self.heat[part], self.entropic[part], self.ambient[part])
        return Record(*columns, readings, self.by_impedance[part])

    def first(self, place: str) -> float:
        values = self.readings[place]
        return float(np.median(values[np.isfinite(values)][:3]))


def fields(model: FieldModel, thermocouples: Thermocouples, record: Record) -> Array:
    """The model alone, from the first thermocouple readings: a row of coefficients a second."""
    ambient = record.ambient + thermocouples.ambient_offset
    start = _start(model, thermocouples, record, float(ambient[:15].mean()))
    return model.simulate(record.heat, ambient, start, record.entropic)


def expected(model: FieldModel, thermocouples: Thermocouples, place: str, series: Array) -> Array:
    """What the thermocouple at `place` reads of a series of fields."""
    true = series @ model.readout([PLACES[place]])[0]
    return lagged(true, thermocouples.lag_at(place)) + thermocouples.offsets.get(place, 0.0)


def rms(values: Array) -> float:
    """Root mean square of the finite values; NaN if there are none."""
    finite = values[np.isfinite(values)]
    return float(np.sqrt(np.mean(finite**2))) if finite.size else float("nan")


def _start(model: FieldModel, sensors: Thermocouples, record: Record, ambient: float) -> Array:
    """Uniform, plus as much of the slowest mode as the readings ask for."""
    first = {
        place: record.first(place) - sensors.offsets.get(place, 0.0) for place in record.readings
    }
    shape = model.modes.shapes[:, 0]
    at = dict(zip(PLACES, model.readout(list(PLACES.values())) @ shape, strict=True))
    level = float(np.mean(list(first.values())))
    if abs(level - ambient) < _WARM_START:
        return model.uniform(level)
    share = np.mean([at[place] for place in first])
    amount = (level - ambient) / share
    if "core" in first and "surface" in first:
        amount = (first["core"] - first["surface"]) / (at["core"] - at["surface"])
    return np.asarray(model.uniform(level - amount * share) + amount * shape)
