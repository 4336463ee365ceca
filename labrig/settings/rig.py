"""The rig file: which instruments there are, and what to do when something goes wrong."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal, Self

from pydantic import Field, model_validator

from drivers import Clock, Settings
from drivers.registry import KINDS, find_driver
from labrig.errors import InputError, suggestion
from labrig.settings import toml_file

LIBRARY_SCHEME = "sim://"
"""A `library` that starts like this is the simulated rig's stand-in for a vendor's."""

PLACES = ("core", "surface", "top", "bottom")
"""Where a cell can have a thermocouple."""

_RESERVED_NAMES = r"con|prn|aux|nul|com\d|lpt\d"
"""Windows cannot make a folder of such a name."""


def check_channel_name(name: str) -> None:
    """Raises `ValueError` unless it makes a folder's name on every system."""
    if not re.fullmatch(r"\w[\w-]{0,39}", name) or re.fullmatch(_RESERVED_NAMES, name.lower()):
        raise ValueError(
            f"{name!r} cannot name a channel and its folder; use up to 40 letters, digits, _ and -"
        )


class Wiring(Settings):
    """One cell's potentiostat channel, and the logger inputs of its thermocouples."""

    channel: int = Field(ge=1)
    core: int | None = None
    surface: int | None = None
    top: int | None = None
    bottom: int | None = None

    @property
    def inputs(self) -> dict[str, int]:
        named = {place: getattr(self, place) for place in PLACES}
        return {place: number for place, number in named.items() if number is not None}


class Safety(Settings):
    safe_state: Literal["hold", "off"] = "hold"
    safe_temperature_degC: float = Field(default=20.0, ge=-40, le=40)
    chamber_tolerance_K: float = Field(default=5.0, gt=0, le=50)
    stale_s: float = Field(default=10.0, ge=5, le=60)
    give_up_s: float = Field(default=120.0, ge=30, le=3600)


class Notify(Settings):
    urls: list[str] = Field(default=[], repr=False)
    heartbeat_s: float | None = Field(default=None, ge=1)


class RigSettings(Settings):
    format_version: Literal[1] = 1
    name: str = ""
    speed: float = Field(default=1.0, gt=0, le=10_000)
    ambient_degC: float | None = Field(default=None, ge=-80, le=200)
    potentiostat: dict[str, Any]
    chamber: dict[str, Any] | None = None
    logger: dict[str, Any] | None = None
    channels: dict[str, Wiring] = Field(default={})
    safety: Safety = Safety()
    notify: Notify = Notify()

    @model_validator(mode="after")
    def _each_wire_once(self) -> Self:
        if not self.channels:
            return self
        logger = self.logger or {}
        misplaced = [f"logger.{place}" for place in PLACES if place in logger]
        if "channel" in self.potentiostat:
            misplaced.append("potentiostat.channel")
        if misplaced:
            raise ValueError(
                f"{misplaced[0]} belongs in a [channels.NAME] table, as there are some"
            )
        users = {f"logger input {logger.get('ambient')}": "logger.ambient"}
        for name, wiring in self.channels.items():
            check_channel_name(name)
            if wiring.inputs and self.logger is None:
                raise ValueError(f"channels.{name} has thermocouples, but there is no [logger]")
            uses = [
                (f"the folder {name.lower()}", f"channels.{name}"),
                (f"potentiostat channel {wiring.channel}", f"channels.{name}"),
                *[(f"logger input {n}", f"channels.{name}.{p}") for p, n in wiring.inputs.items()],
            ]
            for what, user in uses:
                if users.setdefault(what, user) != user:
                    raise ValueError(f"{users[what]} and {user} both use {what}")
        return self


@dataclass(frozen=True)
class Rig:
    settings: RigSettings
    source: str
    text: str = ""

    @property
    def tables(self) -> dict[str, dict[str, Any]]:
        """Those of the instruments that the rig has."""
        tables = {kind: getattr(self.settings, kind) for kind in KINDS}
        return {kind: table for kind, table in tables.items() if table is not None}

    @property
    def channel_names(self) -> list[str]:
        """A rig file with no [channels] is one channel with no name."""
        return list(self.settings.channels) or [""]

    def using(self, names: Sequence[str]) -> "Rig":
        """With only these channels, under these names. A rig's only channel answers to no name,
        and to any if it has none itself."""
        channels = self.settings.channels
        if not channels:
            if len(names) > 1:
                raise InputError(
                    f"{self.source} has one channel, and {len(names)} cells were given",
                    "Give each cell a [channels.NAME] table in the rig file.",
                )
            return self
        if list(names) == [""]:
            if len(channels) > 1:
                raise InputError(
                    f"{self.source} has the channels {', '.join(channels)}",
                    "Say which has which cell, with --channel NAME=CELL in place of --cell.",
                )
            return self.for_channel(next(iter(channels)))
        for name in names:
            if name not in channels:
                raise InputError(
                    f"{self.source} has no channel {name!r}; {suggestion(name, channels)}"
                )
        return self._with(channels={name: channels[name] for name in names})

    def for_channel(self, name: str) -> "Rig":
        """The rig as that cell sees it: one potentiostat channel, and its own thermocouples."""
        settings = self.settings
        if not settings.channels:
            return self
        wiring = settings.channels[name]
        return self._with(
            potentiostat=settings.potentiostat | {"channel": wiring.channel},
            logger=settings.logger and settings.logger | wiring.inputs,
            channels={},
        )

    def _with(self, **changes: Any) -> "Rig":
        return replace(self, settings=self.settings.model_copy(update=changes))

    def driver_settings(self, kind: str) -> tuple[Any, Any]:
        """The driver's class and its checked settings."""
        table = dict(self.tables[kind])
        try:
            driver = find_driver(kind, str(table.pop("driver", "")))
        except (LookupError, ImportError) as error:
            raise InputError(f"{self.source}: {kind}.driver: {error}") from None
        return driver, toml_file.validate(driver.Settings, table, self.text, self.source, kind)

    def make(self, kind: str, clock: Clock) -> Any:
        """The instrument, not yet connected."""
        driver, config = self.driver_settings(kind)
        if not _simulated(self.tables[kind]):
            return driver(config, clock)
        from mock_instruments.eclib import EcLib
        from mock_instruments.usbtc08 import UsbTc08

        stand_in = EcLib if kind == "potentiostat" else UsbTc08
        try:
            return driver(config, clock, stand_in(config.library.removeprefix(LIBRARY_SCHEME)))
        except ValueError:
            raise InputError(f"{self.source}: {kind}.library is not sim://HOST:PORT") from None

    def addresses(self) -> list[str]:
        """One text for each instrument, the same from any rig file that leads to it."""
        if self.settings.channels:
            each = [self.for_channel(name).addresses() for name in self.channel_names]
            return list(dict.fromkeys(address for addresses in each for address in addresses))
        found = []
        for kind, table in self.tables.items():
            where = [table[key] for key in ("address", "port", "resource") if key in table]
            if kind == "chamber":
                where = where[-1:]
            where += [table["library"]] if _simulated(table) else []
            found.append(f"{kind} {where or table['driver']} {table.get('channel', 1)}".lower())
        return found

    def public_text(self) -> str:
        """Of a one-cell rig: its settings as TOML, without the secret notification addresses."""
        import tomlkit

        data = self.settings.model_dump(exclude={"notify", "channels"}, exclude_none=True)
        for kind, table in self.tables.items():
            config = self.driver_settings(kind)[1].model_dump(mode="json", exclude_none=True)
            data[kind] = {"driver": table["driver"], **config}
        return tomlkit.dumps(data)


def _simulated(table: dict[str, Any]) -> bool:
    return str(table.get("library")).startswith(LIBRARY_SCHEME)


def make_rig(data: dict[str, Any], source: str, text: str = "") -> Rig:
    rig = Rig(toml_file.validate(RigSettings, data, text, source), source, text)
    if rig.settings.speed != 1 and not _simulated(rig.settings.potentiostat):
        raise InputError(f"{source}: speed is only for a simulated rig", "Remove that line.")
    return rig


def load_rig(path: Path) -> Rig:
    text = toml_file.read_text(path)
    rig = make_rig(toml_file.parse(text, str(path)), str(path), text)
    for name in rig.channel_names:
        for kind in rig.tables:
            rig.for_channel(name).driver_settings(kind)
    return rig
