"""The instrument's side of the EClib calls: sessions, firmware, technique checks and data."""

import re
from collections.abc import Callable
from typing import Any

from mock_instruments.channel import MEMORY_BYTES, Parameters
from mock_instruments.world import World

_MODELS = {
    # device code, board type, AmpCode, kernel, FPGA file, technique suffix, amperes
    "hcp-1005": (18, 1, 18, "kernel.bin", "Vmp_ii_0437_a6.xlx", "", 100.0),
    "vmp-300": (12, 2, 77, "kernel4.bin", "Vmp_iv_0395_aa.xlx", "4", 30.0),
    "vmp-300p": (12, 3, 77, "kernel5.bin", "", "5", 30.0),
}
_OPTIONAL = {"I_Range": int, "E_Range": int, "Bandwidth": int, "tb": float}
_TESTS = {
    f"Test{n}_{part}": kind for n in (1, 2, 3) for part, kind in (("Config", int), ("Value", float))
}
_PER_STEP = {"vs_initial": bool, "Duration_step": float, "Exit_Cond": int, **_TESTS}
_STEPPED = {"Step_number": int, "N_Cycles": int, "Record_every_dT": float, **_PER_STEP}
_LABELS: dict[str, dict[str, type]] = {
    "ocv": {"Rest_time_T": float, "Record_every_dE": float, "Record_every_dT": float},
    "cplimit": {"Current_step": float, "Record_every_dE": float, **_STEPPED},
    "calimit": {"Voltage_step": float, "Record_every_dI": float, **_STEPPED},
    "geis": {
        **dict.fromkeys(("vs_initial", "sweep", "Correction"), bool),
        **dict.fromkeys(("Frequency_number", "Average_N_times"), int),
        **dict.fromkeys(("Initial_Current_step", "Duration_step", "Amplitude_Current"), float),
        **dict.fromkeys(("Record_every_dT", "Record_every_dE", "Wait_for_steady"), float),
        **dict.fromkeys(("Initial_frequency", "Final_frequency"), float),
    },
}
_FIRMWARE_CODES = {"none": 0, "ec-lab": 1, "library": 5}
_START_RACE = 0.3


class Refused(Exception):
    """Carries the library's error code."""


class BioLogicDevice:
    """Each public method is one request from the library. The channel is number 0."""

    def __init__(self, world: World, wait: Callable[[float], None]) -> None:
        self._world, self._wait, self._switches = world, wait, world.switches
        self._model = _MODELS[world.switches.potentiostat]
        self._firmware = _FIRMWARE_CODES[world.switches.firmware]
        self._chain: list[tuple[str, Parameters]] = []
        self._complete = False
        self._started = -1.0

    def connect(self) -> int:
        return self._model[0]

    def board_type(self) -> int:
        return self._model[1]

    def channel_infos(self) -> list[int]:
        channel = self._world.channel
        return [
            *[0, 4, 1005, self._firmware, 611, 437, self._model[2], 1, 0, 1, 0, 0],
            *[MEMORY_BYTES, channel.backlog, int(channel.running), 11, 4, 7, len(self._chain)],
        ]

    def load_firmware(self, kernel: str, fpga: str) -> None:
        if self._firmware == _FIRMWARE_CODES["ec-lab"]:
            raise Refused(-9)
        if kernel != self._model[3]:
            raise Refused(-302)
        if fpga not in (self._model[4], ""):
            raise Refused(-306)
        self._world.channel.stop()
        self._firmware = _FIRMWARE_CODES["library"]

    def load_technique(self, file: str, values: list[list[Any]], first: bool, last: bool) -> None:
        self._need_firmware()
        match = re.fullmatch(r"([a-z]+)([45]?)\.ecc", file)
        if not match or match[1] not in _LABELS:
            raise Refused(-400)
        if match[2] != self._model[5]:
            raise Refused(-401)
        if self._world.channel.running or (not first and self._complete):
            raise Refused(-403)
        if first:
            self._chain, self._complete = [], False
        if len(self._chain) >= self._switches.chain_cap:
            raise Refused(-405)
        self._chain.append((match[1], self._checked(match[1], values)))
        self._complete = last

    def start(self) -> None:
        self._need_firmware()
        if not self._complete or self._world.channel.running:
            raise Refused(-6)
        self._wait(self._switches.latency_s)
        self._world.catch_up()
        self._world.channel.start(self._chain)
        self._started = self._world.time

    def stop(self) -> None:
        self._need_firmware()
        self._world.channel.stop()

    def current_values(self) -> dict[str, float]:
        self._need_firmware()
        channel, truth = self._world.channel, self._world.truth()
        stale = self._switches.stale_timebase or not channel.running
        return {
            "state": int(channel.running and not self._racing()),
            "filled": MEMORY_BYTES
            if channel.dropping
            else 0
            if self._racing()
            else channel.backlog,
            "timebase": 100e-6 if stale else channel.timebase,
            "voltage": truth.voltage,
            "current": truth.current,
        }

    def data(self) -> dict[str, Any]:
        self._need_firmware()
        blocks = self._world.channel.blocks
        reply: dict[str, Any] = {"rows": [], "infos": [0, 0, 0, 0.0]}
        if blocks and not self._racing():
            block = blocks[0]
            fitting = 1000 // len(block.rows[0])
            infos = [block.index, block.technique, block.process, block.start]
            reply = {"rows": block.rows[:fitting], "infos": infos}
            del block.rows[:fitting]
            if not block.rows:
                blocks.popleft()
        return reply | {"values": self.current_values()}

    def _racing(self) -> bool:
        return self._switches.start_race and self._world.time - self._started < _START_RACE

    def _need_firmware(self) -> None:
        if self._firmware != _FIRMWARE_CODES["library"]:
            raise Refused(-9 if self._firmware else -308)

    def _checked(self, stem: str, values: list[list[Any]]) -> Parameters:
        labels, indexed = _LABELS[stem] | _OPTIONAL, dict[str, dict[int, Any]]()
        for label, value, index in values:
            if labels.get(label) is not type(value):
                raise Refused(-4)
            indexed.setdefault(label, {})[index] = value
        if set(_LABELS[stem]) - set(indexed):
            raise Refused(-4)
        steps = indexed["Step_number"][0] + 1 if "Step_number" in indexed else 1
        for label, entries in indexed.items():
            per_step = label in _PER_STEP or label in ("Current_step", "Voltage_step")
            if sorted(entries) != list(range(steps if per_step else 1)) or steps > 20:
                raise Refused(-4)
        p = {label: [v for _, v in sorted(entries.items())] for label, entries in indexed.items()}
        code = p.get("I_Range", [12])[0]
        full_scale = self._model[6] if code >= 11 else 10.0 ** (code - 10)
        currents = [*p.get("Current_step", []), *[2 * a for a in p.get("Amplitude_Current", [])]]
        if (code == 12 and currents) or any(abs(current) > full_scale for current in currents):
            raise Refused(-4)
        if min(p.get("Duration_step", p.get("Rest_time_T", []))) < 0:
            raise Refused(-4)
        return p
