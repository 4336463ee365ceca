"""The `[impedance]` table of a cell file."""

from typing import Self

from pydantic import Field, model_validator

from drivers import Settings
from estimators.impedance import Feature, ImpedanceModel
from protocols.steps import Pair, Positive


class Impedance(Settings):
    frequency_Hz: Positive
    feature: Feature
    offset_ohm: float
    coefficients: list[float] = Field(min_length=3, max_length=3)
    valid_range_degC: Pair | None = None
    noise_ohm: float | None = Field(default=None, ge=0)

    @property
    def model(self) -> ImpedanceModel:
        a1, a2, a3 = self.coefficients
        valid = self.valid_range_degC
        span = (valid[0], valid[1]) if valid else None
        return ImpedanceModel(
            self.frequency_Hz, self.feature, self.offset_ohm, (a1, a2, a3), span, self.noise_ohm
        )

    @model_validator(mode="after")
    def _monotonic(self) -> Self:
        a1, a2, a3 = self.coefficients
        low, high = self.valid_range_degC or (10.0, 40.0)
        if low >= high:
            raise ValueError("valid_range_degC is the lower temperature, then the higher")
        levels = [a1 + a2 * t + a3 * t * t for t in (low, high)]
        if (a2 + 2 * a3 * low) * (a2 + 2 * a3 * high) <= 0 or levels[0] * levels[1] <= 0:
            raise ValueError(
                f"the coefficients give no monotonic curve from {low:g} to {high:g} °C"
            )
        return self
