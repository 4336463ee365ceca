"""Reaches each instrument, and says what it reads or what is likely wrong. No current flows."""

import contextlib
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from drivers import (
    Chamber,
    Clock,
    ElectricalSample,
    ImpedanceSample,
    InstrumentError,
    Logger,
    OpenCircuit,
    Potentiostat,
    Segment,
)
from labrig.running.campaign import wait_until_idle
from labrig.settings.rig import Rig


@dataclass
class Finding:
    instrument: str
    identity: str = ""
    readings: dict[str, float] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    problem: str = ""
    remedy: str = ""


@dataclass(frozen=True)
class Trial:
    rows: list[ElectricalSample]
    points: list[ImpedanceSample]
    completed: bool
    latency: float
    """Seconds taken to load and start."""


def try_chain(potentiostat: Potentiostat, chain: Sequence[Segment], clock: Clock) -> Trial:
    began, samples = clock.now(), list[Any]()
    try:
        potentiostat.start(chain)
        latency = clock.now() - began
        while (progress := potentiostat.poll()).running:
            samples += progress.samples
            if clock.now() - began > 60 + clock.slack:
                raise InstrumentError("a short chain does not end")
            clock.sleep(0.05)
    finally:
        potentiostat.stop()
    samples += progress.samples
    rows = [sample for sample in samples if isinstance(sample, ElectricalSample)]
    if not rows:
        raise InstrumentError(
            "the channel runs but sends no data", "Send a --trace log with a bug report."
        )
    return Trial(
        rows, [s for s in samples if isinstance(s, ImpedanceSample)], progress.completed, latency
    )


def open_circuit_voltage(potentiostat: Potentiostat, clock: Clock) -> float:
    wait_until_idle(potentiostat, clock)
    return try_chain(potentiostat, [OpenCircuit(0.5)], clock).rows[-1].voltage


def check_instrument(rig: Rig, kind: str, clock: Clock) -> Finding:
    finding = Finding(kind)
    with contextlib.closing(rig.make(kind, clock)) as instrument:
        try:
            finding.identity = instrument.connect()
            _CHECKS[kind](instrument, finding, clock)
        except InstrumentError as error:
            finding.problem, finding.remedy = str(error), error.remedy
    return finding


def _potentiostat(potentiostat: Potentiostat, finding: Finding, clock: Clock) -> None:
    voltage = finding.readings["voltage_V"] = open_circuit_voltage(potentiostat, clock)
    if voltage < -0.1:
        raise InstrumentError(
            "the voltage is negative",
            "The working electrode's leads go on the cell's positive terminal.",
        )
    if voltage < 0.5:
        finding.notes.append("no cell seems to be connected")


def _chamber(chamber: Chamber, finding: Finding, _: Clock) -> None:
    """Moves the setpoint by 0.1 K and back, which is the only way to tell that it obeys."""
    state = chamber.read()
    finding.readings |= {"setpoint_degC": state.setpoint, "temperature_degC": state.temperature}
    finding.notes.append("running" if state.running else "stopped")
    if state.fault:
        raise InstrumentError(
            f"the chamber reports a fault: {state.fault}", "Clear it on the panel."
        )
    try:
        chamber.set_temperature(state.setpoint + math.copysign(0.1, 20 - state.setpoint))
        chamber.set_temperature(state.setpoint)
    finally:
        if not state.running:
            chamber.stop()
    finding.notes.append("obeys remote commands")


def _logger(logger: Logger, finding: Finding, _: Clock) -> None:
    sample = logger.read()
    finding.readings |= {f"{role}_degC": getattr(sample, role) for role in logger.roles}
    if broken := [role for role in logger.roles if math.isnan(getattr(sample, role))]:
        raise InstrumentError(
            f"open thermocouple: {', '.join(broken)}",
            "Check its wires and its channel number, or remove it from the rig file.",
        )


_CHECKS: dict[str, Any] = {"potentiostat": _potentiostat, "chamber": _chamber, "logger": _logger}
