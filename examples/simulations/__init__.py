"""The designs that `coverage.py` runs. Each module has a list `DESIGNS`."""
