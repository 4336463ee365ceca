"""Cells as numbers, with either decimal mark. What could be read two ways is refused."""

import re
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]

_MISSING = {"", "nan", "n/a", "#n/a", "#nv", "na", "null", "none", "-", "--", "—", "–"}
_SIGNS = str.maketrans({"−": "-", "–": "-", "\u200b": "", "\ufeff": "", "\xa0": " ", "\u202f": " "})
_TWO_WAYS = r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}"
_FORMS = {
    mark: re.compile(
        rf"[+-]?(([0-9]+|[1-9][0-9]{{0,2}}([{other} '’][0-9]{{3}})+)"
        rf"([{mark}][0-9]*)?|[{mark}][0-9]+)([eE][+-]?[0-9]+)?"
    )
    for mark, other in (".,", ",.")
}


class BadCell(Exception):
    def __init__(self, index: int, cause: str, remedy: str = "") -> None:
        super().__init__(cause)
        self.index, self.remedy = index, remedy


def _clean(cell: str) -> str:
    return cell.translate(_SIGNS).strip().removeprefix("'")


def is_number(cell: str) -> bool:
    return any(form.fullmatch(_clean(cell)) for form in _FORMS.values())


def decimal_mark(cells: Sequence[str]) -> str | None:
    """The mark of the first cell that only one mark can explain."""
    for cell in cells:
        if ("." in cell or "," in cell) and not re.fullmatch(_TWO_WAYS, cell := _clean(cell)):
            fitting = [mark for mark, form in _FORMS.items() if form.fullmatch(cell)]
            if len(fitting) == 1:
                return fitting[0]
    return None


def parse_numbers(cells: Sequence[str], mark: str | None, grouped: bool = False) -> Array:
    """NaN where a cell is empty. `mark` is the file's decimal mark, if anything shows it.

    The other mark separates thousands only if the column shows its own mark, or with `grouped`.
    """
    own = decimal_mark(cells)
    mark, joined = own or mark, "\n".join(cells)
    if not re.search(rf"[^-+0-9eE\n{mark or ''}]", joined):
        try:
            values = np.array(
                [cell or "nan" for cell in joined.replace(",", ".").split("\n")], float
            )
            if len(values) == len(cells) and not np.isinf(values).any():
                return values
        except ValueError:
            pass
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
