"""The parts of benchmark.py. Each module has a `report` that prints a table."""
