"""`report` and `reproduce`."""

from argparse import Namespace
from typing import Any

from labrig.cli.output import say, say_json, say_table, warn
from labrig.recording.ownership import report_of


def report(arguments: Namespace) -> None:
    from labrig.viewing.report import write_report

    out = arguments.out or report_of(arguments.run)
    write_report(arguments.run, out, warn)
    say(f"Wrote {out}")


def reproduce(arguments: Namespace) -> None:
    from labrig.analysis import reproduce
    from labrig.viewing.figures import Section, write_document

    def pair(figure: dict[str, Any], form: str) -> str:
        return f"{figure['ours']:{form}}" + (
            f" ({figure['published']:g})" if figure["published"] else ""
        )

    found = reproduce.reproduce()
    parameters = [
        (name, pair(figure, ".4g")) for name, figure in found.results["parameters"].items()
    ]
    errors = [
        (method, *[pair(f, ".2f") for f in row.values()])
        for method, row in found.results["errors"].items()
    ]
    columns = ("Method", "core, 0-3500 s", "surface", "core, 1200-3500 s", "surface")
    tables = [
        Section(
            "Table II: thermal parameters from run 1",
            "",
            ("Parameter", "ours (published)"),
            parameters,
        ),
        Section("Table III: RMSE in K on run 1: ours (published)", "", columns, errors),
    ]
    credit = "Measurements: Robert Richardson and David Howey, University of Oxford (BSD-3-Clause)."
    write_document(
        arguments.out,
        "Richardson and Howey (2015), reproduced",
        [*tables, Section("Figures, numbered as in the paper", credit, figures=found.figures)],
    )
    if arguments.json:
        say_json(found.results)
        return
    for table in tables:
        say(table.title)
        say_table([table.header, *table.rows])
        say("")
    say(f"{credit}\nFigures: {arguments.out}")
