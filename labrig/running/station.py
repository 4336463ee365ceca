"""The rig for as long as a campaign lasts, with the one way out that makes it safe."""

import contextlib
import logging
import os
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from drivers import Clock
from labrig.recording.ownership import campaign_file, claim_instruments
from labrig.running import signals
from labrig.running.agenda import Agenda
from labrig.running.climate import Climate, make_chamber_safe
from labrig.running.crew import Crew
from labrig.running.instruments import Instruments, open_instruments
from labrig.running.links import ChamberLink, LoggerLink
from labrig.running.notify import Notifier
from labrig.running.orders import Ended, Orders, Outcome
from labrig.running.watchdog import HANG, Watchdog
from labrig.settings.rig import Rig

Status = dict[str, Any]

_STOPPED = Outcome("aborted", "stopped at the user's request")


def _ignore(*_: object) -> None:
    pass


@dataclass(frozen=True)
class Audience:
    """Whoever watches a campaign. Only `report` may block. By default nobody does."""

    say: Callable[[str], None] = _ignore
    warn: Callable[[str], None] = _ignore
    """Of something that was assumed in planning."""
    event: Callable[[float, str, str], None] = _ignore
    """Gets each event's time, level and message."""
    begin: Callable[[Callable[[], list[Status]]], None] = _ignore
    """The first files have been made. Gets what gives each cell's latest status."""
    report: Callable[[Path], None] = _ignore
    """Gets each finished run."""
    words: Callable[[Status], str] = lambda status: f"{status['state']} {status['message']}"
    """A status in one line, for a notification."""


class Station:
    """Owns the instruments and their links, the chamber's commanded state, stop and pause, the
    queue, the watchdog and the notifier. Every cell's thread uses it."""

    def __init__(
        self,
        orders: Orders,
        rig: Rig,
        clock: Clock,
        agenda: Agenda,
        notifier: Notifier,
        audience: Audience,
    ) -> None:
        self.rig, self.options, self.agenda = rig, orders.options, agenda
        self.trust_cell = orders.trust_cell
        self.cells = [each.cell for each in orders.cells]
        self.crew = Crew(clock)
        self.clock = self.crew.clock
        self.identities: dict[str, dict[str, str]] = {}
        """By channel and kind of instrument."""
        self.held_open: list[Path] = []
        """Runs whose files could not be finished because another program has them open."""
        self.begun = False
        """Until a file is open, nothing has been changed and no way out is needed."""
        self._notifier, self._audience = notifier, audience
        self._names = [each.name for each in orders.cells]
        self._places = {name: orders.place / name for name in self._names}
        self._requests = {
            name: [str(campaign_file(place, kind)) for kind in ("stop", "pause")]
            for name, place in self._places.items()
        }
        self._silence = HANG + rig.tables["potentiostat"].get("timeout_s", 5)
        self._halted: Outcome | None = None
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
        awake = self._held.enter_context(_awake())
        return "" if awake else "the PC cannot be kept awake from here; turn its sleep off"

    @contextlib.contextmanager
    def uninterruptible(self) -> Iterator[None]:
        """Within this, a signal only asks the cells to stop, and every way out is made safe."""
        with signals.deferred() as self._interruption:
            try:
                yield
            finally:
                if self.begun:
                    self.make_safe()

    def guard_files(self, runs: Sequence[Path]) -> None:
        """Tell the watchdog whose logs to write in."""
        if self._watchdog:
            self._watchdog.guard(runs)

    def allow(self, channel: str, seconds: float) -> None:
        if self._watchdog:
            self._watchdog.allow(channel, seconds)

    def attend(self, channel: str) -> bool:
        """Raises `Ended` if the cell is to stop. Returns whether it is paused."""
        self.allow(channel, self._silence)
        if self._halted:
            raise Ended(self._halted)
        if self._interruption.cause:
            raise Ended(Outcome("aborted", self._interruption.cause))
        stop, pause = self._requests[channel]
        if channel in self._stopped or os.path.exists(stop):
            raise Ended(_STOPPED)
        return os.path.exists(pause)

    def request_stop(self, channel: str) -> None:
        self._stopped.add(channel)

    def halt(self, outcome: Outcome) -> None:
        """Stop every cell."""
        self._halted = self._halted or outcome

    def leave(self, channel: str, outcome: Outcome) -> tuple[str, str] | None:
        """A cell's run or its wait is over, and its current is off.

        If that ends the campaign, the chamber is made safe, and this is the event that says so.
        """
        self.agenda.finish(channel, outcome)
        self.climate.leave(channel)
        return self.make_safe() if self._halted or self.agenda.is_over() else None

    def make_safe(self) -> tuple[str, str] | None:
        """The one way out for the chamber. Gives the level and message of what was done.

        It acts once, and whoever comes second waits for the first. A chamber that no protocol
        has set is left alone after a campaign in which nothing went wrong.
        """
        link = self.climate.link
        untouched = self.climate.setpoint is None and not self._halted and self.agenda.went_well
        if link is None or (untouched and not self._making_safe):
            return None
        with self._lock:
            first, self._making_safe = not self._making_safe, True
        if first:
            done, message = False, "the chamber is NOT in its safe state"
            try:
                link.stop()
                done, message = make_chamber_safe(
                    link.chamber, self.rig.settings.safety, self.clock
                )
            finally:
                self._safe = ("info" if done else "error", message)
                if not done:
                    self.alarm("", message)
        while self._safe is None:
            self.clock.sleep(0.1)
        return self._safe

    def release(self) -> None:
        """Let go of the instruments, so that the next campaign need not wait for our reports."""
        self._held.close()

    def tell(self, channel: str, protocol: str, when: float, level: str, message: str) -> None:
        """An event of a run, for the terminal; a fault is notified too."""
        named = f"{channel}: {message}" if channel else message
        self._audience.event(when, level, named)
        if level == "fault":
            shared = message.startswith(("chamber", "logger", "the ambient", "the watchdog"))
            text = message if shared else named
            self._notifier.send_sparingly(
                text[: 24 + len(channel)], f"labrig: fault in {protocol}", text
            )

    def alarm(self, channel: str, message: str) -> None:
        """The rig could not be made safe."""
        self._notifier.send(
            "labrig: the rig needs you", f"{channel}: {message}" if channel else message
        )

    def postpone(self, run: Path, cause: str) -> None:
        self.held_open.append(run)
        self._audience.say(cause)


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
