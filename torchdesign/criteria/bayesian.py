"""The average of a criterion over a prior."""

from typing import Any

from .composite import Composite, inner_criterion
from .objectives.prior_mean import PriorMean
from .objectives.protocol import Objective
from .objectives.regression import Regression
from .priors import Distributions, read_prior


class Bayesian(Composite):
    """Optimise the prior mean of a criterion's value.

    `prior` maps parameter names to distributions of torch or scipy, which are independent, and
    tuples of names to a `MultivariateNormal`. It can also be such a distribution of all parameters;
    a statsmodels fit or a pair (mean, covariance); or a table of draws with an optional `weight`
    column. Other parameters keep their guessed values.

    `criterion` is any plain one. A table of k draws is (k, j), with a column for each of j
    parameters.

    >>> curve = td.Nonlinear("top*x/(half + x)", {"top": 1, "half": 2})
    >>> doses = td.Box({"x": (0, 10)})
    >>> aim = td.Bayesian("D", {"half": torch.distributions.Uniform(1.0, 3.0)})
    >>> td.optimal_design(curve, doses, aim).design.points.numpy().round(1).ravel()
    array([ 1.4, 10. ])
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
