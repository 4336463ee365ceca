"""Cell, rig and protocol files."""
