"""The rig file: which instruments there are, and what to do when something goes wrong."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

from pydantic import Field

from drivers import Clock, Settings
from drivers.registry import KINDS, find_driver
from labrig.errors import InputError
from labrig.settings import toml_file

LIBRARY_SCHEME = "sim://"
"""A `library` that starts like this is the simulated rig's stand-in for a vendor's."""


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
    safety: Safety = Safety()
    notify: Notify = Notify()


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
        found = []
        for kind, table in self.tables.items():
            where = [table[key] for key in ("address", "port", "resource") if key in table]
            if kind == "chamber":
                where = where[-1:]
            where += [table["library"]] if _simulated(table) else []
            found.append(f"{kind} {where or table['driver']} {table.get('channel', 1)}".lower())
        return found

    def public_text(self) -> str:
        """Every setting in force as TOML, except notification addresses: they hold secrets."""
        import tomlkit

        data = self.settings.model_dump(exclude={"notify"}, exclude_none=True)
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
    for kind in rig.tables:
        rig.driver_settings(kind)
    return rig
