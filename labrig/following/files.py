"""All the files that are followed, on one time axis."""

import glob
import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict
from datetime import datetime
from pathlib import Path
from typing import Any

from labrig.errors import InputError
from labrig.following.backlog import Backlog
from labrig.following.growing_file import Content, GrowingFile, Mark, Take
from labrig.recording.ownership import log_of, report_of
from labrig.recording.schema import Rows
from labrig.tables.streams import UNALIGNED, align, origin_near
from labrig.tables.text import Replaced
from labrig.tables.values import Options

Event = Callable[[str, str], None]
"""Takes a level (info, warning, fault or error) and a message."""

PATIENCE = 30.0
"""Seconds for which the others wait for a file that gives no rows."""
_MOST_ALIKE = 10
_BETWEEN_EXPERIMENTS = 1.0
"""Seconds that are left before an experiment which does not say when it began."""


def is_pattern(path: Path) -> bool:
    return bool({"*", "?"} & set(path.name))


class Files:
    """`wanted` gives the user's offset for each path, whose name may have wildcards.

    `heard` is told of rows as soon as they are read. They then wait in `backlogs`.
    No pattern takes the files of the run `out`.
    """

    def __init__(
        self, wanted: Mapping[Path, float], out: Path, options: Options, event: Event, heard: Take
    ) -> None:
        self._wanted, self._options, self._event, self._heard = wanted, options, event, heard
        self._out = out.resolve()
        self.unmatched: list[Path] = []
        """The patterns that no file matches."""
        self._left_out: set[GrowingFile] = set()
        """Their rows are checked against the limits, but not recorded."""
        self.backlogs: dict[GrowingFile, Backlog] = {}
        self.start: datetime | None = None
        self._offsets: dict[GrowingFile, float] = {}
        self._aligned = self._in_utc = False
        self._zero: float | None = None
        self._next_experiment = -math.inf
        self._remembered: dict[str, Content] = {}
        self._marks: Mapping[str, Mark] = {}
        self._said: dict[str, set[str]] = {}

    @property
    def all(self) -> list[GrowingFile]:
        return list(self.backlogs)

    @property
    def newest(self) -> float:
        """The latest time of any row so far."""
        ends = [content.last_time for content in self._contents().values()]
        return max([*ends, *[mark.time for mark in self._marks.values()]], default=-math.inf)

    def remember(self) -> dict[str, Any]:
        contents = {name: asdict(content) for name, content in self._contents().items()}
        return {"zero": self._zero, "in_utc": self._in_utc, "files": contents}

    def recall(self, memory: Mapping[str, Any], marks: Mapping[str, Mark]) -> None:
        """Go on from an earlier process, which had recorded each stream up to its mark."""
        self._zero, self._in_utc, self._marks = memory["zero"], memory["in_utc"], marks
        self._remembered = {name: Content(**fields) for name, fields in memory["files"].items()}
        self._aligned = bool(self._remembered)

    def knows_any(self) -> bool:
        """Whether these are the files of the earlier process, if there was one."""
        return not self._remembered or any(file.path.name in self._remembered for file in self.all)

    def _contents(self) -> dict[str, Content]:
        return self._remembered | {
            _key(file.path, self.all): file.content
            for file in self.all
            if file.content and file not in self._left_out
        }

    def look_for_new(self, now: float) -> None:
        known = {file.path for file in self.all}
        matches = {wanted: self._matches(wanted) for wanted in self._wanted}
        self.unmatched = [wanted for wanted, paths in matches.items() if not paths]
        for wanted, offset in self._wanted.items():
            for path in matches[wanted]:
                if path not in known:
                    known.add(path)
                    content = self._remembered.get(_key(path, self.all))
                    marks = self._marks if content else {}
                    file = GrowingFile(path, self._options, self._warn, marks, now)
                    self.backlogs[file], self._offsets[file] = Backlog(), offset
                    file.content = content

    def _matches(self, wanted: Path) -> list[Path]:
        if not is_pattern(wanted):
            return [wanted]
        pattern = glob.escape(wanted.name).replace("[*]", "*").replace("[?]", "?")
        paths, out = sorted(wanted.parent.glob(pattern)), self._out
        if wanted.parent.resolve() != out.parent:
            return paths
        own = (out.name, log_of(out).name, report_of(out).name)
        return [path for path in paths if not path.name.lstrip(".").startswith(own)]

    def _warn(self, message: str, level: str = "warning") -> None:
        """A file that is read again, or has gone wrong for good, would repeat itself."""
        said = self._said.setdefault(re.sub("[0-9]", "", message), set())
        if message not in said and len(said) < _MOST_ALIKE:
            said.add(message)
            last = len(said) == _MOST_ALIKE
            self._event(level, message + (" (more of this kind are not reported)" if last else ""))

    def read(self, now: float) -> bool:
        """A batch from the file that is furthest behind, and whether any had one."""
        for file in sorted(self.all, key=lambda file: file.latest):
            try:
                if file.read(now, self._taker(file)):
                    return True
            except InputError as error:
                self._warn(f"{error}. {error.remedy}".strip(), "fault")
        return self._place(now)

    def close(self, now: float) -> None:
        for file in self.all:
            try:
                file.close(now, self._taker(file))
            except (InputError, Replaced) as error:
                self._warn(f"the last rows of {file.name} are left out: {error}")
        self._place(math.inf)

    def open(self, now: float) -> None:
        """Reads the first rows of those that have some. Raises `InputError` for a bad file."""
        self.look_for_new(now)
        for file in self.all:
            file.read(now, self._taker(file))
        if opened := [file.reader for file in self.all if file.opening]:
            self.start = align(opened).start

    def _taker(self, file: GrowingFile) -> Take:
        def take(stream: str, rows: Rows) -> None:
            self._heard(stream, rows)
            if file not in self._left_out:
                self.backlogs[file].add(stream, rows)

        return take

    def _place(self, now: float) -> bool:
        opened = [file for file in self.all if file.opening]
        if not opened:
            return False
        if not self._aligned:
            if any(not file.opening and now - file.heard < PATIENCE for file in self.all):
                return False
            alignment = align([file.reader for file in opened])
            self._aligned, self._zero, self._in_utc = True, alignment.zero, alignment.in_utc
            if alignment.doubt and not any(self._offsets.values()):
                self._warn(alignment.doubt)
        elif any(
            not f.content and bool(f.reader.origins) != (self._zero is not None) for f in opened
        ):
            self._warn(UNALIGNED)
        # A renamed file has the rows before its successor's, and a known file precedes a new one.
        for file in sorted(opened, key=lambda f: (not self._original_of(f), not f.content)):
            meanings = "; ".join(f"{h}: {text}" for h, text in file.reader.meanings().items())
            if not file.content:
                self._event("info", f"following {file.name} ({meanings})")
            try:
                self._place_one(file)
            except InputError as error:
                self._warn(str(error), "fault")
        return True

    def _original_of(self, file: GrowingFile) -> GrowingFile | None:
        others = (other for other in self.all if other is not file and other not in self._left_out)
        return next((other for other in others if file.copies(other)), None)

    def _place_one(self, file: GrowingFile) -> None:
        shift, stamped = self._shift(file)
        original = self._original_of(file)
        # Stamps or an offset may put the same rows at another time.
        if original and original.content and original.content.shift == shift:
            file.share_rows_with(original)
        elif not file.content:
            self._leave_out_if_it_clashes(file, shift)
        file.place(shift, stamped, self._taker(file))

    def _leave_out_if_it_clashes(self, file: GrowingFile, shift: float) -> None:
        for other in self.all:
            recorded = other.content and other not in self._left_out
            if recorded and (quantity := file.clash(other, shift)):
                self._left_out.add(file)
                self._warn(
                    f"{other.name} and {file.name} both give the {quantity} for the same time, so "
                    f"{file.name} is not recorded; move it with --offset FILE=SECONDS, or follow "
                    "it as another run",
                    "fault",
                )
                return

    def _shift(self, file: GrowingFile) -> tuple[float, bool]:
        """From the file's time to the run's, and whether its stamps gave that."""
        before = file.content
        shift, stamped = before.shift if before else self._offsets[file], False
        if self._zero is not None and file.reader.origins and (not before or before.stamped):
            origin = origin_near(file.reader, self._zero, self._in_utc)
            shift, stamped = round(origin - self._zero, 6) + self._offsets[file], True
        if not before or file.continues(shift, stamped):
            return shift, stamped
        # The files of one experiment start again together, so they share a shift.
        if self._next_experiment <= before.last_time:
            self._next_experiment = self.newest + _BETWEEN_EXPERIMENTS
        self._warn(
            f"{file.name} was replaced by other data, whose time starts again; "
            f"they are recorded from {self._next_experiment:.0f} s on"
        )
        return self._next_experiment + self._offsets[file], False


def _key(path: Path, among: Sequence[GrowingFile]) -> str:
    """Its bare name, so that a restart may be from another folder, unless that is not its own."""
    first = next((other.path for other in among if other.path.name == path.name), path)
    return path.name if first == path else str(path.resolve())
