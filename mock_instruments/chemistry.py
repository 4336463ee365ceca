"""Open-circuit voltages against state of charge. All are invented to look like the real thing."""

from bisect import bisect
from dataclasses import dataclass

Table = tuple[tuple[float, float], ...]


def read_table(table: Table, soc: float) -> float:
    """Linear between the rows, and level beyond them."""
    index = bisect(table, (soc, 0.0))
    if index == 0 or index == len(table):
        return table[0 if index == 0 else -1][1]
    (x0, y0), (x1, y1) = table[index - 1], table[index]
    return y0 + (y1 - y0) * (soc - x0) / (x1 - x0)


@dataclass(frozen=True)
class Chemistry:
    ocv: Table
    """Volts at 25 °C, midway between charge and discharge. It runs on past empty and full."""
    hysteresis: Table
    """Volts by which the rested voltage lies above `ocv` after a charge, and below it otherwise."""
    entropic: Table
    """dU/dT in V/K."""


LFP = Chemistry(
    ocv=(
        (-0.05, 0.5), (0.0, 2.0), (0.02, 2.8), (0.05, 3.1), (0.1, 3.2), (0.25, 3.26), (0.4, 3.286),
        (0.65, 3.296), (0.75, 3.325), (0.95, 3.345), (0.985, 3.4), (1.0, 3.6), (1.05, 5.0),
    ),
    hysteresis=((0.0, 0.0), (0.05, 0.022), (0.3, 0.018), (0.6, 0.013), (0.95, 0.012), (1.0, 0.0)),
    entropic=(
        (0.0, 0.0), (0.05, -3e-4), (0.2, -1.5e-4), (0.35, -0.3e-4), (0.5, 1.2e-4), (0.7, 0.8e-4),
        (0.9, 0.3e-4), (1.0, 0.0),
    ),
)  # fmt: skip

NMC = Chemistry(
    ocv=(
        (-0.05, 1.0), (0.0, 2.8), (0.05, 3.35), (0.1, 3.46), (0.3, 3.61), (0.5, 3.71), (0.7, 3.89),
        (0.9, 4.08), (1.0, 4.2), (1.1, 5.0),
    ),
    hysteresis=((0.0, 0.0), (0.05, 0.012), (0.3, 0.007), (0.9, 0.004), (1.0, 0.0)),
    entropic=(
        (0.0, -1e-4), (0.08, -4.5e-4), (0.2, -3e-4), (0.35, -0.5e-4), (0.5, 1e-4), (0.7, 0.6e-4),
        (0.85, -0.4e-4), (1.0, 0.0),
    ),
)  # fmt: skip

NMC_SILICON = Chemistry(
    ocv=(
        (-0.05, 1.0), (0.0, 2.56), (0.01, 2.76), (0.025, 2.95), (0.05, 3.13), (0.1, 3.32),
        (0.15, 3.43), (0.2, 3.485), (0.3, 3.58), (0.35, 3.63), (0.45, 3.705), (0.55, 3.8),
        (0.6, 3.84), (0.7, 3.945), (0.8, 4.04), (0.85, 4.077), (0.9, 4.095), (0.95, 4.122),
        (1.0, 4.185), (1.03, 4.3), (1.1, 5.0),
    ),
    hysteresis=((0.0, 0.0), (0.05, 0.05), (0.15, 0.035), (0.3, 0.012), (0.9, 0.005), (1.0, 0.0)),
    entropic=(
        (0.0, -1e-4), (0.08, -3.5e-4), (0.2, -4e-4), (0.32, -1.5e-4), (0.45, 0.6e-4),
        (0.6, 1.1e-4), (0.78, -0.5e-4), (0.9, 0.6e-4), (1.0, 0.0),
    ),
)  # fmt: skip
"""The silicon in the anode gives it a wide hysteresis when it is nearly empty."""
