"""The protocol file, with the profiles that it names, and its plan for a cell."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from estimators.impedance import FREQUENCY_TOLERANCE
from labrig.errors import InputError, Warn
from labrig.profiles import BUILT_IN, fit_to_cell, load_profile
from labrig.settings import toml_file
from labrig.settings.cell import Cell
from protocols.plan import Planned, plan
from protocols.profile import Profile
from protocols.steps import DriveCycle, Protocol, Transfer

DEFAULT_SOC = 0.5
_FLAT_SPAN = 0.1
"""Of state of charge, over which one open-circuit voltage may stand for the curve."""


@dataclass(frozen=True)
class Experiment:
    """All that a protocol file stands for, so that it can be run again without the file."""

    source: str
    text: str
    protocol: Protocol
    profiles: Mapping[str, Profile]

    @property
    def name(self) -> str:
        return self.protocol.name or Path(self.source).stem

    def plan(
        self,
        cell: Cell,
        soc: float,
        soc_known: bool,
        setpoint: float | None = None,
        soc_margin: tuple[float, float] = (0.0, 0.0),
    ) -> list[Planned]:
        paired = [
            (step, self.profiles[profile_key(step)] if isinstance(step, DriveCycle) else None)
            for step in self.protocol.unrolled()
        ]
        return plan(paired, cell.ratings, soc, soc_known, setpoint, soc_margin)


def profile_key(step: DriveCycle) -> str:
    parts = [step.profile]
    if step.current_range_A:
        parts.append("scaled into {} to {} A".format(*step.current_range_A))
    if step.portion_s:
        parts.append("from {} to {} s".format(*step.portion_s))
    if step.discharge_positive:
        parts.append("discharge positive")
    if step.scale_to_limits is not None:
        parts.append(f"{'' if step.scale_to_limits else 'not '}scaled to the cell's limits")
    return ", ".join(parts)


def parse_protocol(text: str, source: str) -> Protocol:
    return toml_file.validate(Protocol, toml_file.parse(text, source), text, source)


def load_experiment(path: Path, cell: Cell, warn: Warn) -> Experiment:
    text = toml_file.read_text(path)
    protocol, profiles = parse_protocol(text, str(path)), {}
    for step in protocol.unrolled():
        if isinstance(step, DriveCycle) and profile_key(step) not in profiles:
            profiles[profile_key(step)] = _profile(step, path.parent, cell, warn)
    return Experiment(str(path), text, protocol, profiles)


def _profile(step: DriveCycle, folder: Path, cell: Cell, warn: Warn) -> Profile:
    """Currents that the user chose, in a file or as a range, change only if the step says so."""
    profile = load_profile(
        step.profile,
        folder,
        cell.ratings,
        step.current_range_A,
        step.portion_s,
        warn,
        discharge_positive=step.discharge_positive,
    )
    ours = step.profile in BUILT_IN and not step.current_range_A
    if not (ours if step.scale_to_limits is None else step.scale_to_limits):
        return profile
    return fit_to_cell(profile, step.profile, cell.ratings, warn)


def plan_all(
    experiments: Sequence[Experiment],
    cell: Cell,
    soc: float | None,
    warn: Warn,
    setpoint: float | None = None,
) -> list[list[Planned]]:
    """Each protocol starts at the state of charge and the setpoint that the one before leaves."""
    level, known = DEFAULT_SOC if soc is None else soc, soc is not None
    plans, margin = [], (0.0, 0.0)
    for experiment in experiments:
        plans.append(experiment.plan(cell, level, known, setpoint, margin))
        last = plans[-1][-1]
        level, known, setpoint = last.soc, last.soc_known, last.setpoint
        margin = (last.soc_under, last.soc_over)
    for caution in dict.fromkeys(_cautions([item for items in plans for item in items], cell)):
        warn(caution)
    return plans


def _cautions(items: Sequence[Planned], cell: Cell) -> Iterator[str]:
    yield from cell.warnings
    calibrated = cell.calibration.frequency if cell.calibration else None
    for item in items:
        yield from item.cautions
        if item.powered and not item.soc_known:
            yield f"no step sets the state of charge, so it is taken as {DEFAULT_SOC}; give --soc"
        frequency = isinstance(item.step, DriveCycle | Transfer) and item.step.frequency_Hz
        if frequency and calibrated and abs(frequency / calibrated - 1) > FREQUENCY_TOLERANCE:
            yield (
                f"the cell is calibrated at {calibrated:g} Hz, so the estimator cannot use "
                f"the {item.step.type.replace('_', ' ')}'s points at {frequency:g} Hz"
            )
    span = max(item.soc_high for item in items) - min(item.soc_low for item in items)
    if span > _FLAT_SPAN and not isinstance(cell.settings.electrical.ocv_V, tuple):
        yield (
            f"the state of charge moves by {span:.0%}, but the cell's ocv_V is one number, so the "
            "heat is uncertain and the band wider; `labrig characterise` or `labrig ocv` "
            "measures the curve"
        )


def refuse_problems(source: str, planned: Sequence[Planned]) -> None:
    problems = [
        f"{source}, step {number} ({item.step.type}): {problem}"
        for number, item in enumerate(planned, start=1)
        for problem in item.problems
    ]
    if problems:
        raise InputError("\n".join(problems[:10]), "Change the protocol; no current has flowed.")
