"""Annealing for large sheets, whose inner loop is compiled by numba. Start at `annealing.py`."""
