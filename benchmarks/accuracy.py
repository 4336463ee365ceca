"""The default estimator on Oxford run 2, from a cell file that is fitted on run 1 alone."""

from pathlib import Path
from typing import Any

from benchmarks.harness import figures, labrig, save
from labrig.public_data import oxford_run
from labrig.settings.cell import BUILT_IN


def oxford(folder: Path) -> dict[str, Any]:
    """Started at 25 °C and twice the true h. Only "use-surface" reads a cell thermocouple."""
    first, second = (save(oxford_run(number), folder / f"{number}.h5") for number in (1, 2))
    cell, text = folder / "cell.toml", (BUILT_IN / "a123-26650.toml").read_text("utf-8")
    cell.write_text(text.partition("[thermal]")[0], "utf-8")
    for command in ("identify", "calibrate"):
        labrig(command, first, "--cell", cell, "--out", cell)
    common = ("estimate", second, "--cell", cell, "--initial-temperature=25", "--initial-h=88")
    late = ("--window", 1200, 3500)
    cases = {
        "late": late,
        "whole": ("--window", 0, 3500),
        "smooth": (*late, "--smooth"),
        "use-surface": (*late, "--use-surface"),
    }
    return {name: figures(*common, *options)["errors"] for name, options in cases.items()}
