"""What commands print: results on stdout, warnings and errors on stderr."""

import json
import sys
from collections.abc import Iterable, Sequence
from typing import Any

from labrig.viewing.wording import printable


def say(text: str) -> None:
    print(printable(text), flush=True)


def warn(text: str) -> None:
    print(f"warning: {printable(text)}", file=sys.stderr, flush=True)


def complain(error: Exception) -> None:
    lines = filter(None, [f"labrig: {error}", getattr(error, "remedy", "")])
    print(printable("\n".join(lines)), file=sys.stderr, flush=True)


def say_json(data: Any) -> None:
    from labrig.recording.schema import for_json

    print(json.dumps(for_json(data), indent=2), flush=True)


def say_table(rows: Iterable[Sequence[object]]) -> None:
    cells = [[str(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        say("  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip())
