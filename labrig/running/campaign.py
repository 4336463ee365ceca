"""Checks a campaign's orders against the rig and the cells, and then has them carried out."""

import contextlib
from functools import partial

from drivers import Clock
from labrig.recording.ownership import claim_campaign
from labrig.running import abilities
from labrig.running.agenda import Agenda
from labrig.running.channel import Channel
from labrig.running.herald import Audience, Herald
from labrig.running.links import insist, wait_until_idle
from labrig.running.orders import CellOrders, FollowUp, Orders, Result
from labrig.running.rounds import Rounds
from labrig.running.simulation import announce_run
from labrig.running.station import Station
from labrig.settings.rig import Rig

_NOBODY = Audience()


def run_campaign(
    orders: Orders,
    rig: Rig,
    clock: Clock,
    audience: Audience = _NOBODY,
    follow_up: FollowUp | None = None,
) -> list[Result]:
    """How each run ended. A cell's work ends at its first run that is not completed.

    It raises only while nothing has been started.
    """
    rig = rig.using([each.name for each in orders.cells])
    agenda = Agenda(orders, follows_up=follow_up is not None)
    for each in orders.cells:
        jobs = agenda.plan(each.name, each.planned_soc, lambda _: None)
        if _can_be_judged(each):
            abilities.check_plans(each.name, jobs)
        abilities.check_files(jobs, each.start.resumed, len(orders.cells))
    herald = Herald(rig.settings.notify, audience, orders.place)
    with contextlib.closing(herald), contextlib.ExitStack() as claims:
        claims.enter_context(claim_campaign(orders.place, [each.name for each in orders.cells]))
        station = claims.enter_context(
            contextlib.closing(Station(orders, rig, clock, agenda, herald))
        )
        rounds = Rounds(station, _admit(station, orders), follow_up)
        with station.deferring_signals():
            results = rounds.run()
            claims.close()  # The next campaign need not wait for our reports.
            rounds.finish_files()
        return results


def _can_be_judged(orders: CellOrders) -> bool:
    """Not while the cell's voltage may yet tell the state of charge that its plans start from."""
    has_curve = isinstance(orders.cell.settings.electrical.ocv_V, tuple)
    return orders.planned_soc is not None or not has_curve


def _admit(station: Station, orders: Orders) -> dict[str, Channel]:
    """Connect, look at every cell, and judge its plans. No direct current flows."""
    agenda = station.agenda
    for each in filter(_can_be_judged, orders.cells):
        abilities.check_rig(station, each.name, each.cell, agenda.waiting(each.name))
    station.identities = station.instruments.connect()
    for each in orders.cells:
        potentiostat = station.instruments.potentiostats[each.name]
        if each.start.unbroken:
            insist(potentiostat.stop, potentiostat, station.clock, 10.0)
        wait_until_idle(potentiostat, station.clock)
    channels: dict[str, Channel] = {}
    caution = station.stand_guard(partial(_tell_all, channels, "fault"))
    if orders.options.rig and not any(each.start.resumed for each in orders.cells):
        announce_run(str(station.rig.tables["potentiostat"].get("library", "")))
    channels |= {each.name: Channel(station, each) for each in orders.cells}
    station.start_links()
    station.crew.together([channel.admit for channel in channels.values()])
    cautions: list[str] = []
    try:
        for each in orders.cells:
            soc = each.planned_soc if each.start.resumed else channels[each.name].soc
            jobs = agenda.plan(each.name, soc, cautions.append)
            abilities.check_rig(station, each.name, each.cell, jobs)
    finally:
        for assumed in () if orders.options.fits_the_cell else dict.fromkeys(cautions):
            station.herald.audience.warn(assumed)
    if caution:
        _tell_all(channels, "warning", caution)
    return channels


def _tell_all(channels: dict[str, Channel], level: str, message: str) -> None:
    for channel in channels.values():
        channel.event(level, message, shared=True)
