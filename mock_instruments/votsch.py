"""The chamber's controller, speaking ASCII-2 in one of its layouts, or SimServ."""

import re

from mock_instruments.world import World

_LAYOUTS = {
    # values and bits in I, values and bits in E
    "vt4002": (10, 16, 5, 16),
    "vc3": (14, 32, 7, 32),
    "vt3": (16, 32, 9, 32),
    "dynamic": (11, 32, 5, 26),
    "vts": (4, 32, 3, 32),
}
_LOWEST, _HIGHEST = -45.0, 132.0
_FAULT_TEXT = "test space temp. limiter"


def ascii2(world: World, request: str) -> str | None:
    """The reply, or None: a malformed frame or another address gets silence."""
    read_values, read_bits, write_values, write_bits = _LAYOUTS[world.switches.chamber]
    air, faulty, small = world.air, bool(world.active("chamber-fault")), read_bits == 16
    if request == "$00I":
        values = [air.setpoint, air.temperature, *[0.0, air.temperature] * 7][:read_values]
        on = int(air.running and (small or not faulty))
        bits = f"0{on}{int(faulty)}{on}" if small else f"0{on}1"
        return (
            " ".join([*[f"{value:06.1f}" for value in values], bits.ljust(read_bits, "0")]) + "\r"
        )
    if request == "$00F":
        return f"01 {_FAULT_TEXT:31}\r" if faulty else None
    if request == "$00Q":
        return f"{int(faulty):02d}\r"
    frame = re.fullmatch(
        rf"\$00E ((?:[-\d]\d{{3}}\.\d ){{{write_values}}})([01]{{{write_bits}}})", request
    )
    if not frame or not _LOWEST <= float(frame[1][:6]) <= _HIGHEST:
        return None
    if not world.active("ignored-setpoint"):
        air.setpoint = float(frame[1][:6])
        air.running = frame[2][1] == "1" and (not small or frame[2][3] == "1")
    return "0\r" if world.switches.acknowledge else None


def simserv(world: World, request: str) -> str:
    return "\xb6".join(_simserv(world, request.split("\xb6"))) + "\r\n"


def _simserv(world: World, fields: list[str]) -> list[str]:
    air, faulty = world.air, bool(world.active("chamber-fault"))
    obeys = not world.active("ignored-setpoint")
    if fields[1:2] != ["1"]:
        return ["-2" if len(fields) < 2 else "-4"]
    match [fields[0], *fields[2:]]:
        case ["99997", "1" | "2" | "3" as item]:
            return ["1", {"1": "LabEvent T/110/40/3", "2": "2020", "3": "SIM0001"}[item]]
        case ["10012"]:
            return ["1", str(1 + 2 * air.running + 8 * faulty)]
        case ["11002" | "11004" as command, "1"]:
            return ["1", f"{air.setpoint if command == '11002' else air.temperature:.2f}"]
        case ["11001", "1", text] if re.fullmatch(r"-?\d+(\.\d+)?", text):
            if not _LOWEST <= float(text) <= _HIGHEST:
                return ["-6"]
            air.setpoint = float(text) if obeys else air.setpoint
            return ["1"]
        case ["14001", "1", "0" | "1" as state]:
            air.running = state == "1" if obeys else air.running
            return ["1"]
        case ["17002"]:
            return ["1", "3"]
        case ["17009" | "17007" as command, "1" | "2" | "3" as slot]:
            return ["1", str(int(faulty and slot == "2")) if command == "17009" else _FAULT_TEXT]
        case ["11001" | "11002" | "11004" | "14001", index, *_] if index != "1":
            return ["-8"]
        case ["99997" | "10012" | "11001" | "11002" | "11004" | "14001" | "17009" | "17007", *_]:
            return ["-6"]
    return ["-5"]
