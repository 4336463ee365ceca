"""The protocol file, with the profiles that it names, and its plan for a cell."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from estimators.impedance import FREQUENCY_TOLERANCE
from labrig.errors import InputError, Warn
from labrig.profiles import load_profile
from labrig.settings import toml_file
from labrig.settings.cell import Cell
from protocols.plan import Planned, plan
from protocols.profile import Profile
from protocols.steps import DriveCycle, Protocol

DEFAULT_SOC = 0.5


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

    def plan(self, cell: Cell, soc: float, soc_known: bool) -> list[Planned]:
        paired = [
            (step, self.profiles[profile_key(step)] if isinstance(step, DriveCycle) else None)
            for step in self.protocol.unrolled()
        ]
        return plan(paired, cell.ratings, soc, soc_known)


def profile_key(step: DriveCycle) -> str:
    parts = [step.profile]
    if step.current_range_A:
        parts.append("scaled into {} to {} A".format(*step.current_range_A))
    if step.portion_s:
        parts.append("from {} to {} s".format(*step.portion_s))
    return ", ".join(parts)


def parse_protocol(text: str, source: str) -> Protocol:
    return toml_file.validate(Protocol, toml_file.parse(text, source), text, source)


def load_experiment(path: Path, cell: Cell, warn: Warn) -> Experiment:
    text = toml_file.read_text(path)
    protocol, profiles = parse_protocol(text, str(path)), {}
    for step in protocol.unrolled():
        if isinstance(step, DriveCycle) and profile_key(step) not in profiles:
            shape = (step.current_range_A, step.portion_s)
            profile = load_profile(step.profile, path.parent, cell.ratings, *shape, warn)
            profiles[profile_key(step)] = profile
    return Experiment(str(path), text, protocol, profiles)


def plan_all(
    experiments: Sequence[Experiment], cell: Cell, soc: float | None, warn: Warn
) -> list[list[Planned]]:
    """Each protocol starts at the state of charge that the one before leaves."""
    level, known = DEFAULT_SOC if soc is None else soc, soc is not None
    plans, cautions = [], []
    for experiment in experiments:
        plans.append(planned := experiment.plan(cell, level, known))
        level, known = planned[-1].soc, planned[-1].soc_known
        for item in planned:
            if item.powered and not item.soc_known:
                cautions.append(
                    f"no step sets the state of charge, so it is taken as {DEFAULT_SOC}; give --soc"
                )
            frequency = isinstance(item.step, DriveCycle) and item.step.frequency_Hz
            calibrated = cell.calibration.frequency if cell.calibration else None
            if frequency and calibrated and abs(frequency / calibrated - 1) > FREQUENCY_TOLERANCE:
                cautions.append(
                    f"the cell is calibrated at {calibrated:g} Hz, so the estimator cannot use "
                    f"the drive cycle's points at {frequency:g} Hz"
                )
    for caution in dict.fromkeys(cautions):
        warn(caution)
    return plans


def refuse_problems(source: str, planned: Sequence[Planned]) -> None:
    problems = [
        f"{source}, step {number} ({item.step.type}): {problem}"
        for number, item in enumerate(planned, start=1)
        for problem in item.problems
    ]
    if problems:
        raise InputError("\n".join(problems[:10]), "Change the protocol; no current has flowed.")
