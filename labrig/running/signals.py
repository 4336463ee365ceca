"""Turns every way of asking the process to end into a flag, so that clean-up is never cut short."""

import contextlib
import ctypes
import signal
import sys
import threading
from collections.abc import Iterator
from dataclasses import dataclass

_NAMES = ("SIGINT", "SIGTERM", "SIGHUP", "SIGQUIT", "SIGBREAK", "SIGTSTP")
_CONSOLE_CLOSED = 2
"""A Windows console event. Those above it are a log-off and a shutdown."""
_CONSOLE_GRACE_S = 4.5
"""Windows allows 5 s."""
_SESSION_GRACE_S = 60.0
"""A forced restart allows 30 s; otherwise the user is asked whether to wait."""
_SESSION_ENDED = "Windows is logging off, restarting or closing its programs"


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
        stack.enter_context(_windows_closing(interruption))
        yield interruption


@contextlib.contextmanager
def _windows_closing(interruption: Interruption) -> Iterator[None]:
    """Windows ends the process once it has been told, so each listener waits for us to finish."""
    if sys.platform == "win32":
        from labrig.windows import session

        finished = threading.Event()

        def hold(cause: str, seconds: float) -> None:
            interruption.cause = interruption.cause or cause
            finished.wait(seconds)

        def handle(event: int) -> bool:
            if event == _CONSOLE_CLOSED:
                hold("the console was closed", _CONSOLE_GRACE_S)
            elif event > _CONSOLE_CLOSED:
                hold(_SESSION_ENDED, _SESSION_GRACE_S)
            return False

        handler = ctypes.WINFUNCTYPE(ctypes.c_bool, ctypes.c_uint32)(handle)
        ctypes.windll.kernel32.SetConsoleCtrlHandler(handler, True)
        with session.listening(lambda: hold(_SESSION_ENDED, _SESSION_GRACE_S)):
            try:
                yield
            finally:
                finished.set()
                ctypes.windll.kernel32.SetConsoleCtrlHandler(handler, False)
    else:
        yield
