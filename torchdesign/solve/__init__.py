"""The ready loops: from a problem to a design with its bound."""
