"""Designs, their blocks and subjects, and their information."""
