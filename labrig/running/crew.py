"""A thread for each cell, on one clock.

Steps are plain blocking code, so several cells need several threads. On a real clock they run
freely. A virtual clock moves only when it is slept on, so there they take turns: one thread runs
at a time, and the one that is due first goes next. That keeps a simulated run repeatable.
"""

import itertools
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from dataclasses import dataclass, field
from typing import Generic, TypeVar

from drivers import Clock
from drivers.clock import Task, VirtualClock

T = TypeVar("T")


@dataclass(eq=False)
class _Member:
    due: tuple[float, int]
    """When it wakes, and its place among those that wake at the same time."""
    turn: threading.Semaphore = field(default_factory=lambda: threading.Semaphore(0))


class _Turns:
    """A virtual clock that several threads can sleep on."""

    def __init__(self, clock: VirtualClock) -> None:
        self.slack, self.poll_interval = clock.slack, clock.poll_interval
        self._clock = clock
        self._members: list[_Member] = []
        self._own = threading.local()
        self._tickets = itertools.count()
        self._in_tasks = False

    def now(self) -> float:
        return self._clock.now()

    def repeat(self, task: Task, name: str) -> Callable[[], None]:
        return self._clock.repeat(task, name)

    def sleep(self, seconds: float) -> None:
        member: _Member | None = getattr(self._own, "member", None)
        if self._in_tasks or (self._members and member is None):
            self._clock.skip(max(seconds, 0.0))  # A driver's own wait, within someone's turn.
        elif member is None:
            self._advance(seconds)
        else:
            member.due = (self.now() + max(seconds, 0.0), next(self._tickets))
            self._hand_on(member)

    def enlist(self, works: Sequence[Callable[[], T]]) -> list[Callable[[], T]]:
        """The works, each made to wait for its turns."""
        self._members = [_Member((self.now(), next(self._tickets))) for _ in works]
        self._members[0].turn.release()
        return [self._in_turn(*pair) for pair in zip(self._members, works, strict=True)]

    def _in_turn(self, member: _Member, work: Callable[[], T]) -> Callable[[], T]:
        def take_part() -> T:
            member.turn.acquire()
            self._own.member = member
            try:
                return work()
            finally:
                self._own.member = None
                self._members.remove(member)
                if self._members:
                    self._leave()

        return take_part

    def _first(self) -> _Member:
        return min(self._members, key=lambda member: member.due)

    def _hand_on(self, sleeper: _Member) -> None:
        first = self._first()
        self._advance(first.due[0] - self.now())
        if first is not sleeper:
            first.turn.release()
            sleeper.turn.acquire()

    def _leave(self) -> None:
        first = self._first()
        try:
            self._advance(first.due[0] - self.now())
        finally:
            first.turn.release()  # Even if a task fails, or the others would wait for ever.

    def _advance(self, seconds: float) -> None:
        self._in_tasks = True
        try:
            self._clock.sleep(seconds)
        finally:
            self._in_tasks = False


class Crew:
    """Everything that its threads use must be given `clock`."""

    def __init__(self, clock: Clock) -> None:
        self._turns = _Turns(clock) if isinstance(clock, VirtualClock) else None
        self.clock: Clock = self._turns or clock

    def together(self, works: Sequence[Callable[[], T]]) -> list[T]:
        """Their results, or the first one's error, once all have ended. The first runs here."""
        first, *others = self._turns.enlist(works) if self._turns else works
        threads = [_Apart(work) for work in others]
        try:
            results = [first()]
        finally:
            for thread in threads:
                thread.wait()
        return results + [thread.result() for thread in threads]

    def meanwhile(self, work: Callable[[], T], attend: Callable[[], None]) -> T:
        """Go on attending during a long computation. On a virtual clock that takes no time."""
        if self._turns:
            return work()
        thread = _Apart(work)
        try:
            while not thread.ended(0.1):
                attend()
        finally:
            thread.wait()
        return thread.result()


class _Apart(Generic[T]):
    """Work on a thread of its own, started at once."""

    def __init__(self, work: Callable[[], T]) -> None:
        self._work = work
        self._future: Future[T] = Future()
        self._thread = threading.Thread(target=self._run, name="crew", daemon=True)
        self._thread.start()

    def ended(self, patience: float) -> bool:
        self._thread.join(patience)
        return not self._thread.is_alive()

    def wait(self) -> None:
        while not self.ended(0.1):  # In short waits, since Windows handles no signal within one.
            pass

    def result(self) -> T:
        return self._future.result()

    def _run(self) -> None:
        try:
            self._future.set_result(self._work())
        except BaseException as error:
            self._future.set_exception(error)
