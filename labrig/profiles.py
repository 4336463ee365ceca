"""Current profiles by name or from a file."""

import csv
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from labrig import public_data
from labrig.errors import InputError, Warn, suggestion
from labrig.files import check_output, replacing
from labrig.tables.labels import LABELS, Mappings
from protocols.bench import CellRatings
from protocols.profile import SHORTEST_STEP, Profile, synthetic_ev, synthetic_hev
from protocols.vehicle import from_speed

PAPER_RANGE = (-23.0, 30.0)
BUILT_IN = {
    "synthetic-hev": "synthetic: a charge-sustaining sum of sines, from no vehicle",
    "synthetic-ev": "synthetic: the same sines about a discharge, with a little regeneration",
    "artemis-urban": "Artemis urban speeds through the hybrid vehicle model",
    "artemis-rural": "Artemis rural road speeds, likewise",
    "artemis-motorway": "Artemis motorway speeds up to 150 km/h, likewise",
    "artemis-motorway-130": "Artemis motorway speeds up to 130 km/h, likewise",
    "artemis-hev-1": "the current of Richardson and Howey's run 1, without its rests",
    "artemis-hev-2": "the current of their run 2, without its rests",
}
_SPEED_COLUMNS = {
    "artemis-urban": "CADC Urban",
    "artemis-rural": "CADC Road",
    "artemis-motorway": "CADC Motorway",
    "artemis-motorway-130": "CADC Motorway 130",
}
_SYNTHETIC = {"synthetic-hev": synthetic_hev, "synthetic-ev": synthetic_ev}
_LONGEST_TRACE = 1e6


def load_profile(
    name: str,
    folder: Path,
    cell: CellRatings,
    current_range: Sequence[float] | None,
    portion: Sequence[float] | None,
    warn: Warn,
    mappings: Mappings = (),
    discharge_positive: bool = False,
) -> Profile:
    """Speeds always become currents within the range; currents are scaled only if one is given."""
    shrink = min(cell.current_max / PAPER_RANGE[1], 1.0)
    lowest, highest = current_range or (PAPER_RANGE[0] * shrink, PAPER_RANGE[1] * shrink)
    try:
        quantity, time, values = _rows(name, folder, warn, mappings, discharge_positive)
        if discharge_positive and (quantity == "speed" or name in BUILT_IN):
            raise ValueError("only a file of currents can count discharge as positive")
        if quantity == "speed":
            if not 2 <= time[-1] - time[0] <= _LONGEST_TRACE:
                raise ValueError(f"a speed trace lasts from 2 to {_LONGEST_TRACE:,.0f} s")
            profile = from_speed(time, values, cell.capacity_Ah, lowest, highest)
        else:
            profile = Profile.from_rows(time, values)
            profile = profile.scaled_into(lowest, highest) if current_range else profile
        return profile.cut(*portion) if portion else profile
    except ValueError as error:
        raise InputError(f"profile {name}: {error}") from None


def fit_to_cell(profile: Profile, name: str, cell: CellRatings, warn: Warn) -> Profile:
    """Scaled down, with a warning, if it would pass the cell's limits on current."""
    scaled = profile.within(cell)
    if scaled is not profile:
        warn(f"{name} is scaled to {scaled.rms / profile.rms:.0%} for the cell's limits")
    return scaled


def _rows(
    name: str, folder: Path, warn: Warn, mappings: Mappings, discharge_positive: bool
) -> tuple[str, np.ndarray, np.ndarray]:
    if name in _SPEED_COLUMNS:
        with public_data.fetch([public_data.ARTEMIS])[0].open(encoding="utf-8-sig") as file:
            cells = [row[_SPEED_COLUMNS[name]] for row in csv.DictReader(file, delimiter=";")]
        speed = np.array([float(cell) / 3.6 for cell in cells if cell])
        return "speed", np.arange(len(speed), dtype=float), speed
    if name in BUILT_IN:
        make = _SYNTHETIC.get(name)
        current = make().current if make else _paper_current(int(name[-1]))
        return "current", np.arange(len(current), dtype=float), current
    path = folder / name.replace("\\", "/")
    if not path.exists():
        raise InputError(
            f"there is no profile file {path}", f"If it is built in: {suggestion(name, BUILT_IN)}"
        )
    # Imported late, so that a run with a built-in profile does without Arrow's memory.
    from labrig.tables.table import read_table
    from labrig.tables.values import Options

    table = read_table(path, warn, Options(mappings, discharge_positive=discharge_positive))
    quantity = next((q for q in ("current", "speed") if q in table.columns), None)
    if quantity is None:
        raise InputError(f"{path} has neither a 'Current / A' nor a 'Speed / km/h' column")
    values = table.columns[quantity]
    close = np.diff(table.time, prepend=-np.inf) < 0.999 * SHORTEST_STEP
    for wrong, cause in (
        (np.isnan(values), f"no {quantity}"),
        (close, "under 1 ms after the row before"),
    ):
        if wrong.any():
            raise InputError(f"{path}, line {table.lines[np.argmax(wrong)]}: {cause}")
    return quantity, table.time, values


def _paper_current(number: int) -> np.ndarray:
    """A row closes a second of profile unless it closes an impedance point or a step change."""
    run = public_data.oxford_run(number)
    time, current, _ = run.rows("electrical").T
    resting = np.isin(time[1:].round(2), run.rows("impedance")[:, 0].round(2))
    seconds = np.where(resting, 0, np.diff(time).round()).astype(int)
    return np.asarray(np.trim_zeros(np.repeat(current[1:].round(2), seconds)) + 0.0)


def save_profile(profile: Profile, out: Path) -> None:
    check_output(out)
    time, current = profile.edges[:-1].tolist(), profile.current.tolist()
    held = np.diff(profile.edges)[-2:]
    if len(held) < 2 or np.ptp(held) > 1e-6 or (held[-1] > 1 and not current[-1]):
        # A file's last row holds as long as the one before it, so end on two equal pieces.
        piece = min(held[-1] / 3, 1.0)
        time += [profile.duration - 2 * piece, profile.duration - piece]
        current += current[-1:] * 2
    with replacing(out) as draft, draft.open("w", encoding="utf-8", newline="") as file:
        csv.writer(file).writerows(
            [(LABELS["time"], LABELS["current"]), *zip(time, current, strict=True)]
        )
