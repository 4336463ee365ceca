"""A file as columns of SI values on a time axis that never goes back."""

import copy
import itertools
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pyarrow as pa

from labrig.errors import InputError, Warn
from labrig.files import check_input
from labrig.tables.axis import Undecided
from labrig.tables.header import SEARCHED_LINES
from labrig.tables.heading import CLOCKS, Block, Heading, advice_for, listing
from labrig.tables.labels import key, may_be_temperature
from labrig.tables.limits import MOST_BYTES, MOST_ROWS
from labrig.tables.makers import UNKNOWN
from labrig.tables.sources import Source, TextFile, open_source
from labrig.tables.values import BadRow, Batch, Converter, Options

_TELLING_ROWS = 100
"""After so many rows, a growing file that still cannot be read is given up."""
_MOST_SKIPPED = 20
"""So many bad rows among a growing file's first mean that it is being misread."""
_GOOD_AFTER_BAD = 10
"""So many good rows after one of the first show that it is bad, and not merely unclear so far."""
_MOST_IN_A_ROW = 1000
"""After so many bad rows without a good one, the rest of their block is not tried."""


class Reader:
    """Reads one table in batches, so that memory does not grow with it.

    A `growing` file is asked again and again, and gives what is new. Its bad rows are skipped with
    a warning, since nobody can mend them meanwhile.
    """

    def __init__(
        self, table: Path | Source, warn: Warn, options: Options, growing: bool = False
    ) -> None:
        self._table, self._warn, self._options, self._growing = table, warn, options, growing
        self._source = None if isinstance(table, Path) else table
        self.name = str(table) if isinstance(table, Path) else self.heading.where
        self.origins: tuple[float, ...] = ()
        """What time zero may be, in seconds since 1970, or since midnight if not `dated`."""
        self.dated = False
        self.zone: float | None = None
        """As in `TimeAxis`."""
        self.rows = 0
        self._converter: Converter | None = None
        self._held: Block | None = None
        self._doubt = ""
        self._warned = 0

    @property
    def heading(self) -> Heading:
        assert self._source and self._source.heading
        return self._source.heading

    @property
    def position(self) -> int:
        return self._source.position if self._source else 0

    @property
    def unfinished(self) -> str:
        """Why a growing file has given no rows yet, or not its last."""
        return self._doubt or (self._source.unfinished if self._source else "it is empty")

    @property
    def skipping(self) -> str:
        """Why the latest rows of a growing file were skipped; empty if they were not."""
        return self._doubt if self.rows else ""

    def batches(self) -> Iterator[Batch]:
        if self._growing:
            return self._new_batches()
        return self._all_batches()

    def _blocks(self) -> Iterator[Block]:
        if not self._source and isinstance(self._table, Path):
            if not self._growing:
                _check_size(self._table)
            mappings = self._options.mappings
            self._source = open_source(self._table, mappings, self._warn, self._growing)
        if self._source:
            yield from (block for block in self._source.blocks() if len(block.lines))

    def _all_batches(self) -> Iterator[Batch]:
        converter, newest_first = None, []
        for block in _read_ahead(self._blocks()):
            converter = converter or Converter(self.name, self.heading, self._options)
            batch = converter.convert(block)
            self._accept(converter, batch)
            if self.rows > MOST_ROWS:
                raise _too_long(self.name)
            if converter.axis.descending:
                newest_first.append(batch)
            else:
                yield batch
        if not self.rows:
            raise InputError(f"{self.name} has no rows: {self.unfinished or 'none is whole'}")
        if self.unfinished:
            self._warn(f"{self.name}: {self.unfinished}")
        if newest_first:
            yield self._reversed(joined(newest_first))

    def _reversed(self, batch: Batch) -> Batch:
        zero = batch.time[-1] if self.origins and batch.time[-1] < 0 else 0.0
        self.origins = tuple(origin + zero for origin in self.origins)
        columns = {quantity: values[::-1] for quantity, values in batch.columns.items()}
        return Batch(batch.lines[::-1], batch.time[::-1] - zero, columns)

    def _new_batches(self) -> Iterator[Batch]:
        for block in self._blocks():
            self._held = _concatenated(self._held, block) if self._held else block
            yield from self._release(may_wait=len(self._held.lines) < _TELLING_ROWS)

    def close(self) -> Iterator[Batch]:
        """The last rows of a growing file, when no more will be waited for."""
        if isinstance(self._source, TextFile) and (block := self._source.last_row()):
            self._held = _concatenated(self._held, block) if self._held else block
        return self._release(may_wait=False)

    def _release(self, may_wait: bool) -> Iterator[Batch]:
        """The rows that were held back until more would show how to read them."""
        block = self._held
        if block and not self.rows:
            if not (batch := self._first_batch(block, may_wait)):
                return
            taken = int(np.searchsorted(block.lines, batch.lines[-1], side="right"))
            block, self._held = _part(block, taken, len(block.lines)), None
            yield batch
        self._held = None
        if block:
            yield from self._good_rows(block)

    def _first_batch(self, block: Block, may_wait: bool) -> Batch | None:
        """It settles how the file is read, so it is as long as its bad rows allow."""
        skipped: list[tuple[int, str]] = []
        while len(block.lines):
            try:
                batch = self._try(block, may_wait)
            except Undecided:
                self._doubt = "its first rows do not yet show the unit of its time"
                return None
            except BadRow as bad:
                if bad.index >= _TELLING_ROWS:
                    block = _part(block, 0, bad.index)
                    continue
                too_many = len(skipped) == _MOST_SKIPPED
                if bad.index < 0 or (too_many and not may_wait):
                    raise
                if may_wait and (too_many or len(block.lines) - bad.index <= _GOOD_AFTER_BAD):
                    self._doubt = str(bad)
                    return None
                skipped.append((block.lines[bad.index], f"{bad}; skipped"))
                block = _without(block, bad.index)
            else:
                for line, message in skipped:
                    if line < batch.lines[-1]:  # The others are met again.
                        self._warn(message)
                return batch
        for _, message in skipped:
            self._warn(message)
        return None

    def _try(self, block: Block, may_wait: bool = False) -> Batch:
        """Nothing changes if it raises."""
        trial = copy.deepcopy(self._converter) or Converter(self.name, self.heading, self._options)
        batch = trial.convert(block, may_wait)
        if trial.axis.descending:
            raise InputError(f"{self.name} has its newest row first, so it cannot be followed")
        self._accept(trial, batch)
        self._doubt = ""
        return batch

    def _good_rows(self, block: Block) -> Iterator[Batch]:
        """Halves what follows a bad row, so that many of them do not each cost the whole block."""
        parts, in_a_row = [block], 0
        while parts:
            if not len((part := parts.pop()).lines):
                continue
            try:
                batch = self._try(part)
            except BadRow as bad:
                if bad.index < 0:
                    raise
                if len(part.lines) > 1:
                    middle = (bad.index + 1 + len(part.lines)) // 2
                    cuts = (0, bad.index, bad.index + 1, middle, len(part.lines))
                    parts += [_part(part, *ends) for ends in itertools.pairwise(cuts)][::-1]
                    continue
                self._doubt, in_a_row = f"its new rows are skipped ({bad})", in_a_row + 1
                self._warn(f"{bad}; skipped")
                if in_a_row == _MOST_IN_A_ROW and part.lines[0] < block.lines[-1]:
                    self._warn(f"{self.name}: the rows up to line {block.lines[-1]} are skipped")
                    return
            else:
                in_a_row = 0
                yield batch

    def _accept(self, converter: Converter, batch: Batch) -> None:
        self._converter, first = converter, not self.rows
        self.rows += len(batch.time)
        self.origins, self.dated = converter.axis.origins, converter.axis.dated
        self.zone = converter.axis.zone
        for message in list(converter.notes.values())[self._warned :]:
            self._warn(message)
        self._warned = len(converter.notes)
        if first:
            self._warn_of_unused()

    def _warn_of_unused(self) -> None:
        """A maker's file has dozens of columns that nobody misses, but a temperature is missed."""
        unused = self.heading.unused
        if warm := [header for header in unused if may_be_temperature(header)]:
            self._warn(
                f"{self.name}: {listing(warm)} not used, as nothing says where it was measured; "
                f"give {advice_for(warm[0])}"
            )
        if any(key(header) in ("ecev", "<ece>v") for header in unused):
            self._warn(
                f"{self.name} has a reference electrode, so Ewe is not the cell's voltage; "
                'if the file has it, give --column "voltage=Ewe-Ece/V"'
            )
        others = [header for header in unused if header not in warm]
        if others and self.heading.maker is UNKNOWN:
            self._warn(f"{self.name}: columns not used: {listing(others)}")

    def meanings(self) -> dict[str, str]:
        """What each column that is read was taken to be, by its header."""
        assert self._converter
        meanings = {}
        for quantity, column in self.heading.columns.items():
            unit = self._converter.axis.unit if quantity == self.heading.axis else ""
            as_clock = quantity == "stamp" or (quantity in CLOCKS and self._converter.axis.in_text)
            unit = unit or (column.unit if column.scale and not as_clock else "")
            words = [_ROLES.get(quantity, quantity), f"in {_UNITS.get(unit, unit)}" if unit else ""]
            words.append("negated" if column.sign < 0 else "")
            meanings[column.header] = ", ".join(filter(None, words))
        return meanings


_ROLES = {
    "steptime": "time within the step",
    "stamp": "time by the clock",
    "state": "charge or discharge",
    "mode": "kind of control",
    "control": "current that was asked for",
    "dq": "charge since the row before, which gives the current",
    "soc": "state of charge",
}
_UNITS = {
    unit.lower(): unit for unit in ("A", "mA", "uA", "V", "mV", "Hz", "kHz", "degC", "degF", "mAh")
} | {"c": "C", "k": "K", "f": "F"}
_UNITS |= {"sec": "s", "seconds": "s", "amps": "A", "volts": "V", "ohms": "ohm", "1": "parts of 1"}
_UNITS |= {
    "mamps": "mA",
    "vdc": "V",
    "adc": "A",
    "o": "ohm",
    "?": "ohm",
    "mo": "mohm",
    "m?": "mohm",
}


def read_table(path: Path, warn: Warn, options: Options) -> Batch:
    """All of a finished file."""
    return joined(list(Reader(path, warn, options).batches()))


def joined(batches: Sequence[Batch]) -> Batch:
    return Batch(
        np.concatenate([batch.lines for batch in batches]),
        np.concatenate([batch.time for batch in batches]),
        {q: np.concatenate([batch.columns[q] for batch in batches]) for q in batches[0].columns},
    )


def _read_ahead(blocks: Iterator[Block]) -> Iterator[Block]:
    """Arrow splits the next piece on another core while this one is converted."""
    yield from itertools.islice(blocks, 1)  # Its warnings come first.
    with ThreadPoolExecutor(1) as thread:
        coming = thread.submit(next, blocks, None)
        while block := coming.result():
            coming = thread.submit(next, blocks, None)
            yield block


def _concatenated(first: Block, second: Block) -> Block:
    cells = {q: pa.concat_arrays([first.cells[q], second.cells[q]]) for q in first.cells}
    return Block(np.concatenate([first.lines, second.lines]), cells)


def _part(block: Block, start: int, stop: int) -> Block:
    cells = {quantity: column[start:stop] for quantity, column in block.cells.items()}
    return Block(block.lines[start:stop], cells)


def _without(block: Block, index: int) -> Block:
    keep = np.arange(len(block.lines)) != index
    mask = pa.array(keep)
    return Block(block.lines[keep], {q: cells.filter(mask) for q, cells in block.cells.items()})


def _check_size(path: Path) -> None:
    """Counting the lines takes a moment, so a file that is too long is refused at once."""
    check_input(path, MOST_BYTES)
    if path.stat().st_size > len("0,0\n") * MOST_ROWS:
        with path.open("rb") as file:
            pieces = iter(lambda: file.read(1 << 22), b"")
            lines = sum(int((np.frombuffer(p, np.uint8) == ord("\n")).sum()) for p in pieces)
        if lines > MOST_ROWS + SEARCHED_LINES:
            raise _too_long(str(path))


def _too_long(name: str) -> InputError:
    return InputError(f"{name} has over {MOST_ROWS:,} rows", "Split it, or export fewer rows.")
