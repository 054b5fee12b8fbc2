"""What solvers see of a criterion, once it is bound to a model."""
