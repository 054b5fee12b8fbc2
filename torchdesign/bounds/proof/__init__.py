"""Proofs of a bound on efficiency, in interval arithmetic."""
