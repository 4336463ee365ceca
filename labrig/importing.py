"""Makes one run from tables of measurements."""

import contextlib
import itertools
import tempfile
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from labrig._version import __version__
from labrig.errors import InputError, Warn
from labrig.files import replacing
from labrig.recording import hdf5
from labrig.recording.recorder import check_new
from labrig.recording.schema import STREAMS, Header, InMemory, Rows, as_rows
from labrig.tables.doubts import Doubts, lacking_partner
from labrig.tables.heading import CLOCKS
from labrig.tables.labels import LABELS, MAPPED, parse_mapping
from labrig.tables.makers import UNKNOWN
from labrig.tables.sources import Frame
from labrig.tables.streams import QUANTITIES, align, parse_offsets, stream_rows
from labrig.tables.table import Reader
from labrig.tables.values import Options

if TYPE_CHECKING:
    import pandas as pd

_KEPT_IN_MEMORY = 1 << 24
"""Bytes of one stream of one table. More go to a temporary file."""


@dataclass(frozen=True)
class Imported:
    rows: dict[str, int]
    """By stream."""
    readers: Sequence[Reader]


class _Part:
    """One table's rows of one stream."""

    def __init__(self, reader: Reader, stream: str, folder: Path | None) -> None:
        self.reader, self.stream = reader, stream
        self.count = 0
        self.shift = 0.0
        self.given = np.zeros(len(STREAMS[stream]) - 1, bool)
        """For each column after the time, whether any row has it."""
        place = str(folder) if folder else None
        self._file = tempfile.SpooledTemporaryFile(_KEPT_IN_MEMORY, dir=place)  # noqa: SIM115

    def add(self, rows: Rows) -> None:
        self._file.write(np.ascontiguousarray(rows).data)
        self.count += len(rows)
        for place in np.flatnonzero(~self.given):
            self.given[place] = not np.isnan(rows[:, place + 1]).all()

    def rows(self, start: int, stop: int) -> Rows:
        rows = np.empty((stop - start, len(STREAMS[self.stream])))
        self._file.seek(start * rows.itemsize * rows.shape[1])
        self._file.readinto(rows.data)
        rows[:, 0] += self.shift
        return rows

    @property
    def span(self) -> tuple[float, float]:
        return self.rows(0, 1)[0, 0], self.rows(self.count - 1, self.count)[0, 0]

    def close(self) -> None:
        self._file.close()


class _Joined(InMemory):
    """Parts that follow each other stay in their files. Those that interleave are merged."""

    def __init__(self, header: Header, parts: Sequence[_Part], events: Rows, name: str) -> None:
        merged, self._chains = {"events": events}, dict[str, list[_Part]]()
        for stream in QUANTITIES:
            own = [part for part in parts if part.stream == stream and part.count]
            for first, second in itertools.combinations(own, 2):
                _refuse_overlap(first, second)
            chain = sorted(own, key=lambda part: part.span)
            if all(a.span[1] < b.span[0] for a, b in itertools.pairwise(chain)):
                self._chains[stream] = chain
            else:
                rows = np.concatenate([part.rows(0, part.count) for part in own])
                merged[stream] = rows[np.argsort(rows[:, 0], kind="stable")]
        super().__init__(header, merged, name)

    def count(self, stream: str) -> int:
        return super().count(stream) + sum(part.count for part in self._chains.get(stream, ()))

    def rows(self, stream: str, start: int = 0, stop: int | None = None) -> Rows:
        pieces = [super().rows(stream, start, stop)]
        start, stop, _ = slice(start, stop).indices(self.count(stream))
        for part in self._chains.get(stream, ()):
            if max(start, 0) < min(stop, part.count):
                pieces.append(part.rows(max(start, 0), min(stop, part.count)))
            start, stop = start - part.count, stop - part.count
        return np.concatenate(pieces)


def _refuse_overlap(first: _Part, second: _Part) -> None:
    shared = first.given & second.given
    (start, end), (other_start, other_end) = first.span, second.span
    if not shared.any() or not (
        min(end, other_end) > max(start, other_start) or start == other_start
    ):
        return
    if first.stream == "impedance":
        frequencies = [set(part.rows(0, part.count)[:, 1]) for part in (first, second)]
        if not set.intersection(*frequencies):
            return
    if first.stream == "electrical" and _take_turns(first, second):
        return
    raise InputError(
        f"{first.reader.name} and {second.reader.name} both give the "
        f"{QUANTITIES[first.stream][np.argmax(shared)]} for the same time",
        "Move one with --offset FILE=SECONDS, or import them as separate runs.",
    )


def _take_turns(first: _Part, second: _Part) -> bool:
    """Techniques in a loop each have a file, and measure in stretches or at impedance points."""
    times = [part.rows(0, part.count)[:, 0] for part in (first, second)]
    fewer = min(first.count, second.count)
    if len(np.intersect1d(times[0], times[1])) > fewer / 2:
        return False
    spectra = ["frequency" in part.reader.heading.columns for part in (first, second)]
    from_second = np.argsort(np.concatenate(times), kind="stable") >= first.count
    turns = int(np.count_nonzero(np.diff(from_second)))
    return spectra[0] != spectra[1] or turns < fewer / 2


def import_files(
    paths: Sequence[Path],
    out: Path,
    warn: Warn,
    columns: Sequence[str] = (),
    offsets: Sequence[str] = (),
    discharge_positive: bool = False,
    decimal: str | None = None,
    advance: Callable[[int], None] = lambda _: None,
) -> Imported:
    """`advance` is told now and then how many bytes of the files have been read."""
    check_new(out)
    events = [(0.0, "info", hdf5.storable(f"imported from {path.name}")) for path in paths]

    def note(message: str) -> None:
        events.append((0.0, "warning", hdf5.storable(message)))
        warn(message)

    options = Options([parse_mapping(text) for text in columns], decimal, discharge_positive)
    shifts = parse_offsets(offsets, paths)
    readers = [Reader(path, note, options) for path in paths]
    with replacing(out) as draft, contextlib.ExitStack() as stack:
        parts = _read(readers, options, note, stack, out.parent, advance)
        check_mappings_used(columns, readers)
        header = _aligned(readers, parts, shifts, note)
        source = _Joined(header, parts, as_rows("events", events), out.stem)
        hdf5.write(draft, source, source.progress(), anew=True)
        return Imported({stream: source.count(stream) for stream in QUANTITIES}, readers)


def from_frames(
    frames: Sequence["pd.DataFrame"],
    warn: Warn,
    name: str = "tables",
    *,
    discharge_positive: bool = False,
) -> InMemory:
    """A run from pandas tables, labelled as files would be, or as a run's own streams are."""
    options = Options(discharge_positive=discharge_positive)
    readers = [
        Reader(Frame(f"table {number}", _labelled(frame), UNKNOWN, ()), warn, options)
        for number, frame in enumerate(frames, start=1)
    ]
    with contextlib.ExitStack() as stack:
        parts = _read(readers, options, warn, stack, None, lambda _: None)
        header = _aligned(readers, parts, [0.0] * len(readers), warn)
        joined = _Joined(header, parts, as_rows("events", []), name)
        return InMemory(header, {stream: joined.rows(stream) for stream in QUANTITIES}, name)


def _labelled(frame: "pd.DataFrame") -> "pd.DataFrame":
    """A run's streams name their columns by the bare quantity, in SI units."""
    if frame.index.name is not None and frame.index.name not in frame.columns:
        frame = frame.reset_index()
    of_chamber = {"temperature": LABELS["chamber"]} if "setpoint" in frame.columns else {}
    return frame.rename(columns=LABELS | of_chamber)


def check_mappings_used(columns: Sequence[str], readers: Sequence[Reader]) -> None:
    named = [column for reader in readers for column in reader.heading.columns.values()]
    used = {_role(column.quantity) for column in named if column.rank == MAPPED}
    for text in columns:
        if used.isdisjoint(_role(role.quantity) for role in parse_mapping(text).values()):
            raise InputError(f"--column {text!r} matches no header in the files")


def _role(quantity: str) -> str:
    return "time" if quantity in CLOCKS else quantity


def _read(
    readers: Sequence[Reader],
    options: Options,
    warn: Warn,
    stack: contextlib.ExitStack,
    folder: Path | None,
    advance: Callable[[int], None],
) -> list[_Part]:
    parts: dict[tuple[Reader, str], _Part] = {}
    doubts = [Doubts() for _ in readers]
    for reader, doubt in zip(readers, doubts, strict=True):
        quantities: set[str] = set()
        for batch in reader.batches():
            quantities |= batch.columns.keys()
            for stream, rows in stream_rows(reader.name, batch).items():
                if (reader, stream) not in parts:
                    parts[reader, stream] = _Part(reader, stream, folder)
                    stack.callback(parts[reader, stream].close)
                parts[reader, stream].add(rows)
                doubt.add(stream, rows)
            advance(sum(each.position for each in readers))
        signs = doubt.about_signs(reader.heading.maker.sign_is_fixed, options.discharge_positive)
        for message in (*doubt.about_gaps(quantities), *signs):
            warn(f"{reader.name}: {message}")
    if not any(part.count for part in parts.values()):
        names = ", ".join(reader.name for reader in readers) or "an empty list of tables"
        raise InputError(f"{names} holds no current, voltage, impedance or temperature")
    if lacking := lacking_partner(doubts):
        warn(lacking)
    return list(parts.values())


def _aligned(
    readers: Sequence[Reader], parts: Sequence[_Part], offsets: Sequence[float], warn: Warn
) -> Header:
    alignment = align(readers)
    if alignment.doubt and not any(offsets):
        warn(alignment.doubt)
    for part in parts:
        index = readers.index(part.reader)
        part.shift = alignment.shifts[index] + offsets[index]
    _warn_if_apart([part for part in parts if part.count], warn)
    return Header((alignment.start or datetime.now(UTC)).isoformat(), __version__)


def _warn_if_apart(parts: Sequence[_Part], warn: Warn) -> None:
    """Temperatures that were all measured before or after the current are on another clock."""
    electrical = [part.span for part in parts if part.stream == "electrical"]
    for part in parts if electrical else ():
        start, end = part.span
        gap = max(start - np.max(electrical), np.min(electrical) - end)
        if part.stream == "temperature" and gap > 0:
            warn(
                f"{part.reader.name} shares no time with the current and voltage, and lies "
                f"{gap:.0f} s from them; if the clocks differ, give --offset"
            )
