"""Serves the live page: here for `labrig watch`, or in a process of its own beside a run.

That process outlives its runner, since people look most after the end or a trip. It holds no lock
and no instrument, and it ends after some days, or when a newer page needs its place.
"""

import contextlib
import json
import math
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
from typing import TYPE_CHECKING

from labrig import processes
from labrig.errors import InputError
from labrig.recording.campaigns import locate
from labrig.recording.ownership import publishing_page
from labrig.viewing.lingering import Listing, free_port

if TYPE_CHECKING:
    from labrig.viewing.watched import Watched

DEFAULT_PORT = 8215
_ANNOUNCEMENT = "Live page: "
_DEFAULT_DAYS = 4.0
"""For which a page outlives its run: from a trip on Friday to the end of a long weekend."""
_LAST_WORDS = 2.0
"""Seconds for which open pages may still fetch how the run ended, if the page does not stay."""
_LOOK_EVERY = 0.5
"""Seconds between a server's signs of life, and so its delay in making way for another."""
_HANDOVER = 5.0
"""Seconds to wait for the page of a finished run to give up its port."""


@dataclass(frozen=True)
class Binding:
    host: str = "127.0.0.1"
    port: int = DEFAULT_PORT
    browser: bool = False


class Dashboard:
    """The runner's end. Nothing that happens to the page's process reaches the run."""

    def __init__(self, binding: Binding, say: Callable[[str], None]) -> None:
        self._say, self._days, self._stays = say, _days_to_stay(), False
        self._process = processes.spawn("labrig.viewing.dashboard")
        processes.tell(self._process, json.dumps(asdict(binding)))

    def show(self, place: Path) -> None:
        """`place` is the campaign's folder, or its one run file."""
        processes.tell(self._process, json.dumps(str(place.absolute())))
        answer = processes.answer(self._process, 20)
        self._say(answer or "The live page did not start.")
        if answer.startswith(_ANNOUNCEMENT) and self._days:
            self._stays = True
            self._say(f"It stays up for {self._days:g} days after the run (LABRIG_PAGE_DAYS).")

    def close(self) -> None:
        if self._stays:
            for stream in filter(None, (self._process.stdin, self._process.stdout)):
                stream.close()
            threading.Thread(target=self._process.wait, name="page", daemon=True).start()
        else:
            processes.dismiss(self._process, _LAST_WORDS + 3)


def _days_to_stay() -> float:
    text = os.environ.get("LABRIG_PAGE_DAYS") or _DEFAULT_DAYS
    with contextlib.suppress(ValueError):
        if 0 <= (days := float(text)) < math.inf:
            return days
    raise InputError(f"LABRIG_PAGE_DAYS is {text!r}, and must be a number of days, 0 or more")


def _listen(binding: Binding, patience: float = 0.0) -> socket.socket:
    """On the wanted port if it comes free within `patience` seconds, or else on any."""
    family = socket.AF_INET6 if ":" in binding.host else socket.AF_INET
    deadline = time.monotonic() + patience
    while True:
        with contextlib.suppress(OSError):
            return socket.create_server((binding.host, binding.port), family=family)
        if time.monotonic() >= deadline:
            break
        time.sleep(0.05)
    try:
        return socket.create_server((binding.host, 0), family=family)
    except OSError as error:
        raise InputError(f"the live page cannot listen on {binding.host}: {error}") from None


def _has_screen() -> bool:
    return sys.platform != "linux" or bool(
        os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY")
    )


def serve(path: Path, binding: Binding, beside_runner: bool = False) -> None:
    """Show a campaign, one of its cells or one run, until interrupted.

    Beside a runner, the end of stdin says that the runner has gone, however it went.
    """
    import uvicorn

    from labrig.viewing.server import LOOPBACK, make_app
    from labrig.viewing.watched import Watched

    watched, token = Watched(path.absolute()), secrets.token_urlsafe(16)
    app = make_app(watched, token, public=binding.host not in LOOPBACK)
    server = uvicorn.Server(
        uvicorn.Config(
            app, log_level="critical", timeout_graceful_shutdown=1, lifespan="off", ws="none"
        )
    )

    def outlast_runner() -> None:
        try:
            sys.stdin.read()
            _linger(watched, port)
        finally:
            watched.closing = server.should_exit = True

    patience = _HANDOVER if beside_runner and free_port(binding.port) else 0.0
    with _listen(binding, patience) as listener:
        host = socket.gethostname() if binding.host in ("0.0.0.0", "::") else binding.host
        host, port = f"[{host}]" if ":" in host else host, listener.getsockname()[1]
        address = f"http://{host}:{port}/?token={token}"
        with publishing_page(locate(path).place, address):
            print(_ANNOUNCEMENT + address, flush=True)
            if binding.browser and _has_screen():
                threading.Thread(target=webbrowser.open, args=[address], daemon=True).start()
            if beside_runner:
                threading.Thread(target=outlast_runner, daemon=True).start()
            server.run([listener])


def _linger(watched: "Watched", port: int) -> None:
    """Returns when the page's days are up, its files are gone, or it is asked to make way."""
    if not (days := _days_to_stay()) or not watched.has_files():
        time.sleep(_LAST_WORDS if watched.viewers else 0.0)
        return
    # Windows would not let the user delete or rename a folder that this process stands in.
    os.chdir(Path(sys.executable).anchor)
    end = time.time() + days * 86_400
    with contextlib.closing(Listing(port, watched.path)) as listing:
        watched.lingers = True
        while time.time() < end and not watched.closing and watched.path.exists():
            time.sleep(_LOOK_EVERY)
            if not listing.renew():
                return


def main() -> None:
    import psutil

    import labrig.viewing.server  # noqa: F401  Loaded while the runner is still connecting.

    binding, first = Binding(**json.loads(sys.stdin.readline())), sys.stdin.readline()
    if not binding.browser:  # A browser started from here would inherit the low priority.
        with contextlib.suppress(psutil.Error):
            psutil.Process().nice(getattr(psutil, "BELOW_NORMAL_PRIORITY_CLASS", 5))
    try:
        if first:
            serve(Path(json.loads(first)), binding, beside_runner=True)
    except InputError as error:
        print(error, flush=True)


if __name__ == "__main__":
    main()
