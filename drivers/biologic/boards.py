"""What differs between instruments: names, firmware files, amplifiers and current ranges."""

from typing import Any, NamedTuple


class Board(NamedTuple):
    kernel: str
    fpga: str | None
    technique_suffix: str
    unboosted_current: float


BOARDS = {
    1: Board("kernel.bin", "Vmp_ii_0437_a6.xlx", ".ecc", 0.4),
    2: Board("kernel4.bin", "Vmp_iv_0395_aa.xlx", "4.ecc", 0.5),
    3: Board("kernel5.bin", None, "5.ecc", 0.5),
}

VMP3_FAMILY = {
    1: "VMP2", 3: "BiStat", 4: "MCS-200", 5: "VMP3", 6: "VSP", 7: "HCP-803", 10: "BiStat2",
    11: "FCT-150S", 13: "SP-50", 14: "SP-150", 15: "FCT-50S", 17: "CLB-500", 18: "HCP-1005",
    19: "CLB-2000", 22: "MPG2", 28: "MPG-205", 29: "MPG-210", 30: "MPG-220", 31: "MPG-240",
    33: "VMP-3e", 34: "VSP-3e", 35: "SP-50e", 36: "SP-150e",
}  # fmt: skip
VMP300_FAMILY = {
    12: "VMP-300", 16: "SP-300", 20: "VSP-300", 21: "SP-200", 23: "SP-100", 27: "SP-240",
    32: "BP-300",
}  # fmt: skip

BOOSTER_CURRENT = {
    1: 2, 2: 1, 3: 5, 4: 10, 5: 20, 8: 80, 9: 4, 11: 4, 16: 8, 18: 100, 20: 1, 21: 4, 22: 5,
    23: 10, 24: 20, 25: 40, 27: 10, 28: 2, 77: 30, 93: 50, 97: 200, 101: 50, 105: 1, 129: 1,
}  # fmt: skip
"""Amperes by AmpCode."""
KNOWN_AMPLIFIERS = {*BOOSTER_CURRENT, 0, 7, 12, 15, 26}
"""The others are no amplifier (0, 15), low-current ones (7, 12) and a coin-cell holder (26)."""

BOOSTER_RANGE = 11


def booster_current(info: Any) -> float:
    """From a channel's ChannelInfos; 0 unless a booster of a known kind is fitted."""
    fitted = info.NbAmps > 0 or info.MaxIRange >= BOOSTER_RANGE
    return float(BOOSTER_CURRENT.get(info.AmpCode, 0) * max(info.NbAmps, 1)) if fitted else 0.0


def current_range(peak: float, lowest: int, highest: int) -> int:
    """The smallest fixed range that holds `peak`. Ranges 0 to 10 are 100 pA to 1 A by decades."""
    return next((code for code in range(lowest, highest) if peak <= 10.0 ** (code - 10)), highest)
