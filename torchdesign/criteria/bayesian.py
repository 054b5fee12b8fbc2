"""The average of a criterion over a prior."""

from typing import Any

from torch import Tensor

from ..errors import InputError
from .mixtures import Mean
from .objective import Objective
from .priors import Draws, Independent, parameter_columns, read_prior, scenarios
from .robust import Composite, inner_criterion
from .setting import Setting

# Draws times parameters squared: above this, the blocks of M and their temporaries outgrow 4 GB.
MAX_ENTRIES = 2**19


class Bayesian(Composite):
    """Optimise the prior mean of a criterion's value.

    `prior` maps parameter names to `torch.distributions` objects, which are independent; or it is
    a table of draws with an optional `weight` column. Other parameters keep their guessed values.
    """

    def __init__(self, criterion: Any, prior: Any) -> None:
        self.criterion, self._prior = inner_criterion(criterion, "Bayesian"), read_prior(prior)
        self.name = f"Bayesian {self.criterion.name}"
        self.meaning = f"prior mean of {self.criterion.meaning}"
        self.maximized = self.criterion.maximized

    def _bind(self, setting: Setting) -> Objective:
        if isinstance(self._prior, Independent):
            columns = parameter_columns(setting.model, list(self._prior.laws), "the prior")
            setting.basis(scenarios(setting.model, columns, self._prior.extremes()))
        return PriorMean(self, setting, 0, None)

    def __repr__(self) -> str:
        return f"Bayesian({self.criterion!r}, ...)"


class PriorMean(Mean):
    """The mean over the rule of one `level` of refinement."""

    def __init__(
        self, source: Bayesian, setting: Setting, level: int, points: Tensor | None
    ) -> None:
        self._source, self._setting, self._level = source, setting, level
        prior, model = source._prior, setting.model
        if isinstance(prior, Draws):
            columns, rule = prior.read(model)
        else:
            columns, rule = (
                parameter_columns(model, list(prior.laws), "the prior"),
                prior.rule(level),
            )
        values = scenarios(model, columns, rule.nodes)
        if values.numel() * values.shape[1] > MAX_ENTRIES:
            raise InputError(
                f"{len(values)} draws of {values.shape[1]} parameters are too many: use at most "
                f"{MAX_ENTRIES // values.shape[1] ** 2}"
            )
        basis = setting.basis(values) if points is None else setting.light_basis(values, points)
        super().__init__(source.criterion._objective(basis), rule.weights.to(setting.anchors))

    def finer(self, points: Tensor | None = None) -> Objective | None:
        prior = self._source._prior
        if isinstance(prior, Draws) or (points is None and prior.is_last(self._level)):
            return None
        return PriorMean(self._source, self._setting, self._level + 1, points)
