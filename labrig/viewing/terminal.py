"""The live terminal view, on its own thread: a frozen or closed terminal never stalls the run."""

import contextlib
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from typing import Any, TextIO

from labrig.viewing import wording

_PLAIN_EVERY = 10.0
_STYLES = {"warning": "yellow", "fault": "yellow", "error": "bold red"}


class Terminal:
    """A table that redraws itself, or plain lines where `stream` is no terminal."""

    def __init__(self, stream: TextIO) -> None:
        self.describe: Callable[[], dict[str, Any]] = dict
        self._stream = stream
        self._lines: deque[tuple[str, str]] = deque(maxlen=1000)
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._work, name="terminal", daemon=True)
        self._thread.start()

    def say(self, line: str, level: str = "info") -> None:
        self._lines.append((wording.printable(line), _STYLES.get(level, "")))

    def event(self, when: float, level: str, message: str) -> None:
        self.say(
            f"{wording.duration(when):>9}  {'' if level == 'info' else level + ': '}{message}",
            level,
        )

    def close(self) -> None:
        self._closing.set()
        self._thread.join(5)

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
            if time.monotonic() - shown > _PLAIN_EVERY and (status := self.describe()):
                shown = time.monotonic()
                lines.append((wording.printable(wording.one_line(status)), ""))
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
                if status := self.describe():
                    table = Table.grid(padding=(0, 2))
                    table.add_row("", ProgressBar(1.0, status["progress"], width=40))
                    for label, text in wording.rows(status):
                        table.add_row(Text(label, "bold"), Text(wording.printable(text)))
                    live.update(table, refresh=True)
