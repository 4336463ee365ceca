"""First-day checks of a rig."""
