"""The instrument's side of the EClib calls: sessions, firmware, technique checks and data."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from mock_instruments.channel import MEMORY_BYTES, Channel, Parameters
from mock_instruments.world import World


class _Amplifier(NamedTuple):
    code: int
    fitted: int
    highest_range: int
    amperes: float
    """On the booster's range."""


class _Model(NamedTuple):
    device_code: int
    board_type: int
    kernel: str
    fpga: str
    technique_suffix: str
    booster: _Amplifier


_MODELS = {
    "hcp-1005": _Model(18, 1, "kernel.bin", "Vmp_ii_0437_a6.xlx", "", _Amplifier(18, 1, 11, 100)),
    "vmp-300": _Model(12, 2, "kernel4.bin", "Vmp_iv_0395_aa.xlx", "4", _Amplifier(77, 1, 11, 30)),
    "vmp-300p": _Model(12, 3, "kernel5.bin", "", "5", _Amplifier(77, 1, 11, 30)),
}
_OTHER_AMPLIFIERS = {
    "none": _Amplifier(15, 0, 10, 0),
    "low-current": _Amplifier(7, 1, 10, 0),
    "unknown": _Amplifier(250, 1, 11, 15),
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
_FIRMWARE_CODES = {"none": 0, "ec-lab": 1, "library": 5, "outdated": 5}
_START_RACE = 0.3
_BLANK_EVERY, _FALSE_STOP_EVERY = 7, 5
"""Status replies, with `flaky_status`."""


class Refused(Exception):
    """Carries the library's error code."""


@dataclass
class _Board:
    channel: Channel
    firmware: str
    chain: list[tuple[str, Parameters]] = field(default_factory=list)
    complete: bool = False
    started: float = -1.0
    option_error: int = 0
    replies: int = 0


class BioLogicDevice:
    """Each public method is one request from the library. Channels count from 0."""

    def __init__(self, world: World, wait: Callable[[float], None]) -> None:
        self._world, self._wait, self._switches = world, wait, world.switches
        self._model = _MODELS[world.switches.potentiostat]
        self._amplifier = _OTHER_AMPLIFIERS.get(world.switches.amplifier, self._model.booster)
        self._boards = [_Board(channel, world.switches.firmware) for channel in world.channels]

    def connect(self) -> int:
        return self._model.device_code

    def channel_count(self) -> int:
        return len(self._boards)

    def board_type(self, number: int) -> int:
        self._board(number)
        return self._model.board_type

    def channel_infos(self, number: int) -> list[int]:
        board, amplifier = self._board(number), self._amplifier
        state = self._state(board)
        if state is None:
            return [0] * 19
        return [
            *[number, 4, 1005 + number, _FIRMWARE_CODES[board.firmware], 611, 437],
            *[amplifier.code, amplifier.fitted, 0, 1, 0, 0, MEMORY_BYTES, board.channel.backlog],
            *[state, amplifier.highest_range, 4, 7, len(board.chain)],
        ]

    def load_firmware(self, number: int, force: bool, kernel: str, fpga: str) -> None:
        board = self._board(number)
        if board.firmware == "ec-lab":
            raise Refused(-9)
        if kernel != self._model.kernel:
            raise Refused(-302)
        if fpga not in (self._model.fpga, ""):
            raise Refused(-306)
        if force or board.firmware == "none":
            board.channel.stop()
            board.channel.blocks.clear()
            board.firmware, board.chain, board.complete = "library", [], False

    def load_technique(
        self, number: int, file: str, values: list[list[Any]], first: bool, last: bool
    ) -> None:
        board = self._with_firmware(number)
        match = re.fullmatch(r"([a-z]+)([45]?)\.ecc", file)
        if not match or match[1] not in _LABELS:
            raise Refused(-400)
        if match[2] != self._model.technique_suffix or board.firmware == "outdated":
            raise Refused(-401)
        if board.channel.running or (not first and board.complete):
            raise Refused(-403)
        if first:
            board.chain, board.complete = [], False
        if len(board.chain) >= self._switches.chain_cap:
            raise Refused(-405)
        board.chain.append((match[1], self._checked(match[1], values)))
        board.complete = last

    def start(self, number: int) -> None:
        board = self._with_firmware(number)
        if not board.complete or board.channel.running:
            raise Refused(-6)
        self._wait(self._switches.latency_s)
        self._world.catch_up()
        board.channel.start(board.chain)
        board.started = self._world.time

    def stop(self, number: int) -> None:
        self._with_firmware(number).channel.stop()

    def option_error(self, number: int) -> int:
        """Reading it is the only thing that clears it."""
        board = self._with_firmware(number)
        error, board.option_error = board.option_error, 0
        return error

    def current_values(self, number: int) -> dict[str, float] | None:
        """None is a reply of nothing but zeros."""
        board = self._with_firmware(number)
        channel, state = board.channel, self._state(board)
        if state is None:
            return None
        stale = self._switches.stale_timebase or not channel.running
        backlog = 0 if self._racing(board) else channel.backlog
        return {
            "state": state,
            "filled": MEMORY_BYTES if channel.dropping else backlog,
            "timebase": 100e-6 if stale else channel.timebase,
            "voltage": channel.load.voltage(channel.current),
            "current": channel.current,
            "overflow": int(bool(self._world.active("overflow", number))),
            "saturation": int(channel.saturated),
            "option_error": board.option_error,
        }

    def data(self, number: int) -> dict[str, Any]:
        board = self._with_firmware(number)
        blocks = board.channel.blocks
        reply: dict[str, Any] = {"rows": [], "infos": [0, 0, 0, 0.0]}
        if blocks and not self._racing(board):
            block = blocks[0]
            fitting = 1000 // len(block.rows[0])
            infos = [block.index, block.technique, block.process, block.start]
            reply = {"rows": block.rows[:fitting], "infos": infos}
            del block.rows[:fitting]
            if not block.rows:
                blocks.popleft()
        return reply | {"values": self.current_values(number)}

    def _state(self, board: _Board) -> int | None:
        """As a status reply has it, which is not always the truth."""
        board.replies += 1
        flaky, active = self._switches.flaky_status, self._world.active
        if active("blank-status") or (flaky and board.replies % _BLANK_EVERY == 1):
            return None
        if active("false-stop") or (flaky and board.replies % _FALSE_STOP_EVERY == 0):
            return 0
        return int(board.channel.running and not self._racing(board))

    def _racing(self, board: _Board) -> bool:
        return self._switches.start_race and self._world.time - board.started < _START_RACE

    def _board(self, number: int) -> _Board:
        if number >= len(self._boards):
            raise Refused(-3)
        board = self._boards[number]
        if self._world.faults:
            board.channel.lead_open = bool(self._world.active("open-lead", number))
            for error in self._world.active("option-error", number):
                board.option_error = int(float(error))
        return board

    def _with_firmware(self, number: int) -> _Board:
        board = self._board(number)
        if board.firmware in ("none", "ec-lab"):
            raise Refused(-308 if board.firmware == "none" else -9)
        return board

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
        if code == 11 and not self._amplifier.amperes:
            raise Refused(-4)
        full_scale = self._amplifier.amperes if code >= 11 else 10.0 ** (code - 10)
        currents = [*p.get("Current_step", []), *[2 * a for a in p.get("Amplitude_Current", [])]]
        if (code == 12 and currents) or any(abs(current) > full_scale for current in currents):
            raise Refused(-4)
        if min(p.get("Duration_step", p.get("Rest_time_T", []))) < 0:
            raise Refused(-4)
        return p
