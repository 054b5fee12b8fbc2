"""Expressions and formulas, read without executing them."""
