"""Arithmetic on intervals, rounded outward."""
