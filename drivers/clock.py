"""Time, as seconds on a monotonic scale that the wall clock cannot move."""

import threading
import time
from collections.abc import Callable
from typing import Protocol

Task = Callable[[], float]
"""Does one round of work and returns the seconds until its next."""


class Clock(Protocol):
    slack: float
    """Seconds of this clock that may pass, beyond the usual, while the PC is briefly busy."""
    poll_interval: float

    def now(self) -> float: ...

    def sleep(self, seconds: float) -> None: ...

    def repeat(self, task: Task, name: str) -> Callable[[], None]:
        """Run `task` again and again without delaying the caller; return what cancels it."""


class RealClock:
    """Runs `speed` times as fast as real time. Tasks get a thread each."""

    def __init__(self, speed: float = 1.0, start: float = 0.0) -> None:
        self._speed, self._start, self._origin = speed, start, time.perf_counter()
        self.slack = 1.5 * max(speed - 1, 0.0)
        self.poll_interval = max(0.25, min(0.005 * speed, 1.0))

    def now(self) -> float:
        return self._start + (time.perf_counter() - self._origin) * self._speed

    def sleep(self, seconds: float) -> None:
        time.sleep(max(seconds, 0.0) / self._speed)

    def repeat(self, task: Task, name: str) -> Callable[[], None]:
        cancelled = threading.Event()

        def loop() -> None:
            while not cancelled.wait(max(task(), 0.0) / self._speed):
                pass

        threading.Thread(target=loop, name=name, daemon=True).start()
        return cancelled.set


class VirtualClock:
    """Moves only when slept on, running the tasks that fall due. Work takes no time on it."""

    slack = 0.0
    poll_interval = 1.0

    def __init__(self, start: float = 0.0) -> None:
        self._now = start
        self._due: dict[Task, float] = {}

    def now(self) -> float:
        return self._now

    def skip(self, seconds: float) -> None:
        """Let time pass inside a simulated instrument, leaving tasks for the next `sleep`."""
        self._now += seconds

    def sleep(self, seconds: float) -> None:
        end = self._now + max(seconds, 0.0)
        while self._due and self._due[task := min(self._due, key=self._due.__getitem__)] <= end:
            self._now = max(self._now, self._due[task])
            self._due[task] = self._now + max(task(), 1e-3)
        self._now = max(self._now, end)

    def repeat(self, task: Task, name: str) -> Callable[[], None]:
        def cancel() -> None:
            self._due.pop(task, None)

        self._due[task] = self._now
        return cancel
