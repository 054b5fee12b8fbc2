"""An objective for runs that are not independent."""

from torch import Tensor

from ...criteria.objectives.problem import Particles, Problem
from .structure import Structure


class SheetProblem(Problem):
    """A design is all the runs of the `structure`, old and new, in order."""

    def __init__(self, problem: Problem, structure: Structure) -> None:
        super().__init__(problem.regression, problem.objective)
        self.structure = structure

    def weighted(self, features: Tensor, weights: Tensor) -> Tensor:
        return self.structure.whitened(features)

    def level_of(self, points: Tensor) -> float:
        """Return the log information of (n, d) runs."""
        return self.score(Particles.equal(points))


def rows_of(problem: Problem, designs: Tensor) -> Tensor:
    """Return the (b, k, r, n, m) features of (b, n, d) designs."""
    features = problem.features(designs.flatten(0, 1))
    return features.unflatten(1, designs.shape[:2]).permute(1, 0, 3, 2, 4)


def matrices(problem: Problem, structure: Structure, designs: Tensor) -> Tensor:
    """Return the (b, k, m, m) information of the runs of (b, n, d) designs, without any prior."""
    return structure.products(rows_of(problem, designs))[0]
