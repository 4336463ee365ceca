"""The files of a characterisation, beside its runs."""

import json
from dataclasses import asdict, dataclass
from pathlib import Path

from labrig.characterising.conditions import Climate
from labrig.characterising.recipes import PULSES_FILE, Recipes
from labrig.errors import InputError
from labrig.files import replacing
from labrig.profiles import save_profile
from labrig.settings.cell import Cell, load_cell, write_cell
from labrig.settings.protocol import Experiment


@dataclass(frozen=True)
class Folder:
    path: Path

    @property
    def cell_file(self) -> Path:
        """Written once all three models are fitted."""
        return self.path / "cell.toml"

    @property
    def report(self) -> Path:
        return self.path / "report.html"

    @property
    def _inputs(self) -> Path:
        return self.path / "inputs"

    def require_unused(self) -> None:
        if any(self.path.glob("*.h5")):
            raise InputError(
                f"{self.path} already holds runs",
                "Choose another --out, or go on there with `labrig characterise --resume DIR`.",
            )

    def begin(self, sheet: Cell, recipes: Recipes) -> None:
        """Keeps what a resumed characterisation needs to make the same choices."""
        self._inputs.mkdir(parents=True, exist_ok=True)
        write_cell(sheet, self._inputs / "data-sheet.toml")
        conditions = {"climate": asdict(recipes.climate), "amplitude": recipes.amplitude}
        self._write("conditions.json", json.dumps(conditions, indent=2))

    def data_sheet(self) -> Cell:
        return load_cell(self._inputs / "data-sheet.toml")

    def recipes(self, cell: Cell) -> Recipes:
        path = self._inputs / "conditions.json"
        try:
            stored = json.loads(path.read_text("utf-8"))
            return Recipes(cell.ratings, Climate(**stored["climate"]), float(stored["amplitude"]))
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise InputError(f"{path} cannot be read ({error})") from None

    def keep(self, experiment: Experiment) -> None:
        """As a protocol file that `labrig run` takes."""
        self._write(experiment.source, experiment.text)
        if PULSES_FILE in experiment.profiles:
            save_profile(experiment.profiles[PULSES_FILE], self._inputs / PULSES_FILE)

    def _write(self, name: str, text: str) -> None:
        with replacing(self._inputs / name) as draft:
            draft.write_text(text, "utf-8")
