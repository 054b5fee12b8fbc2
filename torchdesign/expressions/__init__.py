"""Expressions and formulas, read without executing them; and the calling of users' functions."""
