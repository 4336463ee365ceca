"""`import` and `export`."""

import contextlib
import sys
from argparse import Namespace
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from labrig.cli.output import say, say_json, say_table, warn
from labrig.recording.access import reading

if TYPE_CHECKING:
    from labrig.tables.table import Reader

DECIMAL_MARKS = {"point": ".", "comma": ","}
_WORTH_A_BAR = 5_000_000
"""Bytes. Less is read in a blink."""


def import_(arguments: Namespace) -> None:
    from labrig.importing import import_files

    with _progress_bar(arguments.files) as advance:
        imported = import_files(
            arguments.files,
            arguments.out,
            warn,
            columns=arguments.column,
            offsets=arguments.offset,
            discharge_positive=arguments.discharge_positive,
            decimal=DECIMAL_MARKS.get(arguments.decimal),
            advance=advance,
        )
    if arguments.json:
        files = [
            {
                "file": reader.name,
                "maker": reader.heading.maker.name or None,
                "columns": reader.meanings(),
                "unused": reader.heading.unused,
            }
            for reader in imported.readers
        ]
        say_json({"run": str(arguments.out), "rows": imported.rows, "files": files})
        return
    for reader in imported.readers:
        say_columns(reader)
    counts = (f"{count} {stream} rows" for stream, count in imported.rows.items() if count)
    say(f"Wrote {arguments.out}: {', '.join(counts)}")


def say_columns(reader: "Reader") -> None:
    heading = reader.heading
    say(f"{reader.name} ({heading.maker.name}):" if heading.maker.name else f"{reader.name}:")
    say_table((f"  {header or '(no header)'}", text) for header, text in reader.meanings().items())
    if heading.axis == "frequency":
        say("  It has no time, so its spectra are put at 0 s, 1 s and so on.")
    if heading.unused:
        say(f"  Not used: {', '.join(heading.unused)}")


@contextlib.contextmanager
def _progress_bar(paths: Sequence[Path]) -> Iterator[Callable[[int], None]]:
    total = sum(path.stat().st_size for path in paths if path.is_file())
    if total < _WORTH_A_BAR or not sys.stderr.isatty():
        yield lambda _: None
        return
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True) as progress:
        task = progress.add_task("Importing", total=total)
        yield lambda done: progress.update(task, completed=done)


def export(arguments: Namespace) -> None:
    from labrig.exporting import export

    with reading(arguments.run, warn) as source:
        say(f"Wrote {arguments.out}: {export(source, arguments.out)} rows")
