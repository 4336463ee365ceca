"""Campaigns in this process, on a simulated rig whose truth the test can see."""

import contextlib
import math
from pathlib import Path
from unittest import mock

import numpy as np

from benchmarks.harness import write_protocol
from labrig.running import notify
from labrig.running.campaign import run_campaign
from labrig.running.herald import Audience
from labrig.running.orders import CellOrders, Options, Orders, Start
from labrig.running.simulation import Simulation, simulate
from labrig.running.stored import read_interrupted
from labrig.settings.cell import load_cell
from labrig.settings.protocol import load_experiment
from labrig.settings.rig import make_rig

OUT = Path("runs")
SAFE = 20.0


def settle_at(degrees):
    """A step that sets the chamber, and goes on after half a minute."""
    return (
        f"equilibrate, temperature_degC = {degrees}, hold_s = 30, drift_K_min = 9, tolerance_K = 30"
    )


def discharge(seconds, amperes=10):
    return f"discharge, current_A = {amperes}, duration_s = {seconds}"


class Lab:
    def __init__(self, simulated, cells, soc):
        self.world, self.clock = simulated.world, simulated.clock
        self.settings = simulated.settings | {"notify": {"urls": ["json://127.0.0.1"]}}
        self.cells, self.soc = cells, soc
        self.notified = []
        """The title and the body of each notification."""
        self.setpoints = []
        """The chamber's own, each second."""
        self._truths = {name: [] for name in cells}
        for place in self.world.places:
            place.on_second = self._truths[place.name].append
        self.clock.repeat(lambda: self.setpoints.append(self.world.air.setpoint) or 1.0, "dial")

    def experiments(self, name, protocols):
        """Each protocol is one step or a list of them."""
        files = [
            write_protocol(Path(f"p{n}.toml"), *([steps] if isinstance(steps, str) else steps))
            for n, steps in enumerate(protocols, start=1)
        ]
        return [load_experiment(file, self.cells[name], print) for file in files]

    def orders(self, *protocols, out=OUT, trust_cell=False, **options):
        start = Start() if self.soc is None else Start(self.soc, True)
        cells = [
            CellOrders(name, cell, self.experiments(name, protocols), start, self.soc)
            for name, cell in self.cells.items()
        ]
        return Orders(out, cells, Options(**options), trust_cell)

    def carry_out(self, orders, follow_up=None, **audience):
        """The status of each result, by channel."""
        service = mock.Mock()
        service.notify = lambda body, title, **_: self.notified.append((title, body)) or True
        with mock.patch.object(notify, "_service", return_value=service):
            rig = make_rig(self.settings, "rig")
            self.results = run_campaign(orders, rig, self.clock, Audience(**audience), follow_up)
        self.clock.skip(3.0)
        with self.world.lock:
            self.world.catch_up()
        statuses = {}
        for name, _, outcome in self.results:
            statuses.setdefault(name, []).append(outcome.status)
        return statuses.get("", statuses)

    def run(self, *protocols, **audience):
        return self.carry_out(self.orders(*protocols), **audience)

    def resume(self, path=OUT, channels=(), **more):
        return self.carry_out(read_interrupted(path, print, channels), **more)

    def at(self, seconds, action):
        """Do it once, at this time of the simulation."""

        def task():
            if self.clock.now() < seconds:
                return seconds - self.clock.now()
            action()
            return math.inf

        self.clock.repeat(task, "test")

    def truth(self, quantity, name=""):
        """A value for each second."""
        return np.array([getattr(truth, quantity) for truth in self._truths[name]])

    def coulombs_out(self, name=""):
        return 3600 * self.truth("discharge_Ah", name)[-1]

    @property
    def titles(self):
        return [title for title, _ in self.notified]

    def is_safe(self):
        running = any(channel.running or channel.current for channel in self.world.channels)
        return not running and self.world.air.setpoint == SAFE


@contextlib.contextmanager
def lab(*switches, names="", faults=(), cell="a123-26650", soc=0.5, true_soc=None):
    """With `names`, a channel for each of its letters."""
    cells = dict.fromkeys(names or [""], load_cell(cell))
    level = soc if true_soc is None else true_soc
    channels = {name: (each, level) for name, each in cells.items()} if names else None
    simulation = Simulation(None, faults, ["timeout_s=2", *switches])
    with simulate(simulation, load_cell(cell), level, channels) as simulated:
        yield Lab(simulated, cells, soc)
