"""The rig for as long as a campaign lasts, with the one way out that makes it safe."""

import contextlib
import logging
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from drivers import Clock
from labrig.recording.ownership import Requests, claim_instruments
from labrig.running import signals
from labrig.running.agenda import Agenda
from labrig.running.climate import Climate, make_chamber_safe
from labrig.running.crew import Crew
from labrig.running.herald import Herald
from labrig.running.instruments import Instruments, open_instruments
from labrig.running.links import ChamberLink, LoggerLink
from labrig.running.orders import Ended, Orders, Outcome
from labrig.running.watchdog import CLEANING_UP, HANG, UNWATCHED, Watchdog
from labrig.settings.rig import Rig

STOPPED = Outcome("aborted", "stopped at the user's request")


class Station:
    """Owns the instruments and their links, the chamber's commanded state, stop and pause, the
    queue, the watchdog and the notifier. Every cell's thread uses it."""

    def __init__(
        self, orders: Orders, rig: Rig, clock: Clock, agenda: Agenda, herald: Herald
    ) -> None:
        self.rig, self.options, self.agenda = rig, orders.options, agenda
        self.trust_cell = orders.trust_cell
        self.cells = [each.cell for each in orders.cells]
        self.crew = Crew(clock)
        self.clock = self.crew.clock
        self.identities: dict[str, dict[str, str]] = {}
        """By channel and kind of instrument."""
        self.herald = herald
        self.halted: Outcome | None = None
        """Why every cell is to stop."""
        self._names = [each.name for each in orders.cells]
        self._requests = {name: Requests(orders.place, name) for name in self._names}
        self._silence = HANG + rig.tables["potentiostat"].get("timeout_s", 5)
        self._set_before = any(each.start.setpoint is not None for each in orders.cells)
        """The chamber may still be where the campaign had it before it was interrupted."""
        self._stopped: set[str] = set()
        self._lock = threading.Lock()
        self._making_safe = False
        self._safe: tuple[str, str] | None = None
        with contextlib.ExitStack() as stack:
            stack.enter_context(claim_instruments(rig.addresses()))
            self._watchdog: Watchdog | None = None
            if orders.options.rig:
                self._watchdog = Watchdog(rig, self._names)
                stack.callback(self._watchdog.close)
            self.instruments: Instruments = stack.enter_context(
                open_instruments(rig, self._names, self.clock)
            )
            chamber, logger = self.instruments.chamber, self.instruments.logger
            self.logger = None if logger is None else LoggerLink(logger, self.clock)
            self.climate = Climate(None if chamber is None else ChamberLink(chamber, self.clock))
            links = {"chamber": self.climate.link, "logger": self.logger}
            self.links = {kind: link for kind, link in links.items() if link}
            self._interruption = signals.Interruption()
            self._held = stack.pop_all()

    def has_air(self, channel: str) -> bool:
        """Whether anything gives the ambient temperature."""
        return (
            self.instruments.chamber is not None
            or "ambient" in self.instruments.inputs[channel]
            or self.rig.settings.ambient_degC is not None
        )

    def start_links(self) -> None:
        if self.logger:
            self.logger.calm = dict.fromkeys(self._names, False)
        for link in self.links.values():
            self._held.callback(link.stop)
            link.start()

    def stand_guard(self, on_fault: Callable[[str], None]) -> str:
        """Against our own death and the PC's sleep. Returns a warning, if there is one."""
        if not self._watchdog:
            return ""
        self._watchdog.on_restart = on_fault
        self._watchdog.guard([])
        doubts = []
        if not self._held.enter_context(_awake()):
            doubts.append("the PC cannot be kept awake from here; turn its sleep off")
        if self._watchdog.may_die_with_us:
            doubts.append("the watchdog cannot outlive the program that started this run")
        return "; ".join(doubts)

    @contextlib.contextmanager
    def deferring_signals(self) -> Iterator[None]:
        """Within this a signal only asks the cells to stop, so no way out is cut short."""
        with signals.deferred() as self._interruption:
            yield

    def guard_files(self, runs: Sequence[Path]) -> None:
        """Tell the watchdog whose logs to write in."""
        if self._watchdog:
            self._watchdog.guard(runs)

    def allow(self, channel: str, seconds: float) -> None:
        if self._watchdog:
            self._watchdog.allow(channel, seconds)

    def expect_silence(self, channel: str | None = None) -> None:
        """This cell's thread, or every one, has no current on and may be busy for a while."""
        for name in self._names if channel is None else [channel]:
            self.allow(name, UNWATCHED)

    def attend(self, channel: str) -> bool:
        """Raises `Ended` if the cell is to stop. Returns whether it is paused."""
        self.allow(channel, self._silence)
        if self.halted:
            raise Ended(self.halted)
        if self._interruption.cause:
            raise Ended(Outcome("aborted", self._interruption.cause))
        if channel in self._stopped or self._requests[channel].stop:
            raise Ended(STOPPED)
        return self._requests[channel].pause

    def request_stop(self, channel: str) -> None:
        self._stopped.add(channel)

    def halt(self, outcome: Outcome) -> None:
        """Stop every cell."""
        self.halted = self.halted or outcome

    def leave(self, channel: str, outcome: Outcome) -> tuple[str, str] | None:
        """A cell's run or its wait is over, and its current is off.

        If that ends the campaign, the chamber is made safe, and this is the event that says so.
        """
        self.agenda.finish(channel, outcome)
        self.climate.leave(channel)
        return self.make_safe() if self.halted or self.agenda.is_over() else None

    def make_safe(self) -> tuple[str, str] | None:
        """The one way out for the chamber. Gives the level and message of what was done.

        It acts once, and whoever comes second waits for the first. A chamber that no protocol
        has set is left alone after a campaign in which nothing went wrong.
        """
        link = self.climate.link
        was_set = self._set_before or self.climate.setpoint is not None
        untouched = not was_set and not self.halted and self.agenda.went_well
        if link is None or (untouched and not self._making_safe):
            return None
        with self._lock:
            first, self._making_safe = not self._making_safe, True
        if first:
            done, message = False, "the chamber is NOT in its safe state"
            try:
                for name in self._names:
                    self.allow(name, CLEANING_UP)
                link.stop()
                done, message = make_chamber_safe(
                    link.chamber, self.rig.settings.safety, self.clock
                )
            finally:
                self._safe = ("info" if done else "error", message)
                if not done:
                    self.herald.alarm("", message)
        while self._safe is None:
            self.clock.sleep(0.1)
        return self._safe

    def close(self) -> None:
        self._held.close()


@contextlib.contextmanager
def _awake() -> Iterator[bool]:
    from wakepy import keep

    logging.getLogger("wakepy").setLevel(logging.CRITICAL)
    with contextlib.ExitStack() as stack:
        try:
            with warnings.catch_warnings(action="ignore"):
                active = bool(stack.enter_context(keep.running(on_fail="pass")).active)
        except Exception:  # No desktop service is worth losing a run for.
            active = False
        yield active
