"""Whole runs in each position of the potentiostat's switches, against the simulator's truth."""

import itertools
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from benchmarks.harness import cycling, group, write_protocol
from labrig.running.campaign import run_campaign
from labrig.running.orders import CellOrders, Orders, Start
from labrig.running.simulation import Simulation, simulate
from labrig.settings.cell import load_cell
from labrig.settings.protocol import load_experiment
from labrig.settings.rig import make_rig
from mock_instruments.physics import Cell

JOBS = {
    "drive_cycle": (
        0.5,
        [
            "equilibrate, temperature_degC = 8",
            cycling(3500),
            "rest, duration_s = 600, eis_every_s = 24",
        ],
    ),
    "cc_cv": (0.6, ["charge, c_rate = 2, taper_c_rate = 0.05"]),
    "ten_hertz": (0.6, ['drive_cycle, profile = "10hz.csv", duration_s = 240']),
}
"""The state of charge at the start, and the steps."""
_ROWS = [("closing_row=false", "closing_row=true"), ("first_row=stale", "first_row=fresh")]
_OTHERS = [
    ("step_end_row=none",),
    ("step_end_row=old", "link_s=0", "eis_time=technique", "potentiostat=vmp-300"),
    ("step_end_row=new", "flaky_status=true", "firmware=outdated", "old_library=true"),
    ("step_end_row=mixed", "link_s=0.01", "start_race=true", "stale_timebase=true"),
]
POSITIONS = [(*rows, *others) for *rows, others in itertools.product(*_ROWS, _OTHERS)]


def every_position(folder: Path) -> dict[str, float]:
    """The worst error of each kind, in per cent."""
    worst: dict[str, float] = {"positions": len(POSITIONS)}
    for number, (switches, (job, (soc, steps))) in enumerate(
        itertools.product(POSITIONS, JOBS.items())
    ):
        for kind, error in errors(folder / str(number), soc, steps, switches).items():
            name = f"{job}_{kind}_percent"
            worst[name] = max(worst.get(name, 0.0), 100 * abs(error))
    return worst


def errors(
    folder: Path, soc: float, steps: Sequence[str], switches: Sequence[str]
) -> dict[str, float]:
    """Of the charge, in the worse direction, and of the heat I (V - U), that the file's rows give.

    U is the true open-circuit voltage on both sides, so that only the rows are judged.
    """
    folder.mkdir()
    rows = "".join(f"{n / 10},{(-20, 10, -4, 7)[n % 4]}\n" for n in range(200))
    (folder / "10hz.csv").write_text(f"Time / s,Current / A\n{rows}")
    cell, run = load_cell("a123-26650"), folder / "run.h5"
    experiment = load_experiment(write_protocol(folder / "p.toml", *steps), cell, print)
    with simulate(Simulation(None, [], switches), cell, soc) as simulated:
        meter = _Meter(simulated.world.cell)
        orders = Orders(run, [CellOrders("", cell, [experiment], Start(soc, True), soc)])
        (result,) = run_campaign(orders, make_rig(simulated.settings, "rig"), simulated.clock)
    if not result.outcome.completed:
        raise RuntimeError(f"{switches}: {result.outcome}")
    electrical = group(run, "electrical")
    time, voltage = electrical["time"][1:], electrical["voltage"][1:]
    charge = electrical["current"][1:] * np.diff(electrical["time"])
    heat = charge @ (voltage - np.interp(time, meter.times, meter.open_circuit))
    directions = [
        charge[sign * charge > 0].sum() / true - 1 for sign, true in meter.charge.items() if true
    ]
    return {"charge": max(directions, key=abs), "heat": heat / meter.heat - 1}


class _Meter:
    """Sits between the simulated potentiostat and its cell."""

    def __init__(self, cell: Cell) -> None:
        self._cell, self._carry = cell, cell.carry
        self.times, self.open_circuit = [0.0], [cell.ocv()]
        self.charge = {1: 0.0, -1: 0.0}
        self.heat = 0.0
        cell.carry = self._measure

    def _measure(self, current: float, seconds: float) -> None:
        cell = self._cell
        before = cell.voltage(current) - cell.ocv()
        self._carry(current, seconds)
        self.charge[1 if current > 0 else -1] += current * seconds
        self.heat += current * seconds * (before + cell.voltage(current) - cell.ocv()) / 2
        self.times.append(self.times[-1] + seconds)
        self.open_circuit.append(cell.ocv())
