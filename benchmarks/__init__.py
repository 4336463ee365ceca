"""Speed, memory and endurance figures. Run them with `python -m benchmarks`."""
