"""Notifications through apprise. They never block, and their addresses are never shown."""

import contextlib
import logging
import math
import threading
import time
from collections import deque
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from labrig.errors import InputError
from labrig.settings.rig import Notify

_REPEAT_AFTER = 600.0
"""Seconds before the same fault is sent again."""
_SLOWEST_SERVER = 60.0
"""Seconds that a server may take over each answer, unless its address says otherwise."""
_RETRY_PAUSES = (2.0, 10.0, 30.0, 120.0, 600.0)
"""Seconds. The last is repeated for as long as the campaign lasts."""
_LAST_PAUSES = (1.0, 2.0, 4.0)
"""Seconds between the attempts that are left once the campaign is over."""
_LAST_WAIT = 90.0
"""Seconds for which the end of the process waits for them."""
_MOST_UNSENT = 200


class _Message(NamedTuple):
    title: str
    body: str
    retried: bool = True
    """A heartbeat is not: a late one would say that all is well when it may not be."""


class _Courier:
    """Takes messages to one address on a thread of its own, so that none holds up another."""

    def __init__(self, service: Any, on_failure: Callable[[], None]) -> None:
        self._service, self._on_failure = service, on_failure
        self.unsent: deque[_Message] = deque(maxlen=_MOST_UNSENT)
        self._changed = threading.Condition()
        self._news = self._closing = False
        self.thread = threading.Thread(target=self._work, name="notifier", daemon=True)
        self.thread.start()

    def take(self, message: _Message) -> None:
        with self._changed:
            self.unsent.append(message)
            self._news = True
            self._changed.notify()

    def close(self) -> None:
        with self._changed:
            self._closing = True
            self._changed.notify()

    def _work(self) -> None:
        failures = 0
        while True:
            pause = _RETRY_PAUSES[min(failures, len(_RETRY_PAUSES)) - 1] if failures else None
            with self._changed:
                self._changed.wait_for(lambda: self._news or self._closing, pause)
                self._news = False
            if self._closing:
                break
            failures = 0 if self._deliver_all() else failures + 1
            if failures == 1:
                self._on_failure()
        for pause in _LAST_PAUSES:
            if self._deliver_all():
                return
            time.sleep(pause)
        self._deliver_all()

    def _deliver_all(self) -> bool:
        """In order; but at the end the newest first, since it says how the campaign ended."""
        closing, delivered = self._closing, True
        with self._changed:
            messages = list(reversed(self.unsent) if closing else self.unsent)
        for message in messages:
            if self._closing != closing:
                break
            taken = self._deliver(message)
            delivered &= taken
            if taken or not message.retried:
                with self._changed, contextlib.suppress(ValueError):
                    self.unsent.remove(message)
        return delivered

    def _deliver(self, message: _Message) -> bool:
        title, body, _ = message
        try:
            return bool(self._service.notify(body or title, title, body_format="text"))
        except Exception:  # The text of an error could hold the address.
            return False


class Notifier:
    def __init__(self, settings: Notify) -> None:
        self.on_failure: Callable[[str], None] = lambda _: None
        self.describe: Callable[[], str] = str
        """Gives the text of a heartbeat."""
        self._sent: dict[str, float] = {}
        self._lock = threading.Lock()
        services = [_service(url, number) for number, url in enumerate(settings.urls, 1)]
        self._couriers = [
            _Courier(service, partial(self._failed, number))
            for number, service in enumerate(services, 1)
        ]
        self._closing = threading.Event()
        if settings.heartbeat_s and services:
            beat = partial(self._beat, settings.heartbeat_s)
            threading.Thread(target=beat, name="heartbeat", daemon=True).start()

    def send(self, title: str, body: str) -> None:
        for courier in self._couriers:
            courier.take(_Message(title, body))

    def send_sparingly(self, topic: str, title: str, body: str) -> None:
        now = time.monotonic()
        with self._lock:
            if now - self._sent.get(topic, -math.inf) < _REPEAT_AFTER:
                return
            self._sent = {key: at for key, at in self._sent.items() if now - at < _REPEAT_AFTER}
            self._sent[topic] = now
        self.send(title, body)

    def close(self) -> None:
        """Waits for what is still unsent, and says what was never taken."""
        self._closing.set()
        for courier in self._couriers:
            courier.close()
        deadline = time.monotonic() + _LAST_WAIT
        for number, courier in enumerate(self._couriers, 1):
            while courier.thread.is_alive() and time.monotonic() < deadline:
                courier.thread.join(0.1)
            if lost := [message for message in courier.unsent.copy() if message.retried]:
                self.on_failure(
                    f"notification address {number} did not take {len(lost)} of the messages; "
                    f'the last was "{lost[-1].title}"'
                )

    def _failed(self, number: int) -> None:
        self.on_failure(f"notification address {number} did not take a message; it is tried again")

    def _beat(self, period: float) -> None:
        while not self._closing.wait(period):
            message = _Message("labrig: heartbeat", self.describe(), retried=False)
            for courier in self._couriers:
                if all(unsent.retried for unsent in courier.unsent.copy()):
                    courier.take(message)


def _service(url: str, number: int) -> Any:
    import apprise

    logging.getLogger("apprise").disabled = True
    service = apprise.Apprise()
    if not service.add(url):
        raise InputError(
            f"address {number} in notify.urls is not one that apprise understands",
            "It should look like mailto://…, slack://…, workflows://… or json://….",
        )
    for server in service:
        # apprise gives up after 4 s, or 15 s for mail, which a busy server can exceed.
        for key, limit in (("cto=", "socket_connect_timeout"), ("rto=", "socket_read_timeout")):
            if key not in url:
                setattr(server, limit, _SLOWEST_SERVER)
    return service
