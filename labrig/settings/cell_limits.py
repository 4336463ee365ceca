"""The `[limits]` table of a cell file."""

import math
from typing import Self

from pydantic import Field, model_validator

from drivers import Settings
from protocols.bench import CellRatings
from protocols.steps import Celsius, Fraction, Positive


class Limits(Settings):
    voltage_min_V: float = Field(ge=0, le=5)
    voltage_max_V: float = Field(gt=0, le=5)
    current_max_A: Positive
    temperature_max_degC: Celsius
    temperature_min_degC: Celsius = -40.0
    temperature_pause_degC: Celsius | None = None
    rise_max_K_min: Positive = 20.0
    soc_min: Fraction = 0.0
    soc_max: Fraction = 1.0
    charge_current_max_A: Positive | None = None
    charge_temperature_min_degC: Celsius | None = None
    charge_temperature_max_degC: Celsius | None = None
    continuous_current_max_A: Positive | None = None
    continuous_charge_current_max_A: Positive | None = None
    pulse_max_s: float = Field(default=10.0, ge=0.1, le=600)
    """For how long the current may stay above a continuous limit."""

    def ratings(
        self, *, capacity_Ah: float, charge_voltage: float | None, frequency: float
    ) -> CellRatings:
        """A limit that the file leaves out is the next wider one."""
        charge = min(self.charge_current_max_A or math.inf, self.current_max_A)
        continuous = min(self.continuous_current_max_A or math.inf, self.current_max_A)
        coldest, hottest = self.charge_temperature_min_degC, self.charge_temperature_max_degC
        return CellRatings(
            capacity_Ah=capacity_Ah,
            voltage_min=self.voltage_min_V,
            voltage_max=self.voltage_max_V,
            current_max=self.current_max_A,
            temperature_min=self.temperature_min_degC,
            temperature_max=self.temperature_max_degC,
            soc_min=self.soc_min,
            soc_max=self.soc_max,
            charge_voltage=charge_voltage,
            frequency=frequency,
            charge_current_max=charge,
            continuous_current_max=continuous,
            continuous_charge_current_max=min(
                self.continuous_charge_current_max_A or math.inf, charge, continuous
            ),
            pulse_max=self.pulse_max_s,
            charge_temperature_min=-math.inf if coldest is None else coldest,
            charge_temperature_max=math.inf if hottest is None else hottest,
        )

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        for low, high in (
            ("voltage_min_V", "voltage_max_V"),
            ("temperature_min_degC", "temperature_max_degC"),
            ("temperature_pause_degC", "temperature_max_degC"),
            ("charge_temperature_min_degC", "charge_temperature_max_degC"),
            ("charge_temperature_min_degC", "temperature_max_degC"),
            ("temperature_min_degC", "charge_temperature_max_degC"),
            ("soc_min", "soc_max"),
        ):
            pair = getattr(self, low), getattr(self, high)
            if None not in pair and pair[0] >= pair[1]:
                raise ValueError(f"{low} must be below {high}")
        return self
