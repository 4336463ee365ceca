"""The base of every table in a settings file, and the settings that drivers share."""

from typing import Literal, Self

from pydantic import BaseModel, ConfigDict, Field, model_validator

_ROLES = ("core", "surface", "top", "bottom", "ambient")


class Settings(BaseModel):
    """Frozen and strict: an unknown key, a NaN or `true` for a number is an error."""

    model_config = ConfigDict(
        frozen=True, extra="forbid", strict=True, allow_inf_nan=False, defer_build=True
    )


class Thermocouples(Settings):
    """With several cells, only `ambient` is here: each channel's table names its own inputs."""

    core: int | None = None
    surface: int | None = None
    top: int | None = None
    bottom: int | None = None
    ambient: int | None = None
    thermocouple: Literal["B", "E", "J", "K", "N", "R", "S", "T"] = "K"
    period_s: float = Field(default=1.0, ge=0.5, le=10)
    idle_period_s: float = Field(default=10.0, ge=0.5, le=30)

    @property
    def inputs(self) -> dict[str, int]:
        named = {role: getattr(self, role) for role in _ROLES}
        return {role: number for role, number in named.items() if number is not None}

    @property
    def roles(self) -> tuple[str, ...]:
        """Those that a `TemperatureSample` has room for."""
        return tuple(role for role in self.inputs if role not in ("top", "bottom"))

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if len(set(self.inputs.values())) < len(self.inputs):
            raise ValueError(f"{', '.join(self.inputs)} need different channels")
        if self.idle_period_s < self.period_s:
            raise ValueError("idle_period_s cannot be shorter than period_s")
        return self
