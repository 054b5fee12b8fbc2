"""The best weights and the best run sheet for a problem."""
