"""Draws a trial from a seed: cells, sensors, protocols, faults, and what the operator does."""

import random
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from labrig.settings.cell import BUILT_IN, Cell, parse_cell
from labrig.settings.protocol import Experiment, parse_protocol
from mock_instruments.faults import LINK_FAULTS
from mock_instruments.world import FITTED_ROLES
from protocols.profile import Profile

SOC = 0.5
_PEAKS = {
    "a123-26650": (16.0, 24.0),
    "nmc-18650": (6.0, 12.0),
    "lg-m50": (3.2, 7.0),
    "nmc-pouch": (25.0, 30.0),
}
"""Amperes of charge and discharge that keep each cell within its voltage limits at 10 °C."""
_EXTREMES = (-10, 46)
"""°C of a chamber that is already cold or hot."""
_IN_THE_COLD = 0.2
"""Of those currents, what is drawn below freezing."""
_STANDING = 60
"""Seconds before a campaign at which a thermocouple fails that spoils it from the start."""
_HIDDEN_HEAT = (2.0, 15.0)
"""K/min at which a cell that heats itself would warm with no cooling."""
_STEP_SECONDS = 40
_SENSOR_FAULTS = ("open", "stuck", "drifting", "detached")


class Rigged(NamedTuple):
    """One channel's cell and protocols, and the coulombs that they ask for in each direction."""

    name: str
    cell: Cell
    experiments: list[Experiment]
    charge: float
    discharge: float
    peak: float


class Drawn(NamedTuple):
    text: str
    harms: Literal["nobody", "its cell", "all"]
    """Whose run it may end."""
    channel: str = ""


class Action(NamedTuple):
    """A pause ends after `seconds`; a stopped campaign is resumed after them."""

    kind: Literal["pause", "stop"]
    time: float
    seconds: float


@dataclass(frozen=True)
class Trial:
    seed: int
    cells: list[Rigged]
    switches: dict[str, object]
    faults: list[Drawn]
    actions: list[Action]
    commands_chamber: bool
    begins: float = 0.0
    """When the campaign does, on the simulator's time."""

    def __str__(self) -> str:
        cells = [
            f"{each.cell.settings.name}{'' if each.cell.calibration else ', uncalibrated'}, "
            f"limit {each.cell.ratings.temperature_max:g}"
            for each in self.cells
        ]
        faults, actions = [f.text for f in self.faults], [tuple(a) for a in self.actions]
        return f"seed {self.seed}: {cells} {self.switches} {faults} {actions} at {self.begins}"


def draw_trial(seed: int, channels: int = 1, harmless: bool = False) -> Trial:
    rng = random.Random(f"{seed} {channels} {harmless}")
    chamber = rng.choice(["vt4002", "vt4002", "vc3", "simserv", "none"])
    air = 23 if chamber == "none" else rng.choice([10, 20, 23, 30, 40, *_EXTREMES])
    # Three cells with four thermocouples each would not fit on a TC-08.
    sets = [name for name, roles in FITTED_ROLES.items() if len(roles) * channels < 8]
    thermocouples = rng.choice([*sets, "surface"])
    loggers = ["34972A", "tc08", *["none"] * (thermocouples == "none")]
    switches: dict[str, object] = {
        "seed": seed,
        "timeout_s": 0.1,
        "temperature_degC": air,
        "chamber": chamber,
        "logger": rng.choice(loggers),
        "thermocouples": thermocouples,
    }
    commands = chamber != "none" and rng.random() < 0.7
    shapes = [
        rng.choices(["charge", "discharge", "pulses", "pulses", "rest"], k=rng.randint(1, 2))
        for _ in range(rng.randint(2, 3))
    ]
    names = "abc"[:channels] if channels > 1 else [""]
    strict = not (harmless or commands)  # A plan that sets the chamber so cold would be refused.
    cells = [
        _rigged(rng, name, _cell(rng, air, thermocouples != "none", strict), shapes, air, commands)
        for name in names
    ]
    seconds = 40 * commands + _STEP_SECONDS * sum(map(len, shapes))
    spoilt = not harmless and thermocouples != "none" and rng.random() < 0.25
    begins = _STANDING if spoilt else 0
    drawer = _Faults(rng, switches, cells, begins, seconds)
    faults = [drawer.sensor(rng.choice(cells), 0)] if spoilt else []
    kinds = [drawer.harmless] if harmless else [drawer.harmless, drawer.harmful, drawer.harmful]
    faults += [rng.choice(kinds)() for _ in range(rng.randint(1, 3) - spoilt)]
    return Trial(seed, cells, switches, faults, _actions(rng, begins, seconds), commands, begins)


def _cell(rng: random.Random, air: float, measured: bool, strict: bool) -> tuple[str, Cell]:
    """A limit close to the air lets a short run reach it. The safe state stays under it.

    A `strict` cell may not be charged in the cold chamber.
    """
    calibrated = not measured or rng.random() < 0.4
    name = "a123-26650" if calibrated else rng.choice(sorted(_PEAKS))
    text = (BUILT_IN / f"{name}.toml").read_text("utf-8")
    cell = parse_cell(text if calibrated else text.partition("[thermal]")[0], name)
    limit = min(max(air, 23) + rng.choice([8, 12, 40]), cell.ratings.temperature_max)
    limits = {"temperature_max_degC": limit}
    if air in _EXTREMES:
        limits["charge_temperature_min_degC"] = 0 if strict else min(air - 5, 0)
        limits["charge_temperature_max_degC"] = limit
    return name, cell.updated("limits", limits)


def _rigged(
    rng: random.Random,
    channel: str,
    named: tuple[str, Cell],
    shapes: list[list[str]],
    air: float,
    commands: bool,
) -> Rigged:
    """Only the first protocol sets the temperature; the others inherit it."""
    (name, cell), experiments = named, []
    most_in, most_out = (peak * (_IN_THE_COLD if air < 0 else 1) for peak in _PEAKS[name])
    asked: list[float] = []
    for number, shape in enumerate(shapes):
        steps: list[str] = []
        profiles: dict[str, Profile] = {}
        if commands and not number:
            settling = "hold_s = 30, drift_K_min = 50, tolerance_K = 20"
            steps.append(f'type = "equilibrate", temperature_degC = {air}, {settling}')
        for kind in shape:
            if kind == "rest":
                steps.append(f'type = "rest", duration_s = {_STEP_SECONDS}, eis_every_s = 20')
            elif kind == "pulses":
                pulses = [round(rng.uniform(-most_out, most_in), 2) for _ in range(_STEP_SECONDS)]
                key = f"pulses-{len(profiles)}"
                profiles[key] = Profile(np.arange(_STEP_SECONDS + 1.0), np.array(pulses))
                steps.append(f'type = "drive_cycle", profile = "{key}"')
                asked += pulses
            else:
                # So gentle that no charge is ended early by the cell's charge voltage.
                peak = most_in / 2 if kind == "charge" else -most_out
                amperes = round(peak * rng.uniform(0.2, 0.6), 2)
                steps.append(
                    f'type = "{kind}", current_A = {abs(amperes)}, duration_s = {_STEP_SECONDS}'
                )
                asked += [amperes] * _STEP_SECONDS
        text = "step = [{" + "}, {".join(steps) + "}]"
        experiments.append(Experiment(f"p{number}", text, parse_protocol(text, ""), profiles))
    charge, discharge = (sum(max(sign * amperes, 0.0) for amperes in asked) for sign in (1, -1))
    return Rigged(channel, cell, experiments, charge, discharge, most_out)


def _actions(rng: random.Random, begins: int, seconds: float) -> list[Action]:
    kinds: list[Literal["pause", "stop"]] = ["pause", "stop"]
    return [
        Action(kind, begins + rng.randint(5, int(seconds)), rng.randint(3, 20))
        for kind in kinds
        if rng.random() < 0.3
    ]


class _Faults:
    def __init__(
        self,
        rng: random.Random,
        switches: dict[str, object],
        cells: list[Rigged],
        begins: int,
        seconds: float,
    ) -> None:
        self._rng, self._cells, self._begins, self._seconds = rng, cells, begins, seconds
        self._fitted = FITTED_ROLES[str(switches["thermocouples"])]
        self._kinds = ["potentiostat", *[k for k in ("chamber", "logger") if switches[k] != "none"]]
        self._hit: dict[str, str] = {}

    def harmless(self) -> Drawn:
        rng, start = self._rng, self._start()
        own = f":{name}" if (name := rng.choice(self._cells).name) else ""
        brief = f"@{start}+{rng.randint(1, 30)}"
        places = [*self._fitted, *["ambient"] * ("logger" in self._kinds)]
        places += ["chamber"] * ("chamber" in self._kinds)
        place = rng.choice([*places, "impedance"])
        wild = "wild" if place == "impedance" else rng.choice(["wild", "cold"])
        choices = [
            f"{rng.choice(self._kinds)}-{rng.choice(LINK_FAULTS)}{brief}",
            f"{rng.choice(self._kinds)}-{rng.choice(LINK_FAULTS)}{brief}",
            f"{rng.choice(['potentiostat-error', 'full-buffer'])}{brief}",
            f"{rng.choice(['blank-status', 'false-stop', 'option-error'])}@{start}",
            f"{wild}-sample={place}@{start}{own if place not in ('ambient', 'chamber') else ''}",
            f"open-door@{start}+20",
            f"failed-fan@{start}",
        ]
        if self._fitted:
            choices.append(f"logger-overflow={rng.choice(self._fitted)}@{start}+5")
        return Drawn(rng.choice(choices), "nobody")

    def harmful(self) -> Drawn:
        rng, start, rigged = self._rng, self._start(), self._rng.choice(self._cells)
        own = f":{rigged.name}" if rigged.name else ""
        kind = rng.choice(["heat", "heat", "sensor", "sensor", "chamber", "link", "lead"])
        if kind in ("heat", "sensor") and not self._may_strike(rigged, kind):
            kind = "link"
        if kind == "heat":
            watts = rng.uniform(*_HIDDEN_HEAT) / 60 * rigged.cell.model.field.heat_capacity
            start = self._begins + rng.choice([0, rng.randint(5, 40), rng.randint(5, 40)])
            return Drawn(f"internal-heating={watts:.1f}@{start}{own}", "all")
        if kind == "sensor":
            return self.sensor(rigged, start)
        if kind == "chamber" and "chamber" in self._kinds:
            names = ["chamber-fault", "chamber-stopped", "turned-dial=-15", "ignored-setpoint"]
            return Drawn(f"{rng.choice(names)}@{start}", "all")
        if kind == "lead":
            return Drawn(f"open-lead@{start}+inf{own}", "its cell", rigged.name)
        return Drawn(f"{rng.choice(self._kinds)}-{rng.choice(LINK_FAULTS)}@{start}+inf", "all")

    def sensor(self, rigged: Rigged, start: float) -> Drawn:
        self._hit[rigged.name] = self._hit.get(rigged.name, "") + "sensor"
        fault = f"{self._rng.choice(_SENSOR_FAULTS)}-thermocouple"
        if (place := self._rng.choice([*self._fitted, "ambient"])) == "ambient":
            return Drawn(f"{fault}=ambient@{start}", "nobody")
        own, spared = f":{rigged.name}" if rigged.name else "", rigged.cell.calibration is not None
        return Drawn(
            f"{fault}={place}@{start}{own}", "nobody" if spared else "its cell", rigged.name
        )

    def _may_strike(self, rigged: Rigged, kind: str) -> bool:
        """A cell heats itself once at most. And nothing can see that in an uncalibrated one whose
        thermocouple has failed unnoticed, so the two faults never meet there."""
        before = self._hit.setdefault(f"{rigged.name}", "")
        if "heat" in before and (kind == "heat" or not rigged.cell.calibration):
            return False
        if "sensor" in before and kind == "heat" and not rigged.cell.calibration:
            return False
        self._hit[rigged.name] += kind
        return True

    def _start(self) -> float:
        return round(self._begins + self._rng.uniform(5, self._seconds), 1)
