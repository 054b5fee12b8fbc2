"""The global maximum of a function on a space."""
