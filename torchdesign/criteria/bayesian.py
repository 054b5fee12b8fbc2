"""The average of a criterion over a prior."""

from typing import Any

from ..objectives.prior_mean import PriorMean
from ..objectives.protocol import Objective
from ..objectives.regression import Regression
from .composite import Composite, inner_criterion
from .priors import Distributions, read_prior


class Bayesian(Composite):
    """Optimise the prior mean of a criterion's value.

    `prior` maps parameter names to distributions of torch or scipy, which are independent, and
    tuples of names to a `MultivariateNormal`. It can also be such a distribution of all parameters;
    a statsmodels fit or a pair (mean, covariance); or a table of draws with an optional `weight`
    column. Other parameters keep their guessed values.
    """

    def __init__(self, criterion: Any, prior: Any) -> None:
        self.criterion, self._prior = inner_criterion(criterion, "Bayesian"), read_prior(prior)
        self.name = f"Bayesian {self.criterion.name}"
        self.meaning = f"prior mean of {self.criterion.meaning}"
        self.maximized = self.criterion.maximized

    def bind_objective(self, regression: Regression) -> Objective:
        if isinstance(self._prior, Distributions):
            regression.basis(self._prior.extremes(regression.model))
        return PriorMean(self.criterion.make_objective, self._prior, regression)

    def __repr__(self) -> str:
        return f"Bayesian({self.criterion!r}, ...)"
