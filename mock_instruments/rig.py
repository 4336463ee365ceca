"""The whole simulated rig: puts each instrument on its link, and spoils the links on cue."""

import json
import random
import time
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from mock_instruments import keysight, votsch
from mock_instruments.biologic_device import BioLogicDevice, Refused
from mock_instruments.physics import ROOM
from mock_instruments.wire import Handler, Server
from mock_instruments.world import FITTED_ROLES, World

LIBRARY_SCHEME = "sim://"
"""A rig file's `library` of the form sim://HOST:PORT means a stand-in from this package."""

_LIBRARY_ERRORS = {"silent": -202, "garbled": -104, "truncated": -105}
_TC08_INPUTS = 8
_TC08_FULL_SCALE = 1370.0


class SimulatedRig:
    """`settings` holds the rig-file tables that reach it. `wait` lets simulated seconds pass."""

    def __init__(self, world: World, wait: Callable[[float], None]) -> None:
        self.world, self._switches = world, world.switches
        self._servers: list[Server] = []
        self._potentiostat = BioLogicDevice(world, wait)
        self._wait = wait
        self.chamber: votsch.Controller | None = None
        self.logger: keysight.KeysightDevice | None = None
        self._rng = random.Random(world.switches.seed)
        self.wiring = [self._wiring(index) for index in range(len(world.places))]
        """For each cell, the logger's channel of each of its thermocouples."""
        port = self._server(self._call, b"\n").on_tcp()
        self._library = f"{LIBRARY_SCHEME}127.0.0.1:{port}"
        tables = {
            "potentiostat": {
                "driver": "biologic",
                "address": "127.0.0.1",
                "library": self._library,
            },
            "chamber": self._chamber(),
            "logger": self._logger(),
        }
        self.settings: dict[str, dict[str, Any]] = {
            kind: table | {"timeout_s": world.switches.timeout_s}
            for kind, table in tables.items()
            if table
        }

    def close(self) -> None:
        for server in self._servers:
            server.close()

    def _server(self, handler: Handler, terminator: bytes) -> Server:
        self._servers.append(Server(handler, terminator))
        return self._servers[-1]

    def _chamber(self) -> dict[str, Any]:
        if self._switches.chamber == "none":
            return {}
        modern = self._switches.chamber == "simserv"
        self.chamber = votsch.Controller(self.world)
        answer = self.chamber.simserv if modern else self.chamber.ascii2
        server = self._server(partial(self._line, "chamber", answer), b"\r")
        serial = self._switches.link == "pty" and not modern
        port = server.on_pty() if serial else f"socket://127.0.0.1:{server.on_tcp()}"
        table = {
            "driver": "votsch-simserv" if modern else "votsch-ascii2",
            "port": port,
            "pause_s": 0,
            "confirm_s": min(3 * self._switches.write_delay_s, 10),
        }
        address = self._switches.chamber_address
        return table | ({"switch_delay_s": 0} if modern else {"address": address})

    def _logger(self) -> dict[str, Any]:
        if self._switches.logger == "none":
            return {}
        if self._switches.logger == "tc08":
            table: dict[str, Any] = {"driver": "pico-tc08", "library": self._library}
        else:
            self.logger = keysight.KeysightDevice(self.world, self._wait)
            server = self._server(partial(self._line, "logger", self.logger.handle), b"\n")
            if self._switches.link == "pty":
                resource = f"ASRL{server.on_pty()}::INSTR"
            else:
                resource = f"TCPIP::127.0.0.1::{server.on_tcp()}::SOCKET"
            table = {"driver": "keysight", "resource": resource}
        return table | self._logger_channels(0, ("ambient",))

    def _wiring(self, index: int) -> dict[str, int]:
        roles = (
            () if self._switches.logger == "none" else FITTED_ROLES[self._switches.thermocouples]
        )
        return self._logger_channels(index, roles)

    def _logger_channels(self, index: int, roles: Sequence[str]) -> dict[str, int]:
        channels = {}
        for number, wired in self.world.inputs.items():
            if wired.place != index or wired.role not in roles:
                continue
            if self._switches.logger != "tc08":
                channels[wired.role] = keysight.channel_of(number)
            elif number <= _TC08_INPUTS:
                channels[wired.role] = number
            else:
                raise ValueError(f"a TC-08 has {_TC08_INPUTS} inputs, too few for these cells")
        return channels

    def _line(
        self, instrument: str, answer: Callable[[str], str | None], request: bytes
    ) -> bytes | None:
        with self.world.lock:
            self.world.catch_up()
            fault = self.world.link_fault(instrument)
            if fault == "dropped":
                raise ConnectionError
            text = None if fault == "silent" else answer(request.decode("latin-1"))
        if text is None:
            return None
        reply = text.encode("latin-1")
        if fault == "late":
            self._dawdle()
        elif fault == "garbled":
            spot = self._rng.randrange(len(reply.rstrip()) or 1)
            reply = reply[:spot] + b"\xfe#" + reply[spot + 1 :]
        return reply[: len(reply) // 2] if fault == "truncated" else reply

    def _call(self, request: bytes) -> bytes:
        name, arguments = json.loads(request)
        world, code, result = self.world, 0, None
        instrument = {"thermocouples": "logger", "old_library": "", "run_begins": ""}.get(
            name, "potentiostat"
        )
        with world.lock:
            world.catch_up()
            fault = world.link_fault(instrument)
            if fault == "dropped":
                raise ConnectionError
            try:
                if instrument == "potentiostat" and world.active("potentiostat-error"):
                    raise Refused(-101)
                # A spoilt reply means that the instrument did act, and the caller cannot know it.
                result = None if fault == "silent" else self._perform(name, arguments)
                code = _LIBRARY_ERRORS.get(fault or "", 0)
            except Refused as refusal:
                code = refusal.args[0]
        if fault == "late":
            self._dawdle()
        return json.dumps([code, result]).encode() + b"\n"

    def _perform(self, name: str, arguments: list[Any]) -> Any:
        if name == "old_library":
            return self._switches.old_library
        if name == "run_begins":
            return self.world.on_run and self.world.on_run()
        if name == "thermocouples":
            return self._tc08_sweep()
        if name.startswith("_") or not hasattr(self._potentiostat, name):
            raise Refused(-6)
        return getattr(self._potentiostat, name)(*arguments)

    def _tc08_sweep(self) -> tuple[list[float], int]:
        """The cold junction and the eight inputs, and the overflow flags."""
        world, values, flags = self.world, [ROOM], 0
        for number in range(1, _TC08_INPUTS + 1):
            value, wired = world.read_input(number), world.inputs.get(number)
            if wired and wired.role in world.active("logger-overflow", wired.place):
                value = _TC08_FULL_SCALE
                flags |= 1 << number - (self._switches.overflow_bits == "from-1")
            # An open input is not flagged: it reads about the unit's own temperature.
            values.append(ROOM + self._rng.gauss(0, 0.05) if value is None else value)
        return values, flags

    def _dawdle(self) -> None:
        """Time-outs run on real time, so a late reply does too."""
        time.sleep(1.5 * self._switches.timeout_s)
