"""Serves the live page: here for `labrig watch`, or in a process of its own beside a run."""

import contextlib
import json
import os
import secrets
import socket
import sys
import threading
import time
import webbrowser
from collections.abc import Callable
from dataclasses import asdict, dataclass
from pathlib import Path

from labrig import processes
from labrig.errors import InputError

DEFAULT_PORT = 8215
_LAST_WORDS = 2.0
"""Seconds for which open pages may still fetch how the run ended."""


@dataclass(frozen=True)
class Binding:
    host: str = "127.0.0.1"
    port: int = DEFAULT_PORT
    browser: bool = False


class Dashboard:
    """The runner's end. Nothing that happens to the page's process reaches the run."""

    def __init__(self, binding: Binding, say: Callable[[str], None]) -> None:
        self._say, self._announced = say, False
        self._process = processes.spawn("labrig.viewing.dashboard")
        processes.tell(self._process, json.dumps(asdict(binding)))

    def show(self, run: Path) -> None:
        processes.tell(self._process, json.dumps(str(run.absolute())))
        if not self._announced:
            self._announced = True
            self._say(processes.answer(self._process, 20) or "The live page did not start.")

    def close(self) -> None:
        processes.dismiss(self._process, _LAST_WORDS + 3)


def _listen(binding: Binding) -> socket.socket:
    family = socket.AF_INET6 if ":" in binding.host else socket.AF_INET
    with contextlib.suppress(OSError):
        return socket.create_server((binding.host, binding.port), family=family)
    try:
        return socket.create_server((binding.host, 0), family=family)
    except OSError as error:
        raise InputError(f"the live page cannot listen on {binding.host}: {error}") from None


def _has_screen() -> bool:
    return sys.platform != "linux" or bool(
        os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY")
    )


def serve(run: Path, binding: Binding, follow_input: bool = False) -> None:
    """Until interrupted; or with `follow_input`, show each run that stdin names until it closes."""
    import uvicorn

    from labrig.viewing.server import LOOPBACK, Watched, make_app

    watched, token = Watched(run), secrets.token_urlsafe(16)
    app = make_app(watched, token, public=binding.host not in LOOPBACK)
    server = uvicorn.Server(
        uvicorn.Config(
            app, log_level="critical", timeout_graceful_shutdown=1, lifespan="off", ws="none"
        )
    )

    def follow() -> None:
        for line in sys.stdin:
            watched.follow(Path(json.loads(line)))
        time.sleep(_LAST_WORDS if watched.viewers else 0.0)
        watched.closing = server.should_exit = True

    with _listen(binding) as listener:
        host = socket.gethostname() if binding.host in ("0.0.0.0", "::") else binding.host
        host = f"[{host}]" if ":" in host else host
        address = f"http://{host}:{listener.getsockname()[1]}/?token={token}"
        print(f"Live page: {address}", flush=True)
        if binding.browser and _has_screen():
            threading.Thread(target=webbrowser.open, args=[address], daemon=True).start()
        if follow_input:
            threading.Thread(target=follow, daemon=True).start()
        server.run([listener])


def main() -> None:
    import psutil

    import labrig.viewing.server  # noqa: F401  Loaded while the runner is still connecting.

    binding, first = Binding(**json.loads(sys.stdin.readline())), sys.stdin.readline()
    if not binding.browser:  # A browser started from here would inherit the low priority.
        with contextlib.suppress(psutil.Error):
            psutil.Process().nice(getattr(psutil, "BELOW_NORMAL_PRIORITY_CLASS", 5))
    try:
        if first:
            serve(Path(json.loads(first)), binding, follow_input=True)
    except InputError as error:
        print(error, flush=True)


if __name__ == "__main__":
    main()
