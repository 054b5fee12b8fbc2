"""The clock, Ctrl-C, progress, workers and helpers for tensors."""
