"""Rigs, cells and servers that several test modules use."""

import contextlib
import http.server
import sys
import threading
from pathlib import Path

import pytest

from benchmarks.harness import group
from drivers.clock import VirtualClock
from labrig.running.simulation import Simulation, simulate
from labrig.settings.cell import BUILT_IN, load_cell
from labrig.settings.rig import make_rig
from mock_instruments.cells import DESIGNS
from mock_instruments.faults import parse_switches
from mock_instruments.rig import SimulatedRig
from mock_instruments.wire import Server
from mock_instruments.world import World

ROOT = Path(__file__).parent.parent
SHARED = ROOT.parent / "shared"
VERSION_1 = ROOT / "tests" / "version-1"
posix_only = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals or terminals")


def cell_file(*changes, bare=False):
    """The A123's file in the current folder, with (old, new) replacements."""
    text = (BUILT_IN / "a123-26650.toml").read_text("utf-8")
    for old, new in changes:
        assert old in text
        text = text.replace(old, new)
    Path("cell.toml").write_text(text.partition("[thermal]")[0] if bare else text, "utf-8")
    return "--cell=cell.toml"


def with_limit(line):
    return cell_file(("temperature_max_degC = 55", f"temperature_max_degC = 55\n{line}"))


def events(run):
    return "\n".join(group(run, "events")["message"])


@contextlib.contextmanager
def instrument(kind, *switches, faults=(), **settings):
    """A real driver on the simulated rig, not yet connected; the rig's world; and its clock."""
    simulation = Simulation(
        None, faults, ["timeout_s=0.5", "sensors=ideal", "ripple_K=0.15", *switches]
    )
    with simulate(simulation, load_cell("a123-26650"), 0.5) as simulated:
        simulated.settings[kind] |= settings
        made = make_rig(simulated.settings, "rig").make(kind, simulated.clock)
        with contextlib.closing(made):
            yield made, simulated.world, simulated.clock


@contextlib.contextmanager
def simulated_rig(kind, *switches, cells=1):
    """As `instrument`, with the rig in place of its world: that holds the instruments' truth."""
    clock, design = VirtualClock(), DESIGNS["a123-26650"]
    world = World(design, 0.5, parse_switches(["timeout_s=0.5", *switches]), [], clock.now)
    for index in range(1, cells):
        world.add_cell(design, 0.5, str(index))
    with contextlib.closing(SimulatedRig(world, clock.skip)) as rig:
        tables = dict(rig.settings)
        tables["logger"] |= rig.wiring[0]
        with contextlib.closing(make_rig(tables, "rig").make(kind, clock)) as made:
            yield made, rig, clock


@contextlib.contextmanager
def transcript(terminator, *exchanges):
    """A loopback port that must receive exactly these requests, and gives their replies."""
    heard = []

    def answer(request):
        heard.append(request)
        return exchanges[len(heard) - 1][1]

    with contextlib.closing(Server(answer, terminator)) as server:
        yield server.on_tcp()
    assert heard == [request for request, _ in exchanges]


@contextlib.contextmanager
def web_server(reply=lambda path: (200, b"")):
    """Gives its loopback address, and the list of (path, body) that it has received."""
    received = []

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
            received.append((self.path, body.decode()))
            code, content = reply(self.path)
            self.send_response(code)
            self.send_header("Content-Length", str(len(content)))
            self.end_headers()
            self.wfile.write(content)

        do_POST = do_GET

        def log_message(self, *_):
            pass

    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.02], daemon=True).start()
        try:
            yield f"127.0.0.1:{server.server_port}", received
        finally:
            server.shutdown()
