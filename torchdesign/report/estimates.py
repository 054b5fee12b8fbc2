"""The precision of what a design will estimate."""

import copy
import functools
import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ..bounds.solution import Score
from ..criteria.objectives.correlation import weighted
from ..criteria.objectives.leaf import pseudo_inverse_root, singular_tolerance
from ..criteria.objectives.regression import Regression
from ..criteria.objectives.whitening import Basis, misses
from ..designs.information import moment_root
from ..errors import InputError
from ..expressions.names import find_name
from ..models.base import Coding, Units
from ..models.terms import Terms
from ..runtime.tensors import TINY, identity

# An alias below this share of its term's size is rounding.
_ROUNDING = 1e-11


class Estimates:
    """The covariance of the estimates at the guessed parameters: `variance` times M^-.

    With `units`, the parameters are those of the factors in these units, and if `is_averaged`
    they are averaged over levels. M holds any prior precision, unless the estimates are to come
    `from_data` alone.
    """

    def __init__(
        self,
        solution: Score,
        variance: float,
        units: Units | None = None,
        from_data: bool = False,
        is_averaged: bool = False,
    ) -> None:
        regression = solution.problem.regression
        self._units, self.guess = units, regression.model.nominal
        self._design, self._weighing = solution.design, solution.problem.weighing(solution.design)
        self._deviation = math.sqrt(variance)
        #: The user's parameters are this matrix times the coded ones, unless they are the same.
        self._coding: Tensor | None = None
        regression = replace(regression, prior=None) if from_data else regression
        if units is not None:
            regression = self._recoded(regression, regression.model.in_units(units))
        self._coded_model, self._coded_guess = regression.model, self.guess
        if is_averaged:
            model = regression.model.averaged(regression.space)
            regression = replace(regression, model=model, coding=Coding(model))
        self._regression = regression
        self._compute(None)
        self.guess = None if self.guess is None else self.guess[self.basis.kept]

    def _compute(self, values: Tensor | None) -> None:
        """Find the covariance at (1, m) `values` of the user's parameters, or at the guess."""
        points, weights = self._design
        self.basis: Basis = self._regression.scoring_basis(values, points)
        self.names = list(self.basis.names)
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

    def _weighted(self, features: Tensor) -> Tensor:
        return weighted([self.basis], self._design.points, features, self._weighing)

    def _recoded(self, regression: Regression, coding: Coding) -> Regression:
        """Make the coded model the model. Converting a covariance instead would lose digits."""
        if coding.matrix is None:
            return regression
        matrix, prior = coding.matrix, regression.prior
        self._coding = matrix
        if self.guess is not None:
            self.guess = torch.linalg.solve(matrix, self.guess.to(matrix))
        return replace(
            regression,
            model=coding.model,
            coding=Coding(coding.model),
            prior=prior and (lambda model, names: prior(model, names).to(matrix) @ matrix),
        )

    def if_effect(self, positions: list[int], sizes: np.ndarray, pivot: float = 0) -> "Estimates":
        """Return the estimates if these parameters have these `sizes`, and not their guesses.

        The `pivot` says which mean stays as guessed: 0 for that at a factor's baseline, 1 for its
        average over the levels, and 2 for that at the second of two levels.
        """
        if self._coded_guess is None:
            return self
        averaging = self._averaging
        chosen = [self.basis.kept[position] for position in positions]
        unit = identity(len(averaging), averaging)
        directions = unit.lerp(torch.linalg.inv(averaging), pivot)[:, chosen]
        guess = self._coded_guess.to(averaging)
        wanted = guess.new_tensor(sizes) - (averaging @ guess)[chosen]
        values = guess + directions @ torch.linalg.solve(averaging[chosen] @ directions, wanted)
        twin = copy.copy(self)
        twin._compute((values if self._coding is None else self._coding.to(values) @ values)[None])
        return twin

    @functools.cached_property
    def _averaging(self) -> Tensor:
        """The (m, m) matrix that takes the coded parameters to those that are estimated here."""
        anchors, model = self.basis.anchors, self._regression.model
        unit = identity(len(self.basis.all_names), anchors)
        if model is self._coded_model:
            return unit
        coded, own = (m.vectors_at(anchors, None).flatten(0, 2) for m in (self._coded_model, model))
        # Both have the same weight in each row, which must not hide the rows where it is small.
        sizes = own.norm(dim=1, keepdim=True).clamp_min(TINY)
        return unit + torch.linalg.pinv(own / sizes) @ ((coded - own) / sizes)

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
        own = self._weighted(self.basis.features(points))[0, :, 0] @ self._root[0]
        table = self._rows @ own.T @ self._weighted(omitted[None, :, None])[0, :, 0]
        dust = _ROUNDING * self._rows.norm(dim=1, keepdim=True) * omitted.abs().amax(0)
        table = table.masked_fill(table.abs() <= dust, 0).masked_fill(self.lost[:, None], torch.nan)
        return table, [names[i] for i in extra]
