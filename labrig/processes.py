"""Starts helper processes that Ctrl-C and a closing terminal do not reach."""

import contextlib
import subprocess
import sys
import threading
from collections.abc import Sequence
from typing import IO, Any, Protocol


class Helper(Protocol):
    """The part of `subprocess.Popen` that the functions here need."""

    pid: int
    stdin: IO[bytes] | None
    stdout: IO[bytes] | None

    def poll(self) -> int | None: ...

    def wait(self, timeout: float | None = None) -> int: ...

    def kill(self) -> None: ...


def spawn(module: str, arguments: Sequence[str] = (), **streams: Any) -> "subprocess.Popen[bytes]":
    apart: dict[str, Any] = {"start_new_session": True}
    if sys.platform == "win32":
        apart = {"creationflags": subprocess.CREATE_NEW_PROCESS_GROUP | subprocess.CREATE_NO_WINDOW}
    pipes: dict[str, Any] = {
        "stdin": subprocess.PIPE,
        "stdout": subprocess.PIPE,
        "stderr": subprocess.DEVNULL,
    }
    return subprocess.Popen(_command(module, arguments), bufsize=0, **(apart | pipes | streams))


def spawn_survivor(module: str) -> Helper:
    """One that must outlive the terminal or IDE which started us, however that ends."""
    if sys.platform == "win32":
        from labrig.windows import adoption

        if adopted := adoption.start(_command(module, ())):
            return adopted
        with contextlib.suppress(PermissionError):
            return spawn(
                module, creationflags=adoption.FLAGS | subprocess.CREATE_BREAKAWAY_FROM_JOB
            )
    return spawn(module)


def may_die_with_us(process: Helper) -> bool:
    """Whether it is still in a Windows job object, which its owner can end as a whole."""
    if sys.platform == "win32":
        from labrig.windows import adoption

        with contextlib.suppress(OSError):
            return adoption.in_a_job(process.pid)
    return False


def _command(module: str, arguments: Sequence[str]) -> list[str]:
    """-P keeps a user's own `drivers` or `protocols` folder off the import path."""
    return [sys.executable, "-P", "-m", module, *arguments]


def tell(process: Helper, line: str) -> bool:
    """Whether the process was there to take the line."""
    try:
        return bool(process.stdin and process.stdin.write(line.encode() + b"\n"))
    except (OSError, ValueError):
        return False


def answer(process: Helper, patience: float) -> str:
    """Its first line; empty if it dies or stays silent."""
    timer = threading.Timer(patience, process.kill)
    timer.start()
    try:
        return process.stdout.readline().decode().strip() if process.stdout else ""
    finally:
        timer.cancel()


def dismiss(process: Helper, patience: float) -> None:
    """Close its input, which is the cue to end."""
    for stream in filter(None, (process.stdin, process.stdout)):
        stream.close()
    try:
        process.wait(patience)
    except subprocess.TimeoutExpired:
        process.kill()
        process.wait()
