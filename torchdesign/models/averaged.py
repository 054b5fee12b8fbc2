"""A formula in the parameters that an analysis of variance tests."""

import torch
from torch import Tensor

from ..expressions.gradient_check import TRIED
from ..spaces.base import Space
from .base import Model
from .derived import Derived
from .terms import Terms

# Columns that miss a span by this share of their size miss it by more than rounding.
_SAME_SPAN = 1e-7


class Averaged(Derived):
    """The `whole` formula with the columns of `terms`, which see mixtures as proportions.

    A mixture keeps its units where proportions would make another model, as in `exp(a)`.
    """

    _totals: Tensor

    def __init__(self, whole: Model, terms: Terms, space: Space) -> None:
        super().__init__(whole)
        self.terms = terms
        self.register_buffer("_totals", torch.ones_like(space.low).to(whole.device))
        mixture = [c for c in space.mixture_columns() if c not in terms.categorical_columns]
        if mixture:
            points = space.sample(TRIED + 4 * len(self.parameter_names)).to(self._totals)
            own = self.terms(points)
            self._totals[mixture] = points[:, space.mixture_columns()].sum(1).median()
            if not _lies_in_span(self.terms(points / self._totals), own):
                self._totals.fill_(1.0)

    def vectors_at(self, points: Tensor, values: Tensor | None, mean: bool = False) -> Tensor:
        return self.terms.vectors_at(points / self._totals.to(points), values)


def _lies_in_span(columns: Tensor, others: Tensor) -> bool:
    if not columns.isfinite().all():
        return False
    columns, others = (torch.nn.functional.normalize(c.cpu(), dim=0) for c in (columns, others))
    fitted = others @ torch.linalg.lstsq(others, columns, driver="gelsd").solution
    return bool((fitted - columns).norm(dim=0).max() < _SAME_SPAN)
