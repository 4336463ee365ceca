"""The rig's instruments as objects: made, connected and closed together."""

import contextlib
import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

from drivers import Chamber, Clock, InstrumentError, Logger, Potentiostat
from drivers.interfaces import Instrument, SharedPotentiostat
from drivers.scanning import ScanningLogger
from labrig.errors import InputError
from labrig.running.links import own_inputs
from labrig.settings.rig import Rig


@dataclass(frozen=True)
class Instruments:
    potentiostats: Mapping[str, Potentiostat]
    """By channel."""
    chamber: Chamber | None
    logger: Logger | None
    inputs: Mapping[str, Mapping[str, int]]
    """By channel and role, the logger's inputs. The ambient one is in each."""

    def connect(self) -> dict[str, dict[str, str]]:
        """By channel and kind, what each instrument says that it is."""
        own = {
            name: _connect(f"potentiostat{f' of {name}' if name else ''}", potentiostat)
            for name, potentiostat in self.potentiostats.items()
        }
        shared = {
            kind: _connect(kind, instrument)
            for kind, instrument in (("chamber", self.chamber), ("logger", self.logger))
            if instrument is not None
        }
        return {name: {"potentiostat": identity, **shared} for name, identity in own.items()}


@contextlib.contextmanager
def open_instruments(rig: Rig, names: Sequence[str], clock: Clock) -> Iterator[Instruments]:
    """Not yet connected."""
    with contextlib.ExitStack() as stack:
        potentiostats = stack.enter_context(open_potentiostats(rig, names, clock))
        chamber, logger = (
            stack.enter_context(contextlib.closing(rig.make(kind, clock)))
            if kind in rig.tables
            else None
            for kind in ("chamber", "logger")
        )
        yield Instruments(potentiostats, chamber, logger, _wire(rig, names, logger))


@contextlib.contextmanager
def open_potentiostats(
    rig: Rig, names: Sequence[str], clock: Clock
) -> Iterator[dict[str, Potentiostat]]:
    """One for each channel, on one connection where the driver can share it."""
    made: dict[str, Potentiostat] = {}
    with contextlib.ExitStack() as stack:
        for name in names:
            first = made.get(names[0])
            if isinstance(first, SharedPotentiostat):
                made[name] = first.for_channel(rig.settings.channels[name].channel)
            else:
                made[name] = rig.for_channel(name).make("potentiostat", clock)
            stack.callback(made[name].close)
        yield made


def _wire(rig: Rig, names: Sequence[str], logger: Logger | None) -> dict[str, dict[str, int]]:
    common = dict(own_inputs(logger)) if logger is not None else {}
    channels = {name: wiring.inputs for name, wiring in rig.settings.channels.items()}
    if wanted := [number for inputs in channels.values() for number in inputs.values()]:
        if not isinstance(logger, ScanningLogger):
            raise InputError(
                f"{rig.source}: this logger's driver reads the thermocouples of one cell only",
                "Name them in [logger], in a rig file without [channels].",
            )
        try:
            logger.watch(wanted)
        except InstrumentError as error:
            raise InputError(f"{rig.source}: channels: {error}", error.remedy) from None
    return {name: common | channels.get(name, {}) for name in names}


def _connect(what: str, instrument: Instrument) -> str:
    for pause in (0.5, 1.0):
        with contextlib.suppress(InstrumentError):
            return str(instrument.connect())
        time.sleep(pause)
    try:
        return str(instrument.connect())
    except InstrumentError as error:
        raise InstrumentError(
            f"{what}: {error}", f"{error.remedy} `labrig check` tests the rig.".strip()
        ) from None
