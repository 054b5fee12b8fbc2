"""What a user asked for, and the problem that the solvers make of it."""
