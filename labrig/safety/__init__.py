"""The rules that decide whether current may flow. They see samples, and touch no instrument.

A rule returns the cause of a trip, which is empty if there is none, or a `Hold`. `RigGuard` holds
the rules that all channels share, and `CellGuard` those of one cell.
"""

from labrig.safety import identity
from labrig.safety.cell_guard import CellGuard
from labrig.safety.findings import Hold, Reading
from labrig.safety.rig_guard import RigGuard

__all__ = ["CellGuard", "Hold", "Reading", "RigGuard", "identity"]
