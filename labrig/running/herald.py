"""Tells people what happens: on the terminal, in the runs' logs, and by notification."""

import contextlib
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from labrig.recording.ownership import add_to_log
from labrig.running.notify import Notifier
from labrig.running.orders import Result
from labrig.settings.rig import Notify

Status = dict[str, Any]

_TOPIC = 24
"""Faults that begin with the same so many characters count as one."""


def _ignore(*_: object) -> None:
    pass


@dataclass(frozen=True)
class Audience:
    """Whoever watches a campaign. Only `begin` and `report` may block. By default nobody does."""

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


class _Followed(NamedTuple):
    run: Path
    describe: Callable[[], Status]
    event: Callable[[str, str], None]


class Herald:
    """Any thread may use it, and only `close` waits."""

    def __init__(self, settings: Notify, audience: Audience, place: Path) -> None:
        self.audience, self._place = audience, place
        self._latest: dict[str, _Followed] = {}
        """By channel, its present or last run."""
        self._notifier = Notifier(settings)
        self._notifier.describe = lambda: "\n".join(map(audience.words, self.statuses()))
        self._notifier.on_failure = self._undelivered

    def follow(
        self,
        channel: str,
        run: Path,
        describe: Callable[[], Status],
        event: Callable[[str, str], None],
    ) -> None:
        self._latest[channel] = _Followed(run, describe, event)

    def statuses(self) -> list[Status]:
        return [each.describe() for each in list(self._latest.values())]

    def event(self, channel: str, when: float, level: str, message: str) -> None:
        self.audience.event(when, level, _named(channel, message))

    def fault(self, channel: str, protocol: str, message: str) -> None:
        """Give no channel for one that every cell sees, and it is sent once."""
        topic, title = _named(channel, message[:_TOPIC]), f"labrig: fault in {protocol}"
        self._notifier.send_sparingly(topic, title, _named(channel, message))

    def alarm(self, channel: str, message: str) -> None:
        """The rig could not be made safe."""
        self._notifier.send("labrig: the rig is NOT safe", _named(channel, message))

    def ended(self, results: Sequence[Result]) -> None:
        """Of one cell's trouble, or of all the cells that have completed a protocol."""
        subject, lines = "the campaign", []
        for channel, run, outcome in results:
            if run:
                status = self._latest[channel].describe()
                subject = status["name"]
                lines += [self.audience.words(status), str(run)]
            else:
                lines += [_named(channel, str(outcome)), str(self._place)]
        channel, _, outcome = results[0]
        where = f" on {channel}" if channel and not outcome.completed else ""
        self._notifier.send(f"labrig: {subject} {outcome.status}{where}", "\n".join(lines))

    def say(self, channel: str, line: str) -> None:
        self.audience.say(_named(channel, line))

    def log(self, level: str, message: str, channel: str | None = None) -> None:
        """What belongs to no open run goes to the terminal and into the latest logs."""
        self.say(channel or "", message)
        self.write_logs(f"{level:7}  {message}", None if channel is None else [channel])

    def write_logs(self, text: str, channels: Iterable[str] | None = None) -> None:
        for channel in list(self._latest) if channels is None else channels:
            with contextlib.suppress(KeyError):
                add_to_log(self._latest[channel].run, text)

    def close(self) -> None:
        self._notifier.close()

    def _undelivered(self, message: str) -> None:
        followed = list(self._latest.values())
        live = [each for each in followed if each.describe()["status"] == "running"]
        for each in live:
            each.event("warning", message)
        if not live:
            self.log("warning", message)


def _named(channel: str, message: str) -> str:
    return f"{channel}: {message}" if channel else message
