"""`import` and `export`."""

from argparse import Namespace

from labrig.cli.output import say, say_json, warn
from labrig.recording.access import reading


def import_(arguments: Namespace) -> None:
    from labrig.importing import import_files

    decimal = {"point": ".", "comma": ","}.get(arguments.decimal)
    options = (arguments.column, arguments.offset, arguments.discharge_positive, decimal)
    counts = import_files(arguments.files, arguments.out, warn, *options)
    if arguments.json:
        say_json({"run": str(arguments.out), "rows": counts})
    else:
        say(
            f"Wrote {arguments.out}: "
            + ", ".join(f"{n} {stream} rows" for stream, n in counts.items() if n)
        )


def export(arguments: Namespace) -> None:
    from labrig.exporting import export

    with reading(arguments.run, warn) as source:
        say(f"Wrote {arguments.out}: {export(source, arguments.out)} rows")
