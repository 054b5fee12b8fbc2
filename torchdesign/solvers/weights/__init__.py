"""Optimal designs with free weights."""
