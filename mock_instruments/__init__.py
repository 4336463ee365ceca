"""A simulated cell and chamber behind the real wire protocols. Shares no code with the rest."""
