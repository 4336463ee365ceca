"""Takes up the run file of an earlier `follow`."""

from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from labrig.errors import InputError, Warn
from labrig.files import replacing
from labrig.following.growing_file import Mark
from labrig.recording import hdf5
from labrig.recording.access import reading
from labrig.recording.schema import Header, InMemory, Rows
from labrig.tables.streams import QUANTITIES


class Earlier(NamedTuple):
    header: Header
    progress: dict[str, Any]
    measured: dict[str, Rows]
    events: Rows
    estimated_until: float

    @property
    def marks(self) -> dict[str, Mark]:
        start = Mark(float("-inf"), 0)
        return {stream: start.after(rows[:, 0]) for stream, rows in self.measured.items()}


def read_earlier(run: Path, warn: Warn) -> Earlier:
    with reading(run, warn) as source:
        progress = source.progress()
        if "following" not in progress:
            raise InputError(
                f"{run} exists and was not made by `labrig follow`, and a recording is never "
                "overwritten",
                "Choose another name.",
            )
        if progress["status"] == "running":
            raise InputError(f"{run} is in use by another labrig process")
        measured = {stream: source.rows(stream) for stream in QUANTITIES if source.count(stream)}
        last = source.rows("estimate", max(source.count("estimate") - 1, 0))
        until = float(last[:, 0].max(initial=float("-inf")))
        return Earlier(source.header(), progress, measured, source.rows("events"), until)


def drop_estimates(run: Path, earlier: Earlier, setup: dict[str, str]) -> None:
    """They are made again: the last ones were made without rows that have come since."""
    streams = earlier.measured | {"events": earlier.events}
    with replacing(run) as draft:
        source = InMemory(replace(earlier.header, setup=setup), streams, run.stem)
        hdf5.write(draft, source, earlier.progress, anew=True)
        if not hdf5.matches(draft, source):
            raise OSError(f"{run} does not read back as it was written")
