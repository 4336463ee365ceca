"""The guards on the simulated cell and air, with no drivers between, a second at a time."""

import math

from drivers import (
    ChamberSample,
    CurrentSteps,
    ElectricalSample,
    ImpedanceSample,
    OpenCircuit,
)
from estimators.stream import Options, StreamEstimator
from labrig.analysis.feed import Feed
from labrig.safety import CellGuard, RigGuard
from labrig.settings.cell import BUILT_IN, parse_cell
from labrig.settings.rig import Safety
from mock_instruments.cells import DESIGNS
from mock_instruments.faults import parse_fault, parse_switches
from mock_instruments.world import FITTED_ROLES, World


def cell_with(name="a123-26650", without=(), **limits):
    """A built-in cell with other limits, and with some tables left out."""
    text = (BUILT_IN / f"{name}.toml").read_text("utf-8")
    head, *tables = text.split("\n[")
    kept = [table for table in tables if table.partition("]")[0] not in without]
    return parse_cell("\n[".join([head, *kept]), name).updated("limits", limits)


def data_sheet(**limits):
    return cell_with(without=("thermal", "impedance"), **limits)


def pulses(amperes):
    """A square wave, which heats the cell and moves no charge."""
    return lambda time: amperes if time // 5 % 2 else -amperes


def chain(amperes):
    return [CurrentSteps(((amperes, 1.0),), 2.0, 4.0) if amperes else OpenCircuit(1.0)]


class Desk:
    def __init__(
        self, cell=None, *faults, design="a123-26650", air=23.0, estimate=True, **switches
    ):
        self.cell, self.time = cell or cell_with(), 0
        chosen = parse_switches(f"{key}={value}" for key, value in switches.items())
        chosen = type(chosen)(**vars(chosen) | {"temperature_degC": air})
        faults = [parse_fault(text) for text in faults]
        self.world = World(DESIGNS[design], 0.5, chosen, faults, lambda: self.time)
        self.world.air.running, self.commanded = True, air
        self.warnings, self.holds, self.truths, self.currents, self.points = [], [], [], [], []
        self.rig = RigGuard([self.cell], Safety(), 0.0, self.warnings.append)
        self.rig.expect(["chamber", "logger"], 0.0)
        self.guard = CellGuard(self.cell, self.rig, self.warnings.append)
        self._places, self._feed = FITTED_ROLES[chosen.thermocouples], None
        if estimate and self.cell.calibration and self.cell.has_thermal_model:
            self._feed = Feed(StreamEstimator(self.cell.model, Options()))
        else:
            self.guard.estimated(None)

    def set_temperature(self, setpoint):
        self.world.air.setpoint = self.commanded = setpoint
        return self

    def run(self, seconds, current=0.0):
        """Until the time is over or a rule trips. `current` may be a function of the time."""
        end = self.time + seconds
        while self.time < end and not self.guard.cause:
            wanted = current(self.time) if callable(current) else current
            hold = self.guard.hold(self.time, chain(wanted))
            point = self.guard.wants_point(self.time, powered=bool(wanted) and not hold)
            self.holds.append(hold)
            self._second(0.0 if hold or point or self.guard.cause else wanted, point)
        return self

    @property
    def hottest_under_current(self):
        pairs = zip(self.truths, self.currents, strict=True)
        return max((truth.hottest for truth, current in pairs if current), default=-math.inf)

    @property
    def reasons(self):
        return " ".join(hold.reason for hold in set(self.holds) if hold)

    def _second(self, current, point):
        world, guard = self.world, self.guard
        world.cell.carry(current, 1.0)
        self.time += 1
        world.catch_up()
        self.truths.append(world.truth())
        self.currents.append(current)
        if point:
            z = world.cell.impedance(215.0)
            self.points.append(self.time)
            guard.impedance(sample := ImpedanceSample(self.time, 215.0, z.real, z.imag))
            self._estimate("impedance", sample)
        row = ElectricalSample(self.time, current, world.cell.voltage(current))
        guard.electrical(row, world.cell.soc)
        self._estimate("electrical", row)
        self._read_instruments()

    def _read_instruments(self):
        world, time = self.world, self.time
        for kind in ("chamber", "logger"):
            self.rig.heard(kind, time)
        air = world.air
        fault = "overheated" if world.active("chamber-fault") else ""
        sample = ChamberSample(time, air.setpoint, world.chamber_reading(), air.running, fault)
        self.rig.chamber(sample, self.commanded)
        read = {role: world.thermocouple(role) for role in ("ambient", *self._places)}
        read = {role: math.nan if value is None else value for role, value in read.items()}
        self.rig.ambient(time, read.pop("ambient"))
        self.guard.temperatures(time, read)
        self._estimate("temperature", (time, math.nan, math.nan, self.rig.air(time)))

    def _estimate(self, stream, row):
        for estimate in getattr(self._feed, stream)(row) if self._feed else ():
            self.guard.estimated(estimate)
