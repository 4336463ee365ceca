"""Says when a file does not begin, stalls or goes on, and when its rows are doubtful."""

import re
from collections.abc import Sequence
from pathlib import Path

from labrig.errors import InputError
from labrig.following.files import PATIENCE, Event
from labrig.following.growing_file import GrowingFile
from labrig.importing import check_mappings_used
from labrig.tables.doubts import lacking_partner
from labrig.tables.streams import QUANTITIES

_SLOW_START = 2.0
"""Seconds after which a file that has given no row is said to be waited for."""
_GAPS_TO_STALL = 3
_TELLING_ROWS = 100
_OF_THE_POTENTIOSTAT = {"current", "voltage", *QUANTITIES["impedance"], "modulus", "phase"}
"""Each of its techniques records only some of these."""


def has_stalled(file: GrowingFile, now: float) -> bool:
    return now - file.heard > max(PATIENCE, _GAPS_TO_STALL * file.usual_gap)


class Watcher:
    """`columns` are the user's --column flags."""

    def __init__(self, columns: Sequence[str], discharge_positive: bool, event: Event) -> None:
        self._columns, self._discharge_positive, self._event = columns, discharge_positive, event
        self._stalled: set[GrowingFile] = set()
        self._said: set[tuple[str, str]] = set()
        self._missed_since: dict[Path, float] = {}

    def look(self, files: Sequence[GrowingFile], now: float) -> None:
        for file in files:
            if not file.placed and file.problem and now - file.heard > _SLOW_START:
                self._say_once(file.name, f"waiting for {file.name}: {file.problem}")
            elif file in self._stalled and not has_stalled(file, now):
                self._stalled.remove(file)
                self._event("info", f"{file.name} grows again")
            elif file.placed and file not in self._stalled and has_stalled(file, now):
                self._stall(file, files, now)
        if self._columns and files and all(file.reader.rows for file in files):
            try:
                check_mappings_used(self._columns, [file.reader for file in files])
            except InputError as error:
                self._say_once("", str(error))
            self._columns = ()
        self.doubt([file for file in files if file.reader.rows >= _TELLING_ROWS], len(files))

    def miss(self, patterns: Sequence[Path], now: float) -> None:
        for pattern in patterns:
            if now - self._missed_since.setdefault(pattern, now) > _SLOW_START:
                self._say_once(str(pattern), f"waiting for {pattern}: no file has such a name")

    def _stall(self, file: GrowingFile, files: Sequence[GrowingFile], now: float) -> None:
        """A file has not stalled but ended if a later one gives the same, as EC-Lab's do."""
        later = {name for other in files if other.latest > file.latest for name in other.given}
        if file.given & _OF_THE_POTENTIOSTAT:
            ended = bool(later & _OF_THE_POTENTIOSTAT)
        else:
            ended = bool(later) and file.given <= later
        if not ended:
            self._stalled.add(file)
            cause = (
                file.problem or "the experiment has ended or paused, or its software has stopped"
            )
            self._event(
                "fault",
                f"{file.name} has stalled, with no new row for {now - file.heard:.0f} s: {cause}",
            )

    def doubt(self, files: Sequence[GrowingFile], among: int) -> None:
        """What `import` would warn of."""
        for file in (file for file in files if file.reader.rows):
            fixed = file.reader.heading.maker.sign_is_fixed
            signs = file.doubts.about_signs(fixed, self._discharge_positive)
            for message in (*file.doubts.about_gaps(file.quantities), *signs):
                self._say_once(file.name, f"{file.name}: {message}")
        if len(files) == among and (lacking := lacking_partner([file.doubts for file in files])):
            self._say_once("", lacking)

    def _say_once(self, name: str, message: str) -> None:
        if (topic := (name, re.sub("[0-9]", "", message))) not in self._said:
            self._said.add(topic)
            self._event("warning", message)
