"""Shows a run: in the terminal, on the live page, and as a report."""
