"""The live terminal view, on its own thread: a frozen or closed terminal never stalls the run."""

import contextlib
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from typing import TextIO

from labrig.viewing import wording
from labrig.viewing.wording import Status

_PLAIN_EVERY = 10.0
_STYLES = {"warning": "yellow", "fault": "yellow", "error": "bold red"}


class Terminal:
    """A table that redraws itself, or plain lines where `stream` is no terminal."""

    def __init__(self, stream: TextIO) -> None:
        self.describe: Callable[[], Status] = dict
        self.describe_all: Callable[[], Sequence[Status]] = lambda: [self.describe()]
        """With several cells, each one's status."""
        self._stream = stream
        self._lines: deque[tuple[str, str]] = deque(maxlen=1000)
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._work, name="terminal", daemon=True)
        self._thread.start()

    def say(self, line: str, level: str = "info") -> None:
        self._lines.append((wording.printable(line), _STYLES.get(level, "")))

    def event(self, when: float, level: str, message: str) -> None:
        text = message if level == "info" else f"{level}: {message}"
        self.say(f"{wording.duration(when):>9}  {text}", level)

    def close(self) -> None:
        self._closing.set()
        self._thread.join(5)

    def _statuses(self) -> list[Status]:
        return [status for status in self.describe_all() if status]

    def _rounds(self, period: float) -> Iterator[list[tuple[str, str]]]:
        closing = False
        while not closing:
            closing = self._closing.wait(period)
            yield [self._lines.popleft() for _ in range(len(self._lines))]

    def _work(self) -> None:
        with contextlib.suppress(OSError, ValueError):
            self._draw() if self._stream.isatty() else self._log()

    def _log(self) -> None:
        shown = time.monotonic()
        for lines in self._rounds(0.1):
            if time.monotonic() - shown > _PLAIN_EVERY and (statuses := self._statuses()):
                shown = time.monotonic()
                lines += [(wording.printable(wording.one_line(each)), "") for each in statuses]
            for line, _ in lines:
                print(line, file=self._stream, flush=True)

    def _draw(self) -> None:
        from rich.console import Console
        from rich.live import Live
        from rich.progress_bar import ProgressBar
        from rich.table import Table
        from rich.text import Text

        with Live(
            console=Console(file=self._stream),
            auto_refresh=False,
            redirect_stdout=False,
            redirect_stderr=False,
        ) as live:
            for lines in self._rounds(0.5):
                for line, style in lines:
                    live.console.print(Text(line, style), soft_wrap=True)
                if statuses := self._statuses():
                    table = Table.grid(padding=(0, 2))
                    if (progress := _leader(statuses).get("progress")) is not None:
                        table.add_row("", ProgressBar(1.0, progress, width=40))
                    for label, text in _rows(statuses):
                        styled = Text(wording.printable(text), _STYLES.get(label.lower(), ""))
                        table.add_row(Text(wording.printable(label), "bold"), styled)
                    live.update(table, refresh=True)


def _leader(statuses: Sequence[Status]) -> Status:
    """The cell that speaks for the campaign: one that has stopped no longer knows how it goes."""
    return next((status for status in statuses if status["status"] == "running"), statuses[0])


def _rows(statuses: Sequence[Status]) -> list[tuple[str, str]]:
    leader = _leader(statuses)
    if len(statuses) == 1:
        return wording.rows(leader)
    cells = [row for status in statuses for row in wording.glance(status)]
    shared = [row for row in wording.rows(leader) if row[0] in ("Run", "Progress", "Campaign")]
    return [*shared, *cells]
