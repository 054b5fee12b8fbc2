"""Designs from algebra, as arrays of level numbers: a row for each run."""
