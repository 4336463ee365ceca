"""Notifications through apprise. They never block, and their addresses are never shown."""

import contextlib
import logging
import queue
import threading
import time
from collections.abc import Callable
from typing import Any

from labrig.errors import InputError
from labrig.settings.rig import Notify

_REPEAT_AFTER = 600.0


class Notifier:
    def __init__(self, settings: Notify) -> None:
        self.on_failure: Callable[[str], None] = lambda _: None
        self.describe: Callable[[], str] = str
        """Gives the text of a heartbeat."""
        self._heartbeat = settings.heartbeat_s
        self._messages: queue.Queue[tuple[str, str] | None] = queue.Queue()
        self._sent: dict[str, float] = {}
        self._services = [_service(url, number) for number, url in enumerate(settings.urls, 1)]
        self._thread = threading.Thread(target=self._work, name="notifier", daemon=True)
        self._thread.start()

    def send(self, title: str, body: str) -> None:
        self._messages.put((title, body))

    def send_sparingly(self, topic: str, title: str, body: str) -> None:
        now = time.monotonic()
        self._sent = {key: when for key, when in self._sent.items() if now - when < _REPEAT_AFTER}
        if topic not in self._sent:
            self._sent[topic] = now
            self.send(title, body)

    def close(self) -> None:
        self._messages.put(None)
        self._thread.join(20)

    def _work(self) -> None:
        while True:
            try:
                message = self._messages.get(timeout=self._heartbeat)
            except queue.Empty:
                message = ("labrig: heartbeat", self.describe())
            if message is None:
                return
            # Side by side, so that one silent service does not hold up the others.
            threads = [
                threading.Thread(target=self._deliver, args=(number, *message), daemon=True)
                for number in range(len(self._services))
            ]
            for thread in threads:
                thread.start()
            deadline = time.monotonic() + 8
            for thread in threads:
                thread.join(max(deadline - time.monotonic(), 0))

    def _deliver(self, index: int, title: str, body: str) -> None:
        with contextlib.suppress(Exception):  # The text of an error could hold the address.
            if self._services[index].notify(body or title, title, body_format="text"):
                return
        self.on_failure(f"notification address {index + 1} did not take the message")


def _service(url: str, number: int) -> Any:
    import apprise

    logging.getLogger("apprise").disabled = True
    service = apprise.Apprise()
    if not service.add(url):
        raise InputError(
            f"address {number} in notify.urls is not one that apprise understands",
            "It should look like mailto://…, slack://…, workflows://… or json://….",
        )
    return service
