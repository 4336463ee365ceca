"""The simulated instruments' own switches and faults.

A default follows what real instruments have been seen to do, or else is the less convenient case.
"""

from dataclasses import dataclass

FAULTS: dict[str, tuple[float, str]] = {
    "potentiostat-error": (20.0, ""),
    "full-buffer": (20.0, ""),
    "blank-status": (1.0, ""),
    "false-stop": (1.0, ""),
    "overflow": (20.0, ""),
    "open-lead": (20.0, ""),
    "option-error": (1.0, "101"),
    "logger-overflow": (20.0, "core"),
}
"""Default duration and value by name."""


@dataclass(frozen=True)
class InstrumentSwitches:
    potentiostat: str = "hcp-1005"
    amplifier: str = "booster"
    firmware: str = "none"
    closing_row: bool = False
    first_row: str = "stale"
    step_end_row: str = "none"
    link_s: float = 0.003
    flaky_status: bool = False
    phase_unit: str = "rad"
    phase_sign: str = "1"
    amplitude: str = "peak"
    eis_time: str = "total"
    eis_duration_s: float = 0.8
    eis_noise: float = 1.0
    latency_s: float = 0.04
    chain_cap: int = 20
    start_race: bool = False
    stale_timebase: bool = False
    old_library: bool = False

    chamber_address: int = 0
    acknowledge: bool = True
    write_delay_s: float = 0.0
    ramp_K_min: float = 0.0
    temperature_control: bool = True

    left_scanning: bool = False
    relay_cycles: int = 0
    slot_300: str = "34901A"
    overflow_bits: str = "from-0"


CHOICES: dict[str, tuple[str, ...]] = {
    "potentiostat": ("hcp-1005", "vmp-300", "vmp-300p"),
    "amplifier": ("booster", "none", "low-current", "unknown"),
    "firmware": ("none", "library", "outdated", "ec-lab"),
    "first_row": ("stale", "fresh"),
    "step_end_row": ("none", "old", "new", "mixed"),
    "phase_unit": ("rad", "deg"),
    "phase_sign": ("1", "-1"),
    "amplitude": ("peak", "peak-to-peak", "rms"),
    "eis_time": ("total", "technique"),
    "slot_300": ("34901A", "34903A", "empty"),
    "overflow_bits": ("from-0", "from-1"),
}
