"""How large a table may be."""

MOST_BYTES = 1_000_000_000
MOST_ROWS = 20_000_000
