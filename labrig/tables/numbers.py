"""Cells as numbers, with either decimal mark. What could be read two ways is refused."""

import contextlib
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

Array = NDArray[np.float64]

_MISSING = {"", "nan", "n/a", "#n/a", "#nv", "na", "null", "none", "-", "--", "—", "–"}
_SIGNS = str.maketrans({"−": "-", "–": "-", "\u200b": "", "\ufeff": "", "\xa0": " ", "\u202f": " "})
_TWO_WAYS = r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}"
_FORMS = {
    mark: re.compile(
        rf"[+-]?(([0-9]+([{mark}][0-9]*)?|[{mark}][0-9]+)([eE][+-]?[0-9]+)?"
        rf"|[1-9][0-9]{{0,2}}([{other} '’][0-9]{{3}})+([{mark}][0-9]*)?)"
    )
    for mark, other in (".,", ",.")
}
_TELLING_CELLS = 200
"""So many cells of a column are searched for its decimal mark before all are converted."""


class BadCell(Exception):
    """`index` is the row among those given, or -1 if the header is at fault."""

    def __init__(self, index: int, cause: str, remedy: str = "") -> None:
        super().__init__(cause)
        self.index, self.remedy = index, remedy


def _clean(cell: str) -> str:
    return cell.translate(_SIGNS).strip().removeprefix("'")


def is_number(cell: str) -> bool:
    return any(form.fullmatch(_clean(cell)) for form in _FORMS.values())


def texts(cells: Any) -> list[str]:
    return [cell or "" for cell in cells.cast(pa.string()).to_pylist()]


def decimal_mark(cells: Any) -> str | None:
    """The mark of the first cell that only one mark can explain."""
    if not pa.types.is_string(cells.type):
        return None
    return _shown_mark(texts(cells[:_TELLING_CELLS]))


def _shown_mark(cells: Sequence[str]) -> str | None:
    for cell in cells:
        if ("." in cell or "," in cell) and not re.fullmatch(_TWO_WAYS, cell := _clean(cell)):
            fitting = [mark for mark, form in _FORMS.items() if form.fullmatch(cell)]
            if len(fitting) == 1:
                return fitting[0]
    return None


def parse_numbers(cells: Any, mark: str | None, grouped: bool = False) -> Array:
    """From an Arrow array; NaN where a cell is empty. `mark` is the decimal mark, if it is known.

    The other mark separates thousands only if the column shows its own mark, or with `grouped`.
    """
    if not pa.types.is_string(cells.type):
        return _floats(cells)
    plain = cells
    if mark != "." and pc.any(pc.match_substring(cells, ".")).as_py():
        return _one_by_one(texts(cells), mark, grouped)
    if mark == ",":
        plain = pc.replace_substring(cells, ",", ".")
    for tidy in (False, True):
        with contextlib.suppress(pa.ArrowInvalid):
            if not np.isinf(values := _floats(_without_blanks(plain) if tidy else plain)).any():
                return values
    return _one_by_one(texts(cells), mark, grouped)


def _floats(cells: Any) -> Array:
    return np.asarray(cells.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False))


def _without_blanks(cells: Any) -> Any:
    trimmed = pc.ascii_trim_whitespace(cells)
    missing = pc.is_in(pc.ascii_lower(trimmed), pa.array(_MISSING))
    return pc.if_else(missing, None, trimmed)


def _one_by_one(cells: Sequence[str], mark: str | None, grouped: bool) -> Array:
    own = _shown_mark(cells)
    mark = mark or own
    values = np.full(len(cells), np.nan)
    large = grouped or (own and any(re.search(r"[0-9][.,][0-9]{3}[.,]", cell) for cell in cells))
    for index, cell in enumerate(map(_clean, cells)):
        if cell.lower() in _MISSING:
            continue
        if re.fullmatch(_TWO_WAYS, cell) and not (mark and (mark in cell or large)):
            raise BadCell(
                index,
                f"{cell!r} could have a decimal mark or a thousands separator",
                "Save the file without thousands separators, or give --decimal to `labrig import`.",
            )
        if not _FORMS[mark or "."].fullmatch(cell):
            mixed = " with the decimal mark that the rest of the column has" * is_number(cell)
            raise BadCell(index, f"{cell[:40]!r} is not a number{mixed}")
        values[index] = float(re.sub(rf"[^-+0-9eE{mark or ''}]", "", cell).replace(",", "."))
        if np.isinf(values[index]):
            raise BadCell(index, f"{cell[:40]!r} is too large")
    return values
