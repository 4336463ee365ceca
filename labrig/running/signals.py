"""Turns every way of asking the process to end into a flag, so that clean-up is never cut short."""

import contextlib
import ctypes
import signal
import sys
import threading
from collections.abc import Iterator
from dataclasses import dataclass

_NAMES = ("SIGINT", "SIGTERM", "SIGHUP", "SIGQUIT", "SIGBREAK", "SIGTSTP")
_FIRST_CLOSING_EVENT = 2
"""Windows console events from this one on (close, log-off, shutdown) end the process."""


@dataclass
class Interruption:
    cause: str = ""


@contextlib.contextmanager
def deferred() -> Iterator[Interruption]:
    interruption = Interruption()

    def note(number: int, _: object) -> None:
        name = "Ctrl-C" if number == signal.SIGINT else signal.Signals(number).name
        interruption.cause = interruption.cause or f"interrupted by {name}"

    with contextlib.ExitStack() as stack:
        if threading.current_thread() is threading.main_thread():
            for name in (name for name in _NAMES if hasattr(signal, name)):
                number = getattr(signal, name)
                # Under nohup the user has asked for the run to outlive the terminal.
                if name != "SIGHUP" or signal.getsignal(number) != signal.SIG_IGN:
                    stack.callback(signal.signal, number, signal.signal(number, note))
        stack.enter_context(_console_closing(interruption))
        yield interruption


@contextlib.contextmanager
def _console_closing(interruption: Interruption) -> Iterator[None]:
    """Windows kills the process when this handler returns, or after 5 s, so it waits for us."""
    if sys.platform == "win32":
        finished = threading.Event()

        def handle(event: int) -> bool:
            if event >= _FIRST_CLOSING_EVENT:
                interruption.cause = interruption.cause or "the console was closed"
                finished.wait(4.5)
            return False

        handler = ctypes.WINFUNCTYPE(ctypes.c_bool, ctypes.c_uint32)(handle)
        ctypes.windll.kernel32.SetConsoleCtrlHandler(handler, True)
        try:
            yield
        finally:
            finished.set()
            ctypes.windll.kernel32.SetConsoleCtrlHandler(handler, False)
    else:
        yield
