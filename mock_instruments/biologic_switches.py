"""The simulated potentiostat's own switches and faults."""

from dataclasses import dataclass

FAULTS: dict[str, tuple[float, str]] = {
    "potentiostat-error": (20.0, ""),
    "full-buffer": (20.0, ""),
}
"""Default duration and value by name."""


@dataclass(frozen=True)
class BioLogicSwitches:
    potentiostat: str = "hcp-1005"
    firmware: str = "none"
    phase_unit: str = "rad"
    phase_sign: str = "1"
    amplitude: str = "peak"
    eis_time: str = "total"
    eis_duration_s: float = 0.44
    latency_s: float = 0.04
    chain_cap: int = 20
    start_race: bool = False
    stale_timebase: bool = False
    old_library: bool = False


CHOICES: dict[str, tuple[str, ...]] = {
    "potentiostat": ("hcp-1005", "vmp-300", "vmp-300p"),
    "firmware": ("none", "library", "ec-lab"),
    "phase_unit": ("rad", "deg"),
    "phase_sign": ("1", "-1"),
    "amplitude": ("peak", "peak-to-peak", "rms"),
    "eis_time": ("total", "technique"),
}
