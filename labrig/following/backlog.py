"""Rows that wait for their turn."""

import math
from collections import defaultdict, deque

import numpy as np

from labrig.analysis.feed import ORDER
from labrig.recording.schema import Rows, as_rows

Row = list[float]

_AT_ONCE = 1000.0
"""Seconds of rows that are taken before the files and the user are attended to again."""


class Backlog:
    """Each stream's rows are added in the order of their times."""

    def __init__(self) -> None:
        self._pieces: dict[str, deque[Rows]] = defaultdict(deque)

    def add(self, stream: str, rows: Rows) -> None:
        if len(rows):
            self._pieces[stream].append(rows)

    @property
    def earliest(self) -> float:
        return min((rows[0, 0] for rows in self.first_pieces().values()), default=math.inf)

    def first_pieces(self) -> dict[str, Rows]:
        return {stream: pieces[0] for stream, pieces in self._pieces.items() if pieces}

    def take(self, stream: str, until: float) -> Rows:
        """Those up to and including this time."""
        pieces, taken = self._pieces[stream], [as_rows(stream, [])]
        while pieces and pieces[0][0, 0] <= until:
            rows = pieces.popleft()
            count = int(np.searchsorted(rows[:, 0], until, side="right"))
            taken.append(rows[:count])
            if count < len(rows):
                pieces.appendleft(rows[count:])
        return np.concatenate(taken)

    def take_in_order(self, before: float) -> list[tuple[str, Row]]:
        """The next rows of all streams together, each with its stream."""
        if not self.earliest < before:
            return []
        until = min(math.nextafter(before, -math.inf), self.earliest + _AT_ONCE)
        rows = [(stream, row) for stream in ORDER for row in self.take(stream, until).tolist()]
        return sorted(rows, key=lambda item: item[1][0])
