"""What a run holds, and the view of it that the journal and the HDF5 file both give.

NumPy is imported late here and in the journal, so that `labrig status` of a live run does without.
"""

import math
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Protocol, TypeAlias

if TYPE_CHECKING:
    from numpy.typing import NDArray

FORMAT_VERSION = 2

STREAMS = {
    "electrical": {"time": "s", "current": "A", "voltage": "V"},
    "impedance": {
        "time": "s",
        "frequency": "Hz",
        "real": "ohm",
        "imag": "ohm",
        "raw_phase": "as reported",
        "raw_current": "A",
    },
    "temperature": {"time": "s", "core": "degC", "surface": "degC", "ambient": "degC"},
    "chamber": {"time": "s", "setpoint": "degC", "temperature": "degC"},
    "estimate": {
        "time": "s",
        "core": "degC",
        "surface": "degC",
        "mean": "degC",
        "core_std": "K",
        "h": "W/m2K",
        "in_range": "1",
    },
    "soc": {"time": "s", "soc": "1"},
    "sweep": {
        "time": "s",
        "setpoint": "degC",
        "temperature": "degC",
        "soc": "1",
        "frequency": "Hz",
        "real": "ohm",
        "imag": "ohm",
        "settled": "1",
    },
    "events": {"time": "s", "level": "text", "message": "text"},
    "steps": {"start": "s", "end": "s", "number": "1", "type": "text", "summary": "text"},
    "ends": {"time": "s", "top": "degC", "bottom": "degC"},
    "field": {
        "time": "s",
        "hottest": "degC",
        "hottest_std": "K",
        "across": "1",
        "along": "1",
        "surface_std": "K",
        "top": "degC",
        "top_std": "K",
        "bottom": "degC",
        "bottom_std": "K",
    },
    "section": {"time": "s", "across": "1", "along": "1", "temperature": "degC"},
    "doubt": {"time": "s", "contradiction": "K"},
    "zero": {
        "time": "s",
        "temperature": "degC",
        "shift": "K",
        "soc": "1",
        "frequency": "Hz",
        "real": "ohm",
        "imag": "ohm",
        "reference_frequency": "Hz",
        "reference_real": "ohm",
        "reference_imag": "ohm",
    },
    "trust": {"time": "s", "core": "1", "surface": "1", "top": "1", "bottom": "1"},
}
"""Columns and their units, by stream.

A released stream never gains a column: journals hold bare rows, and programs unpack them.
"""

Rows: TypeAlias = "NDArray[Any]"
"""One row for each sample: floats, or objects in a stream that has text."""


def has_text(stream: str) -> bool:
    return "text" in STREAMS[stream].values()


def as_rows(stream: str, rows: Any) -> Rows:
    import numpy as np

    return np.array(rows, object if has_text(stream) else float).reshape(-1, len(STREAMS[stream]))


def for_json(value: Any) -> Any:
    """Plain lists and dicts, with None for NaN and infinity, which JSON cannot hold."""
    if isinstance(value, dict):
        return {key: for_json(item) for key, item in value.items()}
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [for_json(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


@dataclass
class Header:
    start_time: str
    software_version: str
    setup: dict[str, str] = field(default_factory=dict)
    """Texts by name: the settings files as they were run, and more."""
    profiles: dict[str, tuple[list[float], list[float]]] = field(default_factory=dict)
    """The edges and currents of each profile, by name."""


class Source(Protocol):
    def header(self) -> Header: ...

    def progress(self) -> dict[str, Any]:
        """The latest state of the run. It always has `status`."""

    def count(self, stream: str) -> int: ...

    def rows(self, stream: str, start: int = 0, stop: int | None = None) -> Rows: ...

    def close(self) -> None: ...


def slices(source: Source, stream: str, start: int = 0, stop: int | None = None) -> Any:
    """The rows in pieces, so that memory does not grow with the run."""
    stop, size = source.count(stream) if stop is None else stop, 1 << 15
    return (
        source.rows(stream, first, min(first + size, stop)) for first in range(start, stop, size)
    )


def last_time(source: Source) -> float:
    counts = {stream: source.count(stream) for stream in STREAMS}
    ends = [
        source.rows(stream, count - 1, count)[0, 0] for stream, count in counts.items() if count
    ]
    return float(max(ends, default=0.0))


class InMemory:
    """A source made of whole streams."""

    def __init__(
        self,
        header: Header,
        streams: dict[str, Rows],
        name: str,
        progress: dict[str, Any] | None = None,
    ) -> None:
        self._header = header
        self._progress = progress or {"status": "imported", "state": "imported", "name": name}
        self._streams = {stream: as_rows(stream, []) for stream in STREAMS} | streams

    def header(self) -> Header:
        return self._header

    def progress(self) -> dict[str, Any]:
        return dict(self._progress)

    def count(self, stream: str) -> int:
        return len(self._streams[stream])

    def rows(self, stream: str, start: int = 0, stop: int | None = None) -> Rows:
        return self._streams[stream][start:stop]

    def close(self) -> None:
        self._streams = {}
