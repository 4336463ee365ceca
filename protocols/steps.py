"""The steps of a protocol, as they are written in its file."""

from collections.abc import Iterator, Sequence
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from drivers import Settings

Positive = Annotated[float, Field(gt=0)]
Seconds = Annotated[float, Field(gt=0, le=1e8)]
Fraction = Annotated[float, Field(ge=0, le=1)]
Celsius = Annotated[float, Field(ge=-80, le=200)]
Frequency = Annotated[float, Field(ge=0.125, le=1e6)]
"""A slower point would keep its sine on the cell for over 30 s after the PC had died."""
Pair = Annotated[list[float], Field(min_length=2, max_length=2)]

MOST_STEPS = 100_000


class Settling(Settings):
    drift_K_min: Positive = 0.02
    hold_s: float = Field(default=300.0, ge=30, le=86400)
    tolerance_K: Positive = 1.0
    timeout_s: Seconds = 14400.0


class Equilibrate(Settling):
    type: Literal["equilibrate"] = "equilibrate"
    temperature_degC: Celsius | None = None
    on_timeout: Literal["stop", "continue"] = "stop"


class SetSoc(Settings):
    type: Literal["set_soc"] = "set_soc"
    soc: Fraction
    c_rate: Positive = 0.5
    taper_c_rate: Positive = 0.05


class Transfer(Settings):
    """Constant current or power until the first of its ends; then, with a taper, a voltage hold."""

    type: Literal["charge", "discharge"]
    current_A: Positive | None = None
    c_rate: Positive | None = None
    power_W: Positive | None = None
    duration_s: Seconds | None = None
    until_voltage_V: Positive | None = None
    until_soc: Fraction | None = None
    taper_c_rate: Positive | None = None
    eis_every_s: float | None = Field(default=None, ge=5)
    frequency_Hz: Frequency | None = None
    amplitude_App: Positive | None = None
    unbroken: bool = False

    @model_validator(mode="after")
    def _one_rate(self) -> Self:
        if sum(map(bool, (self.current_A, self.c_rate, self.power_W))) != 1:
            raise ValueError("give either current_A or c_rate, or else power_W")
        if self.unbroken and (self.power_W or self.eis_every_s):
            raise ValueError("an unbroken step can have neither power_W nor eis_every_s")
        return self


class Rest(Settings):
    type: Literal["rest"] = "rest"
    duration_s: Seconds
    eis_every_s: float | None = Field(default=None, ge=1)
    frequency_Hz: Frequency | None = None
    amplitude_App: Positive | None = None


class Eis(Settings):
    type: Literal["eis"] = "eis"
    frequency_Hz: Frequency | None = None
    frequencies_Hz: list[Frequency] | None = Field(None, min_length=1)
    from_Hz: Frequency | None = None
    to_Hz: Frequency | None = None
    points_per_decade: int = Field(default=6, ge=1, le=100)
    amplitude_App: Positive | None = None
    repeats: int = Field(default=1, ge=1, le=10_000)

    @model_validator(mode="after")
    def _one_form(self) -> Self:
        forms = [self.frequency_Hz, self.frequencies_Hz, self.from_Hz]
        if sum(map(bool, forms)) > 1 or bool(self.from_Hz) != bool(self.to_Hz):
            raise ValueError("give one of frequency_Hz, frequencies_Hz, or from_Hz with to_Hz")
        return self


class DriveCycle(Settings):
    type: Literal["drive_cycle"] = "drive_cycle"
    profile: str
    duration_s: Seconds | None = None
    on_s: float = Field(default=20.0, ge=1)
    rest_s: float = Field(default=4.0, ge=1)
    frequency_Hz: Frequency | None = None
    amplitude_App: Positive | None = None
    current_range_A: Pair | None = None
    portion_s: Pair | None = None
    discharge_positive: bool = False
    scale_to_limits: bool | None = None
    """Left out, a built-in profile is scaled and a user's own is not."""
    on_limit: Literal["trip", "hold", "end"] = "trip"
    until_voltage_V: Positive | None = None
    until_soc: Fraction | None = None


class CalibrationSweep(Settling):
    type: Literal["calibration_sweep"] = "calibration_sweep"
    temperatures_degC: list[Celsius] = Field(min_length=1)
    frequencies_Hz: list[Frequency] | None = Field(None, min_length=1)
    amplitude_App: Positive | None = None
    repeats: int = Field(default=5, ge=1, le=10_000)
    socs: list[Fraction] | None = Field(None, min_length=1)
    c_rate: Positive = 0.5
    drift_K_min: Positive = 0.01


class Repeat(Settings):
    type: Literal["repeat"]
    count: int = Field(ge=1, le=MOST_STEPS)
    step: list["Entry"] = Field(min_length=1)


class ForEachTemperature(Settling):
    type: Literal["for_each_temperature"]
    temperatures_degC: list[Celsius] = Field(min_length=1)
    step: list["Entry"] = Field(min_length=1)


Step = Equilibrate | SetSoc | Transfer | Rest | Eis | DriveCycle | CalibrationSweep
Entry = Annotated[Step | Repeat | ForEachTemperature, Field(discriminator="type")]


class Protocol(Settings):
    format_version: Literal[1, 2] = 1
    name: str = ""
    repeat: int = Field(default=1, ge=1, le=MOST_STEPS)
    step: list[Entry] = Field(min_length=1)

    @model_validator(mode="after")
    def _not_endless(self) -> Self:
        if any(count == MOST_STEPS for count, _ in enumerate(self.unrolled())):
            raise ValueError(f"the loops unroll to more than {MOST_STEPS:,} steps")
        return self

    def unrolled(self) -> Iterator[Step]:
        for _ in range(self.repeat):
            yield from _unroll(self.step)


def _unroll(entries: Sequence[Step | Repeat | ForEachTemperature]) -> Iterator[Step]:
    for entry in entries:
        if isinstance(entry, Repeat):
            for _ in range(entry.count):
                yield from _unroll(entry.step)
        elif isinstance(entry, ForEachTemperature):
            settling = {name: getattr(entry, name) for name in Settling.model_fields}
            for temperature in entry.temperatures_degC:
                yield Equilibrate(temperature_degC=temperature, **settling)
                yield from _unroll(entry.step)
        else:
            yield entry
