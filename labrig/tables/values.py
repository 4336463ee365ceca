"""Cells as SI values on a time axis."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from labrig.errors import InputError
from labrig.tables.axis import TimeAxis
from labrig.tables.current import FromCharge, SignByState
from labrig.tables.heading import CLOCKS, Block, Heading
from labrig.tables.labels import LABELS, TEMPERATURES, Column, Mappings
from labrig.tables.numbers import Array, BadCell, decimal_mark, parse_numbers

_OVERLOAD = 1e30
_PLAUSIBLE = {"voltage": (-100, 100), "speed": (0, 150), "frequency": (0, 1e8), "soc": (-1, 2)}
_THERMOCOUPLE_RANGE = (-200, 1400)
"""°C. Loggers write a number beyond it for an open input."""
_SURELY_KELVIN = 200
_CONDITIONS = (*TEMPERATURES, "soc")


@dataclass(frozen=True)
class Options:
    """What the user says about the files."""

    mappings: Mappings = ()
    decimal: str | None = None
    discharge_positive: bool = False


class Batch(NamedTuple):
    lines: NDArray[np.int64]
    time: Array
    columns: dict[str, Array]
    """By quantity; NaN where it was not sampled."""


class BadRow(InputError):
    """`index` is the row in its block, or -1 if the header is at fault."""

    def __init__(self, cause: str, remedy: str, index: int) -> None:
        super().__init__(cause, remedy)
        self.index = index


class Converter:
    """Takes a table block by block. It holds plain values only, so a copy can try a block."""

    def __init__(self, name: str, heading: Heading, options: Options) -> None:
        self._name, self._heading, self._options = name, heading, options
        self.axis = TimeAxis(heading)
        self.notes: dict[str, str] = {}
        """Each kind of thing that was assumed, with the warning for where it first was."""
        self._marks: dict[str, str] = {}
        self._by_state, self._from_charge = SignByState(), FromCharge()
        self._conditions: Array | None = None
        self._spectra = 0.0
        self._first = True

    def convert(self, block: Block, may_wait: bool = False) -> Batch:
        """With `may_wait`, raises `Undecided` rather than assume what more rows would show."""
        heading = self._heading
        self._find_marks(block)
        columns = {}
        for quantity, column in heading.columns.items():
            if quantity not in (*CLOCKS, "mode", "state"):
                with self._located(block, column):
                    columns[quantity] = self._in_si(block, column)
        time = self._time(block, columns, may_wait)
        if "current" not in columns and not heading.columns.keys().isdisjoint(("mode", "dq")):
            columns["current"] = self._from_charge.current(time, columns, block.cells.get("mode"))
        elif "control" in columns:
            columns["current"] = columns["control"]
        if "current" in columns:
            columns["current"] = self._signed(block, columns["current"])
        self._first = False
        return Batch(block.lines, time, {q: columns[q] for q in columns.keys() - {"control", "dq"}})

    @contextlib.contextmanager
    def _located(self, block: Block, column: Column) -> Iterator[None]:
        try:
            yield
        except BadCell as bad:
            where = self._where(block, bad.index)
            raise BadRow(
                f"{where}, column {column.header!r}: {bad}", bad.remedy, bad.index
            ) from None

    def _where(self, block: Block, index: int) -> str:
        return self._heading.where if index < 0 else f"{self._name}, line {block.lines[index]}"

    def _note(self, block: Block, index: int, text: str) -> None:
        self.notes.setdefault(text, f"{self._where(block, index)}: {text}")

    def _find_marks(self, block: Block) -> None:
        for quantity in block.cells.keys() - self._marks.keys() - {"date", "state"}:
            if mark := decimal_mark(block.cells[quantity]):
                self._marks[quantity] = mark

    def _numbers(self, block: Block, quantity: str) -> Array:
        """The decimal mark is the column's own, the user's, the other columns' or the usual one."""
        cells, shown = block.cells[quantity], set(self._marks.values())
        mark = self._marks.get(quantity) or self._options.decimal
        if not mark and len(shown) < 2:
            mark = shown.pop() if shown else self._heading.decimal
        if not mark and not self._marks and pa.types.is_string(cells.type):
            mark = "," if pc.any(pc.match_substring(cells, ",")).as_py() else None
        return parse_numbers(cells, mark, bool(self._options.decimal) or quantity in CLOCKS)

    def _in_si(self, block: Block, column: Column) -> Array:
        quantity = column.quantity
        if not column.scale:
            if column.unit or quantity not in LABELS:
                cause = f"{column.unit!r} is no unit of {quantity}" if column.unit else "no unit"
                example = LABELS.get(quantity, "Speed / km/h' or 'Phase / deg")
                raise BadCell(-1, cause, f"Write the header like '{example}'{_or_name(column)}")
            unitless = f"{column.header!r} has no unit, and is read as {LABELS[quantity]!r}"
            self._note(block, -1, unitless)
        written = self._numbers(block, quantity)
        factor, addend = column.scale or (1.0, 0.0)
        values = written * (factor * column.sign) + addend
        invalid = np.abs(written) > _OVERLOAD
        if quantity in TEMPERATURES:
            invalid |= (values < _THERMOCOUPLE_RANGE[0]) | (values > _THERMOCOUPLE_RANGE[1])
        if invalid.any():
            text = f"overload and open-circuit readings in {column.header!r} count as not sampled"
            self._note(block, int(np.argmax(invalid)), text)
            values[invalid] = np.nan
        if quantity in _PLAUSIBLE:
            low, high = _PLAUSIBLE[quantity]
            wrong = (values < low) | (values > high)
        elif quantity in TEMPERATURES and self._first and not (values < _SURELY_KELVIN).any():
            wrong = values > _SURELY_KELVIN
        else:
            return values
        if wrong.any():
            cause = f"this is no plausible {quantity}"
            raise BadCell(int(np.argmax(wrong)), cause, f"Check the unit{_or_name(column)}")
        return values

    def _time(self, block: Block, columns: dict[str, Array], may_wait: bool) -> Array:
        if self._heading.axis == "frequency":
            return self._number_spectra(block, columns)
        with self._located(block, self._heading.columns[self._heading.axis]):
            time = self.axis.read(block.cells, lambda q: self._numbers(block, q), may_wait)
        for index, text in self.axis.notes:
            self._note(block, index, text)
        return time

    def _number_spectra(self, block: Block, columns: dict[str, Array]) -> Array:
        """With no time, a second passes wherever the temperature or state of charge changes."""
        given = [columns[quantity] for quantity in _CONDITIONS if quantity in columns]
        conditions = np.nan_to_num(np.column_stack([np.zeros(len(block.lines)), *given]))
        before = conditions[:1] if self._conditions is None else self._conditions
        time = self._spectra + np.cumsum(np.diff(conditions, axis=0, prepend=before).any(axis=1))
        self._conditions, self._spectra = conditions[-1:], time[-1]
        return np.asarray(time, float)

    def _signed(self, block: Block, current: Array) -> Array:
        if self._options.discharge_positive:
            current = 0.0 - current
        if "state" in block.cells:
            current, turned = self._by_state.apply(current, block.cells["state"])
            if turned is not None:
                state = self._heading.columns["state"].header
                self._note(block, turned, f"the current takes its sign from {state!r}")
        return current


def _or_name(column: Column) -> str:
    return f', or give the true one with --column "{column.quantity}/UNIT={column.header}".'
