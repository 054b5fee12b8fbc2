"""Optimal designs of a given number of runs."""
