"""The chamber's controller, speaking ASCII-2 in one of its layouts, or SimServ."""

import re
import textwrap
import time
from collections.abc import Callable
from typing import NamedTuple

from mock_instruments.world import World


class _Setting(NamedTuple):
    label: str
    low: float
    high: float
    initial: float


class _Model(NamedTuple):
    """CV: a controlled value, read as setpoint then measurement. SV: set only. MV: measured."""

    read: str
    read_bits: int
    write: str
    write_bits: int
    settings: dict[str, _Setting]
    """Those besides the temperature, CV01."""
    outputs: dict[int, str]
    """Those besides Start. Like a chamber in use, it has them all switched on."""
    describes_itself: bool = True


_TEMPERATURE = _Setting("Temperature", -45.0, 132.0, 23.0)
_HUMIDITY = _Setting("Humidity", 0, 98, 40.0)
_FAN = _Setting("Fan speed", 50, 100, 90.0)
_EXTERNAL = _Setting("T.external", -55, 150, 21.0)
_SHIFT = _Setting("T.shift", 2, 30, 5.0)
_PAIRS = "MV01 MV01 MV02 MV02 MV03 MV03 MV04 MV04"
_SINGLES = "MV01 MV02 MV03 MV04"
_MODELS = {
    "vt4002": _Model(
        f"CV01 CV01 {_PAIRS}", 16, f"CV01 {_SINGLES}", 16,
        {}, {4: "Dehumidifier", 6: "Comp.air"}, describes_itself=False,
    ),
    "vc3": _Model(
        f"CV01 CV01 CV02 CV02 SV01 SV01 {_PAIRS}", 32, f"CV01 CV02 SV01 {_SINGLES}", 32,
        {"CV02": _HUMIDITY, "SV01": _FAN},
        {2: "Humidity", 7: "Cond.protect", 10: "Comp.air/GN2", 11: "Dryer"},
    ),
    "vt3": _Model(
        f"CV01 CV01 CV02 CV02 CV03 CV03 SV01 SV02 {_PAIRS}", 32,
        f"CV01 CV02 CV03 SV01 SV02 {_SINGLES}", 32,
        {"CV02": _EXTERNAL, "CV03": _EXTERNAL._replace(initial=19.0), "SV01": _SHIFT,
         "SV02": _SHIFT._replace(initial=8.0)},
        {3: "Cond.protect", 9: "Custom 1"},
    ),
    "dynamic": _Model(
        f"CV01 CV01 CV02 CV02 SV01 SV02 SV03 {_SINGLES}", 32, "CV01 CV02 SV01 SV02 SV03", 26,
        {"CV02": _HUMIDITY, "SV01": _FAN, "SV02": _SHIFT._replace(low=0, initial=12.0),
         "SV03": _SHIFT},
        {2: "Custom Out1", 6: "Cond.protect", 25: "Custom Out8"},
    ),
    "vts": _Model(
        "CV01 CV01 SV01 SV02", 32, "CV01 SV01 SV02", 32,
        {"SV01": _FAN._replace(initial=50.0), "SV02": _SHIFT._replace(low=0, initial=1.0)},
        {2: "Custom Out1"},
    ),
    "simserv": _Model("", 0, "", 0, {}, {2: "Cond.protect", 5: "Comp.air/GN2", 6: "Dryer"}),
}  # fmt: skip
_START, _FAULT, _CONTROL = 1, 2, 3
"""Bits. The last two are the VT4002's only."""
_FAULT_TEXT = "test space temp. limiter"
_SIMSERV_OUTPUTS = range(1, 8)
_NUMBER = r"-?\d+(?:\.\d+)?"
_PADDED = r"[-\d]\d{3}\.\d"


class Controller:
    """`values` and `outputs` are the truth of all that the chamber does besides temperature."""

    def __init__(self, world: World) -> None:
        self._world, self._switches, self._air = world, world.switches, world.air
        self._model = model = _MODELS[world.switches.chamber]
        self._small = model.read_bits == 16
        self.values = {name: setting.initial for name, setting in model.settings.items()}
        self.outputs = set(model.outputs)
        self.ramps = [world.switches.ramp_K_min] * 2
        """Up and down, in K/min; 0 is none."""
        self._idling = self._small and not world.switches.temperature_control
        """Started, but with temperature control off."""
        self._control = not self._idling
        self._target: float | None = None
        self._ramped_at = 0.0
        self._delayed: list[tuple[float, Callable[[], None]]] = []

    def ascii2(self, request: str) -> str | None:
        """The reply, or None: a malformed frame or another address gets silence."""
        self._catch_up()
        prefix = f"${self._switches.chamber_address:02d}"
        if not request.startswith(prefix):
            return None
        command, fields = request[3:4], request[4:].split()
        faulty = bool(self._world.active("chamber-fault"))
        match command:
            case "I" if not fields:
                return self._state(faulty) + "\r"
            case "F":
                return f"01 {_FAULT_TEXT:31}\r" if faulty else None
            case "Q":
                return f"{int(faulty):02d}\r"
            case "?" if self._model.describes_itself:
                return "\r\n".join(self._description(prefix)) + "\r\n"
            case "E":
                accepted = self._write(fields)
            case "U":
                accepted = len(fields) == (10 if self._small else 4) and self._set_ramps(fields)
            case "P" if re.fullmatch(r"\d{4}", request[4:]):
                accepted = True
                self._later(lambda: self._run_program(int(request[4:])))
            case _:
                accepted = False
        return "0\r" if accepted and self._switches.acknowledge else None

    def simserv(self, request: str) -> str:
        self._catch_up()
        return "\xb6".join(self._simserv(request.removeprefix("\xb6").split("\xb6"))) + "\r\n"

    def _state(self, faulty: bool) -> str:
        names, air = self._model.read.split(), self._air
        numbers = []
        for index, name in enumerate(names):
            second = names[index - 1] == name
            if name == "CV01":
                numbers.append(self._world.chamber_reading() if index else air.setpoint)
            elif name.startswith("MV"):
                numbers.append(air.temperature if second or names.count(name) == 1 else 0.0)
            else:
                numbers.append(self.values[name] - 1.7 * (second and name.startswith("CV")))
        if self._small:
            flags = {_START: air.running or self._idling, _FAULT: faulty, _CONTROL: self._control}
        else:
            flags = {_START: air.running and not faulty}
        bits = [flags.get(bit, bit in self.outputs) for bit in range(self._model.read_bits)]
        return " ".join([*[f"{n:06.1f}" for n in numbers], "".join(str(int(b)) for b in bits)])

    def _write(self, fields: list[str]) -> bool:
        """It sets every setpoint and every output. The VT4002 takes missing outputs for off."""
        model, names = self._model, self._model.write.split()
        if self._small and len(fields) == 3 and all(re.fullmatch(_NUMBER, f) for f in fields):
            numbers, bits = fields, "0" * model.write_bits
        elif re.fullmatch(
            rf"({_PADDED} ){{{len(names)}}}[01]{{{model.write_bits}}}", " ".join(fields)
        ):
            numbers, bits = fields[:-1], fields[-1]
        else:
            return False
        settings = model.settings | {"CV01": _TEMPERATURE}
        values = {n: float(text) for n, text in zip(names, numbers, strict=False) if n in settings}
        if not all(settings[n].low <= value <= settings[n].high for n, value in values.items()):
            return False

        def apply() -> None:
            self._aim(values.pop("CV01"))
            self.values |= values
            first = _CONTROL + 1 if self._small else _START + 1
            self.outputs = {bit for bit in range(first, len(bits)) if bits[bit] == "1"}
            self._control = not self._small or bits[_CONTROL] == "1"
            self._switch(bits[_START] == "1")

        self._later(apply)
        return True

    def _description(self, prefix: str) -> list[str]:
        model = self._model

        def frame(fields: str, bits: int) -> list[str]:
            return textwrap.wrap(" ".join([fields, *[f"DO{n:02d}" for n in range(bits)], "<CR>"]))

        settings = {"CV01": _TEMPERATURE} | model.settings
        return [
            "ASCII-2 PROTOCOL CONFIGURATION",
            *["Configuration type: DYNAMIC"] * ("MV" not in model.write),
            "Example of an ASCII E-String:",
            *frame(f"{prefix}E {model.write}", model.write_bits),
            "Description:",
            *[
                f"{name}  value min: {s.low:6.1f}   value max: {s.high:6.1f}   {s.label}"
                for name, s in settings.items()
            ],
            *[f"DO{bit:02d}  {text}" for bit, text in ({_START: "Start"} | model.outputs).items()],
            "Example of  an ASCII I-String:",
            f"{prefix}I<CR>",
            *frame(model.read, model.read_bits),
        ]

    def _simserv(self, fields: list[str]) -> list[str]:
        air, faulty = self._air, bool(self._world.active("chamber-fault"))
        if fields[1:2] != ["1"]:
            return ["-2" if len(fields) < 2 else "-4"]
        numeric = all(re.fullmatch(_NUMBER, field) for field in fields[2:])
        match [fields[0], *fields[2:]] if numeric else fields[:1]:
            case ["99997", "1" | "2" | "3" as item]:
                return ["1", {"1": "LabEvent T/210/70/5", "2": "2020", "3": "SIM0001"}[item]]
            case ["10012"] | ["10012", "1"]:
                return ["1", str(1 + 2 * air.running + 8 * faulty)]
            case ["11004", "1"]:
                return ["1", f"{self._world.chamber_reading():.2f}"]
            case ["11002" | "11007" | "11009" | "11066" | "11070" as command, "1"]:
                values = {"11002": air.setpoint, "11066": self.ramps[0], "11070": self.ramps[1]}
                values |= {"11007": _TEMPERATURE.low, "11009": _TEMPERATURE.high}
                return ["1", f"{values[command]:.2f}"]
            case ["11001", "1", text] if _TEMPERATURE.low <= float(text) <= _TEMPERATURE.high:
                self._later(lambda: self._aim(float(text)))
                return ["1"]
            case ["11068" | "11072" as command, "1", text] if float(text) >= 0:
                self._later(lambda: self.ramps.__setitem__(int(command == "11072"), float(text)))
                return ["1"]
            case ["14001" | "14003" | "14010" as command, number, *rest]:
                return self._simserv_output(command, int(float(number)), rest)
            case ["17002"]:
                return ["1", "3"]
            case ["17009" | "17007" | "17005" as command, "1" | "2" | "3" as slot]:
                active = str(int(faulty and slot == "2"))
                return ["1", {"17009": active, "17007": _FAULT_TEXT, "17005": "1"}[command]]
            case ["17012"] | ["19015"]:
                return ["1"]
            case [command, index, *_] if command in _SIMSERV_INDEXED and index != "1":
                return ["-8"]
        return ["-6" if fields[0] in _SIMSERV_KNOWN else "-5"]

    def _simserv_output(self, command: str, number: int, rest: list[str]) -> list[str]:
        """Output 1 is Start. The names, unlike the states, count from the output after it."""
        number += command == "14010"
        if number not in _SIMSERV_OUTPUTS:
            return ["-8"]
        if command == "14010" and not rest:
            return ["1", self._model.outputs.get(number, "unused")]
        if command == "14003" and not rest:
            on = self._air.running if number == _START else number in self.outputs
            return ["1", str(int(on))]
        if command != "14001" or rest not in (["0"], ["1"]):
            return ["-6"]
        if number == _START:
            self._later(lambda: self._switch(rest == ["1"]))
        else:
            change = self.outputs.add if rest == ["1"] else self.outputs.discard
            self._later(lambda: change(number))
        return ["1"]

    def _set_ramps(self, fields: list[str]) -> bool:
        if not all(re.fullmatch(r"\d+(\.\d+)?", field) for field in fields):
            return False
        self._later(lambda: setattr(self, "ramps", [float(field) for field in fields[:2]]))
        return True

    def _run_program(self, number: int) -> None:
        """Every program just holds the setpoint. Number 0 ends it."""
        self._control = True
        self._switch(number != 0)

    def _switch(self, started: bool) -> None:
        self._air.running, self._idling = started and self._control, started and not self._control

    def _aim(self, setpoint: float) -> None:
        self._target, self._ramped_at = setpoint, self._world.time

    def _later(self, change: Callable[[], None]) -> None:
        """Drivers wait for a write in real time, as for a reply, so the delay is in real time."""
        if not self._world.active("ignored-setpoint"):
            self._delayed.append((time.monotonic() + self._switches.write_delay_s, change))
            self._catch_up()

    def _catch_up(self) -> None:
        while self._delayed and self._delayed[0][0] <= time.monotonic():
            self._delayed.pop(0)[1]()
        if self._target is not None:
            left = self._target - self._air.setpoint
            rate = self.ramps[left < 0]
            reach = rate / 60 * (self._world.time - self._ramped_at)
            self._ramped_at = self._world.time
            if rate and reach < abs(left):
                self._air.setpoint += reach if left > 0 else -reach
            else:
                self._air.setpoint, self._target = self._target, None


_SIMSERV_INDEXED = {"11001", "11002", "11004", "11007", "11009", "11066", "11068", "11070", "11072"}
_SIMSERV_KNOWN = _SIMSERV_INDEXED | {
    *("99997", "10012", "14001", "14003", "14010"),
    *("17002", "17005", "17007", "17009", "17012", "19015"),
}
