"""One file that other software writes: its new rows, whatever happens to it meanwhile."""

import math
import zlib
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from labrig.errors import InputError, Warn
from labrig.recording.schema import Rows
from labrig.tables.doubts import Doubts
from labrig.tables.streams import stream_rows
from labrig.tables.table import Reader, joined
from labrig.tables.text import Replaced
from labrig.tables.values import Batch, Options

Take = Callable[[str, Rows], None]
"""Takes a stream's name and some of its rows, on the run's time."""

_TELLING_ROWS = 10
"""So many rows at its start tell a file that was saved again from a new experiment."""
_USUAL_STEP = 1.0
"""Seconds after a file's only row at which its second is expected."""
_LOOK_AGAIN = 5.0
"""Seconds before a file is opened although it looks unchanged, or was unreadable."""


class Mark(NamedTuple):
    """How far a stream has been taken: up to a time, and so many of the rows at that time."""

    time: float
    rows: int

    def after(self, times: Rows) -> "Mark":
        equal = int(np.count_nonzero(times == times[-1]))
        return Mark(float(times[-1]), equal + self.rows * bool(times[-1] == self.time))


_NOTHING = Mark(-math.inf, 0)


@dataclass(frozen=True)
class Content:
    """What is remembered of a file, also across a restart. Times are the run's."""

    shift: float
    """Seconds from the file's time to the run's."""
    stamped: bool
    first_time: float
    last_time: float
    first_rows: list[int]
    """Checksums, like the next."""
    last_row: int


class GrowingFile:
    """Its first rows wait in `opening` until `place` says where they belong in the run."""

    def __init__(
        self, path: Path, options: Options, warn: Warn, marks: Mapping[str, Mark], now: float
    ) -> None:
        self.path, self.name = path, str(path)
        self._options, self._warn = options, warn
        self.content: Content | None = None
        self.streams: set[str] = set()
        self.quantities: set[str] = set()
        self.given: set[str] = set()
        """Those of its quantities that have had a value."""
        self.doubts = Doubts()
        self.heard = now
        """When it last gave rows, on the PC's clock."""
        self.usual_gap = 0.0
        """Seconds for which it has lately gone without a row."""
        self._marks = dict(marks)
        self._failure = ""
        self._opened_as: tuple[int, int] | None = None
        self._opened_at, self._unreadable = now, False
        self._start_again()

    def _start_again(self) -> None:
        self.reader = Reader(self.path, self._warn, self._options, growing=True)
        self.opening: Batch | None = None
        self.placed = False
        self.latest = -math.inf
        """The run's time of the last row that was read."""
        self._batches: Iterator[Batch] = iter(())
        self._passed: dict[str, Mark] = {}
        """How far this reading of the file has come, which may be short of what was taken."""
        self._rows = 0
        self._first_times: list[float] = []
        """Of its first two rows."""

    @property
    def identity(self) -> str:
        return (
            f"a file of {maker}'s"
            if self.reader.rows and (maker := self.reader.heading.maker.name)
            else "a file"
        )

    @property
    def problem(self) -> str:
        """Why it gives no rows, if that is known."""
        return self._failure or (
            self.reader.skipping if self.reader.rows else self.reader.unfinished
        )

    def read(self, now: float, take: Take) -> bool:
        """One batch at most, and whether there was one. Raises `InputError` for a bad file."""
        if self.opening:
            return False
        try:
            batch = next(self._batches, None)
            if batch is None:
                if not self._worth_opening(now):
                    return False
                self._batches = self.reader.batches()
                batch = next(self._batches, None)
            self._failure = ""
            if batch:
                self._arrive(batch, now, take)
        except Replaced:
            self._start_again()
            self._opened_as = None
            return True
        except OSError as error:
            self._opened_as = None
            gone = isinstance(error, FileNotFoundError)
            self._failure = "it does not exist" if gone else f"it cannot be opened: {error}"
            return False
        except InputError as error:
            self._failure, self._unreadable = str(error), True
            self._start_again()
            raise
        return batch is not None

    def _worth_opening(self, now: float) -> bool:
        """It is opened seldom, so as to be out of its writer's way."""
        facts = self.path.stat()
        looks = (facts.st_size, facts.st_mtime_ns)
        changed, due = looks != self._opened_as, now - self._opened_at >= _LOOK_AGAIN
        if not ((changed and due) if self._unreadable else (changed or due)):
            return False
        self._opened_as, self._opened_at, self._unreadable = looks, now, False
        return True

    def close(self, now: float, take: Take) -> None:
        """Takes the rows that were held back in the hope of more."""
        if not self.opening:
            for batch in self.reader.close():
                self._arrive(batch, now, take)

    def _arrive(self, batch: Batch, now: float, take: Take) -> None:
        spacing = np.diff(batch.time[-_TELLING_ROWS:]).max(initial=0.0)
        self.usual_gap = max(0.9 * self.usual_gap, spacing, (now - self.heard) * self.placed)
        self.heard = now
        if self.placed:
            self._pass_on(batch, take)
        else:
            self.opening = joined([self.opening, batch]) if self.opening else batch

    def continues(self, shift: float, stamped: bool) -> bool:
        """Whether the opening, so shifted, belongs to the experiment that was here before."""
        before, opening = self.content, self.opening
        assert before and opening
        times = opening.time + shift
        at_the_end = np.flatnonzero(times == before.last_time).tolist()
        return (
            _agree(_checksums(opening, range(_TELLING_ROWS)), before.first_rows)
            or times[0] > (before.first_time if stamped else before.last_time)
            or before.last_row in _checksums(opening, at_the_end)
        )

    def copies(self, other: "GrowingFile") -> bool:
        """Whether the opening is the other's, as after a file is renamed or copied."""
        assert self.opening
        first_rows = _checksums(self.opening, range(_TELLING_ROWS))
        telling = len(first_rows) == _TELLING_ROWS
        return telling and other.content is not None and first_rows == other.content.first_rows

    def share_rows_with(self, other: "GrowingFile") -> None:
        """Each row is then taken from the one that has it first."""
        self._marks = other._marks

    def clash(self, other: "GrowingFile", shift: float) -> str:
        """A quantity that both give from the same moment on, which `import` would refuse."""
        assert self.opening
        own, others = (self.opening.time[:2] + shift).tolist(), other._first_times
        if not others or "frequency" in {*self.opening.columns, *other.quantities}:
            return ""
        # Techniques in a loop take turns, so their first rows do not interleave.
        own_second = own[1] if len(own) > 1 else own[0] + _USUAL_STEP
        if not (own[0] == others[0] or (own[0] < others[-1] and others[0] < own_second)):
            return ""
        return min(_given(self.opening) & other.given, default="")

    def place(self, shift: float, stamped: bool, take: Take) -> None:
        opening, before = self.opening, self.content
        assert opening
        first_rows, start = _checksums(opening, range(_TELLING_ROWS)), opening.time[0] + shift
        if before and shift == before.shift and _agree(first_rows, before.first_rows):
            self.content = before
        else:
            self.content = Content(shift, stamped, float(start), -math.inf, first_rows, 0)
        self.opening, self.placed = None, True
        self._pass_on(opening, take)

    def _pass_on(self, batch: Batch, take: Take) -> None:
        content = self.content
        assert content
        if self._rows < _TELLING_ROWS:
            new = _checksums(batch, range(_TELLING_ROWS - self._rows))
            if not _agree(new, content.first_rows[self._rows :]):
                raise Replaced
            first_rows = max(content.first_rows[: self._rows] + new, content.first_rows, key=len)
            content = replace(content, first_rows=first_rows)
        self._first_times += (batch.time[: 2 - len(self._first_times)] + content.shift).tolist()
        self._rows += len(batch.time)
        self.latest = float(batch.time[-1] + content.shift)
        if self.latest >= content.last_time:
            (last_row,) = _checksums(batch, [len(batch.time) - 1])
            content = replace(content, last_time=self.latest, last_row=last_row)
        self.content = content
        self.quantities |= batch.columns.keys()
        self.given |= _given(batch)
        for stream, rows in stream_rows(self.name, batch, self._warn).items():
            self.streams.add(stream)
            self.doubts.add(stream, rows)
            rows[:, 0] += content.shift
            if len(rows := self._unseen(stream, rows)):
                self._marks[stream] = self._marks.get(stream, _NOTHING).after(rows[:, 0])
                take(stream, rows)

    def _unseen(self, stream: str, rows: Rows) -> Rows:
        mark, passed = self._marks.get(stream, _NOTHING), self._passed.get(stream, _NOTHING)
        if len(rows):
            self._passed[stream] = passed.after(rows[:, 0])
        rows = rows[rows[:, 0] >= mark.time]
        to_skip = max(mark.rows - passed.rows * (passed.time == mark.time), 0)
        return rows[min(int(np.count_nonzero(rows[:, 0] == mark.time)), to_skip) :]


def _given(batch: Batch) -> set[str]:
    return {quantity for quantity, values in batch.columns.items() if not np.isnan(values).all()}


def _checksums(batch: Batch, indices: range | list[int]) -> list[int]:
    """In single precision, so that a file which is saved again in another way still matches."""
    columns = [batch.time, *[batch.columns[quantity] for quantity in sorted(batch.columns)]]
    rows = [[column[i] for column in columns] for i in indices if i < len(batch.time)]
    return [zlib.crc32(np.nan_to_num(np.array(row, np.float32) + 0).tobytes()) for row in rows]


def _agree(some: list[int], others: list[int]) -> bool:
    return all(one == other for one, other in zip(some, others, strict=False))
