"""`report`, `summary`, `compare` and `reproduce`."""

from argparse import Namespace
from pathlib import Path
from typing import Any

from labrig.cli.output import say, say_json, say_table, warn
from labrig.errors import InputError
from labrig.recording.access import reading
from labrig.recording.campaigns import run_files
from labrig.recording.ownership import report_of


def report(arguments: Namespace) -> None:
    from labrig.viewing.report import write_report

    runs = _files(arguments.run)
    if arguments.out and len(runs) > 1:
        raise InputError(
            f"{arguments.run} has {len(runs)} runs, and --out takes the report of one",
            "Name one file, or leave --out out for a report beside each.",
        )
    for run in runs:
        out = arguments.out or report_of(run)
        write_report(run, out, warn)
        say(f"Wrote {out}")


def summary(arguments: Namespace) -> None:
    from labrig.analysis.summary import summarise_run
    from labrig.viewing.results import summary_tables

    found = []
    for run in _files(arguments.run):
        with reading(run, warn) as source:
            status, figures = source.progress()["status"], summarise_run(source)
        for warning in figures.warnings:
            warn(f"{run}: {warning}")
        found.append({"run": str(run), "status": status, **vars(figures)})
        if arguments.json:
            continue
        say(f"{run}: {status}" + ", with no steps and no current" * (not figures.steps))
        for table in summary_tables(figures):
            say("")
            say_table([table.header, *table.rows])
        say("")
    if arguments.json:
        say_json({"runs": found} if arguments.run.is_dir() else found[0])


def compare(arguments: Namespace) -> None:
    from labrig.viewing.compare import write_comparison

    write_comparison(arguments.run, arguments.out, warn)
    say(f"Wrote {arguments.out}")


def _files(path: Path) -> list[Path]:
    if not (runs := [run for runs in run_files(path).values() for run in runs]):
        raise InputError(f"there is no run file {'in ' * path.is_dir()}{path}")
    return runs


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
