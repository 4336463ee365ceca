"""Refuses, before any current flows, what this rig, this disk or these cells cannot do."""

from collections.abc import Iterator, Sequence

from drivers.interfaces import longest_unbroken
from labrig.analysis.feed import missing_models
from labrig.errors import InputError
from labrig.recording.recorder import LOW_SPACE, check_new, free_space
from labrig.running.orders import Job
from labrig.running.station import Station
from labrig.settings.cell import Cell
from labrig.settings.protocol import refuse_problems
from protocols.plan import Planned

_BYTES_PER_SECOND = 600
"""For each cell: journal, file, and a second file while one is recovered."""


def check_plans(channel: str, jobs: Sequence[Job]) -> None:
    """As `labrig plan` does."""
    for job in jobs:
        source = job.experiment.source
        refuse_problems(f"{channel}: {source}" if channel else source, job.planned)


def check_files(jobs: Sequence[Job], resumed: bool, cells: int) -> None:
    """`resumed` says that the first job goes on in its file."""
    for job in jobs[resumed:]:
        check_new(job.out)
    if not jobs:
        return
    needed = 2 * LOW_SPACE + _BYTES_PER_SECOND * cells * sum(job.duration for job in jobs)
    if (free := free_space(jobs[0].out)) < needed:
        raise InputError(
            f"too little disk space: {free / 1e6:.0f} MB free, {needed / 1e6:.0f} MB needed",
            "Free some, or record to another disk.",
        )


def check_rig(station: Station, channel: str, cell: Cell, jobs: Sequence[Job]) -> None:
    """The potentiostat's own limits are known, and checked, once it is connected."""
    safety, options = station.rig.settings.safety, station.options
    _check_booster(station, channel, jobs)
    for job in jobs:
        for item in job.planned:
            found = _problems(station, channel, cell, item)
            item.problems.extend(problem for problem in found if problem not in item.problems)
    check_plans(channel, jobs)
    safe = safety.safe_temperature_degC
    holds = station.instruments.chamber is not None and safety.safe_state == "hold"
    if holds and not cell.ratings.temperature_min < safe < cell.ratings.temperature_max:
        raise InputError(
            f"the rig's safe_temperature_degC of {safe:g} is outside the cell's limits"
        )
    if options.use_surface and "surface" not in station.instruments.inputs[channel]:
        whose = f"channel {channel}" if channel else "the rig"
        raise InputError(f"--use-surface needs a surface thermocouple, and {whose} has none")


def _check_booster(station: Station, channel: str, jobs: Sequence[Job]) -> None:
    """A driver that cannot tell its booster says so in its identity."""
    identity = station.identities[channel]["potentiostat"] if station.identities else ""
    if "booster_A" not in identity:
        return
    most = station.instruments.potentiostats[channel].max_current
    peak = max((item.peak_current for job in jobs for item in job.planned), default=0.0)
    if peak > most:
        raise InputError(
            f"{peak:.4g} A is over the potentiostat's {most:g} A: {identity}",
            "If a booster is fitted, give its largest current as booster_A under [potentiostat] "
            "in the rig file. No current has flowed.",
        )


def _problems(station: Station, channel: str, cell: Cell, item: Planned) -> Iterator[str]:
    potentiostat = station.instruments.potentiostats[channel]
    if item.setpoints and station.instruments.chamber is None:
        yield "it sets a temperature, but the rig has no chamber"
    for setpoint in item.setpoints:
        if not all(
            other.ratings.temperature_min < setpoint < other.ratings.temperature_max
            for other in station.cells
        ):
            yield f"{setpoint:g} °C is outside the limits of a cell in the chamber"
    ratings = cell.ratings
    charges = item.point and ratings.limits_charge_temperature and ratings.is_charged_by(item.point)
    if (item.powered or charges) and (blind := _why_blind(station, channel, cell)):
        yield f"no current may flow with no cell thermocouple and no estimate: {blind}"
    if item.unbroken_seconds and not longest_unbroken(potentiostat):
        yield "this potentiostat's driver cannot run a step unbroken"
    if station.identities and item.peak_current > potentiostat.max_current:
        yield f"{item.peak_current:.4g} A is over the potentiostat's {potentiostat.max_current:g} A"


def _why_blind(station: Station, channel: str, cell: Cell) -> str:
    if set(station.instruments.inputs[channel]) - {"ambient"}:
        return ""
    if missing := missing_models(cell, station.options.method):
        return missing
    if not station.has_air(channel):
        return "nothing gives the ambient temperature; set ambient_degC in the rig file"
    return ""
