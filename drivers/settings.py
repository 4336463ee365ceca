"""The base of every table in a settings file, and the settings that drivers share."""

from typing import Literal, Self

from pydantic import BaseModel, ConfigDict, model_validator


class Settings(BaseModel):
    """Frozen and strict: an unknown key, a NaN or `true` for a number is an error."""

    model_config = ConfigDict(
        frozen=True, extra="forbid", strict=True, allow_inf_nan=False, defer_build=True
    )


class Thermocouples(Settings):
    core: int | None = None
    surface: int | None = None
    ambient: int | None = None
    thermocouple: Literal["B", "E", "J", "K", "N", "R", "S", "T"] = "K"

    @property
    def channels(self) -> dict[str, int]:
        named = {"core": self.core, "surface": self.surface, "ambient": self.ambient}
        return {role: channel for role, channel in named.items() if channel is not None}

    @model_validator(mode="after")
    def _distinct(self) -> Self:
        if not self.channels:
            raise ValueError("give a channel for at least one of core, surface and ambient")
        if len(set(self.channels.values())) < len(self.channels):
            raise ValueError("core, surface and ambient need different channels")
        return self
