"""The precision of what a design will estimate."""

import functools
import math
from dataclasses import replace

import torch
from torch import Tensor

from ..certify.solution import Solution
from ..errors import InputError
from ..information import moment_root
from ..models.base import Coding, Units
from ..models.terms import Terms
from ..objectives.leaf import pseudo_inverse_root, singular_tolerance
from ..objectives.regression import Regression
from ..objectives.whitening import Basis, misses
from ..text.names import find_name

# An alias below this share of its term's size is rounding.
_ROUNDING = 1e-11


class Estimates:
    """The covariance of the estimates at the guessed parameters: `variance` times M^-.

    With `units`, the parameters are those of the factors in these units. M holds any prior
    precision, unless the estimates are to come `from_data` alone.
    """

    def __init__(
        self,
        solution: Solution,
        variance: float,
        units: Units | None = None,
        from_data: bool = False,
    ) -> None:
        regression, (points, weights) = solution.problem.regression, solution.design
        self._design, self._units, self.guess = solution.design, units, regression.model.nominal
        regression = replace(regression, prior=None) if from_data else regression
        if units is not None:
            regression = self._recoded(regression, regression.model.in_units(units))
        self.basis: Basis = regression.scoring_basis(None, points)
        self.guess = None if self.guess is None else self.guess[self.basis.kept]
        self.names, self._deviation = list(self.basis.names), math.sqrt(variance)
        self._weighted = functools.partial(solution.problem.weighted, weights=weights)
        rows = self._weighted(self.basis.features(points))
        self._root, self._null = pseudo_inverse_root(
            moment_root(rows, torch.ones_like(weights), self.basis.prior_rows()),
            singular_tolerance(self.basis),
        )
        self.rank = int(self._root.any(1).sum())
        self._rows = rows = self.basis.transform[0] @ self._root[0]
        self.lost = misses(self._null, self.basis.transform.mT)[0] | self.basis.hidden()[0]
        sizes = rows.abs().amax(1, keepdim=True)
        lengths = (rows / sizes).norm(dim=1, keepdim=True) * sizes
        self.errors = (self._deviation * lengths[:, 0]).masked_fill(self.lost, torch.inf)
        #: The standard errors for a `variance` of 1.
        self.unit_errors = self.errors / self._deviation
        directions = (rows / lengths).masked_fill(self.lost[:, None], torch.nan)
        self.correlations = (directions @ directions.T).clamp(-1, 1)

    def _recoded(self, regression: Regression, coding: Coding) -> Regression:
        """Make the coded model the model. Converting a covariance instead would lose digits."""
        if coding.matrix is None:
            return regression
        matrix, prior = coding.matrix, regression.prior
        if self.guess is not None:
            self.guess = torch.linalg.solve(matrix, self.guess.to(matrix))
        return replace(
            regression,
            model=coding.model,
            coding=Coding(coding.model),
            prior=prior and (lambda model, names: prior(model, names).to(matrix) @ matrix),
        )

    def prediction_variance(self, points: Tensor) -> Tensor:
        """Return the (n,) variances of the predicted mean, summed over responses."""
        vectors = self.basis.features(points.to(self._root), mean=True)[0]
        lost = misses(self._null, vectors.mT).any(1)
        return (
            (self._deviation * vectors @ self._root[0])
            .square()
            .sum((1, 2))
            .masked_fill(lost, torch.inf)
        )

    def inflation(self) -> Tensor:
        """Return each variance over what it would be beside the intercept alone; NaN for that."""
        points, weights = self._design
        columns = self.basis.model.vectors_at(points, None)[0] * weights.sqrt()[:, None, None]
        columns, is_intercept = (
            columns.flatten(0, 1),
            [n == "Intercept" for n in self.basis.all_names],
        )
        if any(is_intercept):
            constant = torch.nn.functional.normalize(columns[:, is_intercept], dim=0, eps=1e-300)
            columns = columns - constant @ (constant.T @ columns)
        factors = (columns.norm(dim=0)[self.basis.kept] * self.errors / self._deviation).square()
        factors[self.lost], factors[[n == "Intercept" for n in self.names]] = torch.inf, torch.nan
        return factors

    def aliases(self, larger: Terms) -> tuple[Tensor, list[str]]:
        """Return the bias of each estimate for a unit of each term that only `larger` has."""
        model, points = self.basis.model, self._design.points
        if model.nominal is not None or model.is_weighted() or self.basis.responses > 1:
            raise InputError("aliases are for linear models of one response")
        names = larger.parameter_names
        extra = [i for i, name in enumerate(names) if find_name(name, self.basis.all_names) is None]
        larger = larger if self._units is None else larger.rescaled(self._units)
        omitted = larger(points)[:, extra]
        own = self._weighted(self.basis.features(points)[0])[:, 0] @ self._root[0]
        table = self._rows @ own.T @ self._weighted(omitted[:, None])[:, 0]
        dust = _ROUNDING * self._rows.norm(dim=1, keepdim=True) * omitted.abs().amax(0)
        table = table.masked_fill(table.abs() <= dust, 0).masked_fill(self.lost[:, None], torch.nan)
        return table, [names[i] for i in extra]
