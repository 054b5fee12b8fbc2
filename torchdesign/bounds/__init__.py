"""The bound on efficiency."""
