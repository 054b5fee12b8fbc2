"""Limits on a whole experiment: averages, totals, budgets and floors on efficiency."""
