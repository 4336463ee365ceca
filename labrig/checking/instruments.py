"""Reaches each instrument, and says what it reads or what is likely wrong."""

import contextlib
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from drivers import Chamber, Clock, InstrumentError, Logger, Potentiostat
from drivers.interfaces import AdjustableChamber
from drivers.scanning import RelayLogger, ScanningLogger
from labrig.checking.noise import USUAL_AMPLITUDE, noise_on_cell
from labrig.checking.trials import rest
from labrig.settings.cell import Cell
from labrig.settings.rig import Rig

_NO_CELL_BELOW_V = 0.5
_REVERSED_BELOW_V = -0.1
_NUDGE_K = 0.1
_WORN = 0.8
"""Of a relay's rated life."""


@dataclass
class Finding:
    instrument: str
    channel: str = ""
    """Of the rig file, for a potentiostat."""
    identity: str = ""
    readings: dict[str, float] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    problem: str = ""
    remedy: str = ""


def check_rig(
    rig: Rig, clock: Clock, cell: Cell | None = None, amplitude: float = USUAL_AMPLITUDE
) -> list[Finding]:
    """No current flows, unless a `cell` is given: then impedance is measured at `amplitude`."""
    check = partial(_potentiostat, clock=clock, cell=cell, amplitude=amplitude)
    findings = [
        _examine(Finding("potentiostat", name), rig.for_channel(name), clock, check)
        for name in rig.channel_names
    ]
    if "chamber" in rig.tables:
        findings.append(_examine(Finding("chamber"), rig, clock, _chamber))
    if "logger" in rig.tables:
        findings.append(_examine(Finding("logger"), rig, clock, partial(_logger, rig=rig)))
    return findings


def _examine(
    finding: Finding, rig: Rig, clock: Clock, check: Callable[[Any, Finding], None]
) -> Finding:
    with contextlib.closing(rig.make(finding.instrument, clock)) as instrument:
        try:
            check(instrument, finding)
        except InstrumentError as error:
            finding.problem, finding.remedy = str(error), error.remedy
    return finding


def _potentiostat(
    potentiostat: Potentiostat, finding: Finding, clock: Clock, cell: Cell | None, amplitude: float
) -> None:
    finding.identity = potentiostat.connect()
    trial = rest(potentiostat, clock)
    voltage = finding.readings["voltage_V"] = trial.rows[-1].voltage
    finding.notes += trial.warnings
    if voltage < _REVERSED_BELOW_V:
        raise InstrumentError(
            "the voltage is negative",
            "The working electrode's leads go on the cell's positive terminal.",
        )
    if cell is None:
        finding.notes.append(
            "no cell seems to be connected"
            if voltage < _NO_CELL_BELOW_V
            else "add --cell to measure the noise of an impedance point"
        )
        return
    low, high = cell.ratings.voltage_min, cell.ratings.voltage_max
    if not low <= voltage <= high:
        raise InstrumentError(
            f"{voltage:.2f} V is outside the cell's {low:g} to {high:g} V: no current has flowed",
            "Connect the cell that --cell describes.",
        )
    noise = noise_on_cell(potentiostat, cell, amplitude, clock)
    finding.readings |= noise.figures
    finding.notes.append(noise.advice)


def _chamber(chamber: Chamber, finding: Finding) -> None:
    """Moves the setpoint a little and back, which is the only way to tell that it obeys."""
    finding.identity = chamber.connect()
    state = chamber.read()
    finding.readings |= {"setpoint_degC": state.setpoint, "temperature_degC": state.temperature}
    finding.notes.append("running" if state.running else "stopped")
    if state.fault:
        raise InstrumentError(
            f"the chamber reports a fault: {state.fault}", "Clear it on the panel."
        )
    with contextlib.ExitStack() as restore:
        if isinstance(chamber, AdjustableChamber):
            move = chamber.move_setpoint
        else:
            move = chamber.set_temperature
            if not state.running:
                restore.callback(chamber.stop)
        restore.callback(move, state.setpoint)
        move(state.setpoint + math.copysign(_NUDGE_K, 20 - state.setpoint))
    finding.notes.append("obeys remote commands")
    if getattr(chamber, "cancelled_ramp", False):
        finding.notes.append("a ramp seems to have been set, and is now cancelled")


def _logger(logger: Logger, finding: Finding, rig: Rig) -> None:
    if isinstance(logger, ScanningLogger):
        inputs = dict(logger.inputs)
        for name, wiring in rig.settings.channels.items():
            inputs |= {f"{name}.{role}": number for role, number in wiring.inputs.items()}
        logger.watch(list(inputs.values()))
        finding.identity = logger.connect()
        scan = logger.scan()
        degrees = {role: scan.degrees[number] for role, number in inputs.items()}
    else:
        finding.identity = logger.connect()
        sample = logger.read()
        degrees = {role: getattr(sample, role) for role in logger.roles}
    finding.readings |= {f"{role}_degC": value for role, value in degrees.items()}
    if isinstance(logger, RelayLogger):
        _relays(logger, finding)
    if broken := [role for role, value in degrees.items() if math.isnan(value)]:
        raise InstrumentError(
            f"open thermocouple: {', '.join(broken)}",
            "Check its wires and its channel number, or remove it from the rig file.",
        )


def _relays(logger: RelayLogger, finding: Finding) -> None:
    try:
        wear = logger.relay_wear()
    except InstrumentError:
        finding.notes.append("it does not give its relay counts")
        return
    number, cycles = max(wear.cycles.items(), key=lambda item: item[1])
    finding.readings["relay_cycles"] = cycles
    period = getattr(logger, "period_s", 1.0)
    days = max(wear.rated - cycles, 0) * period / 86_400
    finding.notes.append(
        f"the busiest relay, on input {number}, has used {cycles / wear.rated:.0%} of its life; "
        f"{days:.0f} days are left at a scan every {period:g} s"
    )
    if cycles > _WORN * wear.rated:
        finding.notes.append("move that thermocouple to a less used input, or replace the card")
