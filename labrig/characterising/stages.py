"""What is fitted, and what is run next, after each run of a characterisation."""

from collections.abc import Callable
from pathlib import Path

from labrig.characterising.conditions import heating_currents
from labrig.characterising.fitting import Fits, steady_resistance
from labrig.characterising.folder import Folder
from labrig.characterising.recipes import CAPACITY, CHECK, HEATING, SWEEP
from labrig.characterising.report import write_report
from labrig.characterising.verdict import judge
from labrig.recording.access import reading
from labrig.running.orders import Finished, Sequel
from labrig.settings.cell import write_cell


class Stages:
    """A campaign's follow-up. All that it remembers can be fitted again from the files."""

    def __init__(self) -> None:
        self._fits: dict[Path, Fits] = {}

    def __call__(self, finished: Finished) -> Sequel:
        folder = Folder(finished.folder)
        runs = dict(zip((CAPACITY, SWEEP, HEATING, CHECK), finished.runs, strict=False))
        if SWEEP not in runs:
            return _size_the_rest(folder, runs[CAPACITY], finished.say)
        fits = self._fits.setdefault(folder.path, Fits(folder.data_sheet()))
        known = set(fits.done)
        if "impedance" not in fits.done:
            fits.electrical(runs[CAPACITY], runs[SWEEP])
            fits.impedance(runs[SWEEP], folder.recipes(fits.cell).amplitude)
        if HEATING in runs and "thermal" not in fits.done:
            fits.thermal(runs[HEATING])
            write_cell(fits.cell, folder.cell_file)
        for table, fit in fits.done.items():
            for line in () if table in known else fit.summary:
                finished.say(line)
        if CHECK in runs:
            _conclude(folder, fits, runs[CHECK], finished.say)
        return Sequel(fits.cell)


def _size_the_rest(folder: Folder, run: Path, say: Callable[[str], None]) -> Sequel:
    """The sweep counts charge by the measured capacity, and the heat is sized by the resistance."""
    fits = Fits(folder.data_sheet())
    measured = fits.electrical(run)
    say(measured.summary[0])
    recipes = folder.recipes(fits.cell)
    currents = heating_currents(fits.cell, steady_resistance(measured))
    experiments = [recipes.heating(currents), recipes.check(currents)]
    for experiment in experiments:
        folder.keep(experiment)
    return Sequel(fits.cell, experiments)


def _conclude(folder: Folder, fits: Fits, check: Path, say: Callable[[str], None]) -> None:
    with reading(check) as source:
        verdict = judge(source, fits.cell)
    write_report(folder.report, fits, verdict)
    say(verdict.headline)
    say(f"Wrote {folder.cell_file}, with its report {folder.report}")
