"""The clock, Ctrl-C, progress and workers."""
