"""The simulator's truth as a CSV file, a row a second."""

import contextlib
import csv
from collections.abc import Iterator, Sequence
from pathlib import Path

from labrig.files import check_output
from labrig.tables.labels import LABELS
from mock_instruments.world import Place, Truth, World

_LABELS = {
    **LABELS,
    "hottest": "Hottest Temperature / degC",
    "mean": "Mean Temperature / degC",
    "charge_Ah": "Charge In / Ah",
    "discharge_Ah": "Charge Out / Ah",
    "charge_Wh": "Energy In / Wh",
    "discharge_Wh": "Energy Out / Wh",
    "heat_J": "Heat / J",
}
_SHORT = ("time", "current", "voltage", "core", "surface", "ambient")
_ENDS = ("top", "bottom", "hottest")


class _TruthFile:
    def __init__(self, path: Path, columns: Sequence[str]) -> None:
        header = [_LABELS[name] for name in columns]
        check_output(path, ",".join(header[: len(_SHORT)]))
        path.parent.mkdir(parents=True, exist_ok=True)
        self._file = path.open("a+", buffering=1, encoding="utf-8", newline="")
        self._writer = csv.writer(self._file, lineterminator="\n")
        self._file.seek(0)
        if found := next(csv.reader([self._file.readline()]), None):
            names = {label: name for name, label in _LABELS.items() if name in Truth._fields}
            columns = [names[label] for label in found if label in names]
        else:
            self._writer.writerow(header)
        self._columns, self._zero = columns, 0.0
        self._first_row = self._file.seek(0, 2)

    def write(self, truth: Truth) -> None:
        truth = truth._replace(time=truth.time - self._zero)
        self._writer.writerow([round(getattr(truth, name), 5) for name in self._columns])

    def count_from(self, zero: float) -> None:
        """The rows so far are written again, at times before zero, so that time never goes back."""
        self._file.seek(self._first_row)
        rows = list(csv.reader(self._file.readlines()))
        self._file.truncate(self._first_row)
        shift, self._zero = zero - self._zero, zero
        self._writer.writerows([round(float(time) - shift, 5), *rest] for time, *rest in rows)

    def close(self) -> None:
        self._file.close()


def _columns(place: Place, world: World) -> Sequence[str]:
    if world.switches.truth == "full":
        return Truth._fields
    return _SHORT + _ENDS if place.cell.design.has_ends else _SHORT


@contextlib.contextmanager
def recording_truth(path: Path, world: World) -> Iterator[None]:
    """Appends to `path`; with several cells, to a file for each with its name added."""
    with contextlib.ExitStack() as stack:
        files = []
        for place in world.places:
            own = path.with_stem(f"{path.stem}-{place.name}") if len(world.places) > 1 else path
            files.append(_TruthFile(own, _columns(place, world)))
            stack.callback(files[-1].close)
            place.on_second = files[-1].write

        def line_up() -> None:
            for file in files:
                file.count_from(world.time)

        world.on_run = line_up
        try:
            yield
        finally:
            with world.lock:
                world.catch_up()
                world.on_run = None
                for place in world.places:
                    place.on_second = None
