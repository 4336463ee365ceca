"""Starts helper processes that Ctrl-C and a closing terminal do not reach."""

import subprocess
import sys
import threading
from collections.abc import Sequence
from typing import Any


def spawn(module: str, arguments: Sequence[str] = (), **streams: Any) -> "subprocess.Popen[bytes]":
    """-P keeps a user's own `drivers` or `protocols` folder off the import path."""
    apart: dict[str, Any] = {"start_new_session": True}
    if sys.platform == "win32":
        apart = {"creationflags": subprocess.CREATE_NEW_PROCESS_GROUP | subprocess.CREATE_NO_WINDOW}
    pipes: dict[str, Any] = {
        "stdin": subprocess.PIPE,
        "stdout": subprocess.PIPE,
        "stderr": subprocess.DEVNULL,
    }
    command = [sys.executable, "-P", "-m", module, *arguments]
    return subprocess.Popen(command, bufsize=0, **apart, **(pipes | streams))


def tell(process: "subprocess.Popen[bytes]", line: str) -> bool:
    """Whether the process was there to take the line."""
    try:
        return bool(process.stdin and process.stdin.write(line.encode() + b"\n"))
    except (OSError, ValueError):
        return False


def answer(process: "subprocess.Popen[bytes]", patience: float) -> str:
    """Its first line; empty if it dies or stays silent."""
    timer = threading.Timer(patience, process.kill)
    timer.start()
    try:
        return process.stdout.readline().decode().strip() if process.stdout else ""
    finally:
        timer.cancel()


def dismiss(process: "subprocess.Popen[bytes]", patience: float) -> None:
    """Close its input, which is the cue to end."""
    for stream in filter(None, (process.stdin, process.stdout)):
        stream.close()
    try:
        process.wait(patience)
    except subprocess.TimeoutExpired:
        process.kill()
        process.wait()
