"""EC-Lab's .mpr files, written from the format's description."""

import struct
from datetime import datetime

import numpy as np

GCPL = {1: ("flags", "u1"), 4: ("time", "<f8"), 7: ("dq", "<f8"), 5: ("control", "<f4")}
GCPL |= {6: ("voltage", "<f4")}
"""By EC-Lab's number of the column."""


def gcpl_rows(time, current, voltage):
    rows = np.zeros(len(time), list(GCPL.values()))
    rows["flags"] = np.where(np.equal(current, 0), 3, 1) | 0b100
    rows["time"], rows["voltage"], rows["control"] = time, voltage, np.multiply(current, 1e3)
    rows["dq"] = np.diff(time, prepend=time[0]) * current / 3.6
    return rows


def module(name, content, version):
    sizes = (len(content), version) if version < 10 else (0xFFFFFFFF, len(content), 0, version)
    names = b"MODULE" + name.ljust(10) + name.ljust(25)
    return names + struct.pack(f"<{len(sizes)}I", *sizes) + b"01/15/26" + content


def mpr(rows, version=3, start=None):
    """With a `start`, it ends in the log that EC-Lab adds once the technique is over."""
    count = struct.pack("<IB" if version < 10 else "<IH", len(rows), len(GCPL))
    top = (count + struct.pack(f"<{len(GCPL)}H", *GCPL)).ljust(
        {2: 405, 3: 406, 11: 1007}[version], b"\0"
    )
    content = b"BIO-LOGIC MODULAR FILE\x1a".ljust(48) + bytes(4)
    content += module(b"VMP Set", bytes(600), version) + module(
        b"VMP data", top + rows.tobytes(), version
    )
    if start:
        days = (start - datetime(1899, 12, 30)).total_seconds() / 86400
        content += module(b"VMP LOG", bytes(585) + struct.pack("<d", days) + bytes(50), version)
    return content


def nda(rows):
    """Neware's version 29, from rows of the time within a step and the current in mA."""
    content, step, elapsed, before = b"NEWARE".ljust(14, b"\0") + b"\x1d" + bytes(99), 0, 0, 0
    for index, (seconds, current) in enumerate(rows, start=1):
        step, elapsed, before = step + (not seconds), elapsed + max(seconds - before, 0), seconds
        state = 2 if current else 4
        content += struct.pack(
            "<HIIHBxQii", 0x55, index, 0, step, state, seconds * 1000, 33000, current * 10
        )
        content += bytes(40) + struct.pack("<H5Bxi4x", 2026, 1, 15, 10, *divmod(elapsed, 60), 6000)
    return content
