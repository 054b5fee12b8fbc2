"""Models that are made from the vectors of another, and have its parameters."""

from collections.abc import Sequence

from torch import Tensor

from .base import Model


class Derived(Model):
    """Says of itself what the `whole` model does. A subclass writes `vectors_at`."""

    def __init__(self, whole: Model) -> None:
        super().__init__(whole.nominal)
        self.whole, self.parameter_names = whole, whole.parameter_names
        self.rounding_error, self.relative_cost = whole.rounding_error, whole.relative_cost
        self.dear_columns, self.has_breaks = whole.dear_columns, whole.has_breaks

    def forward(self, points: Tensor) -> Tensor:
        return self.vectors_at(points, None)[0]

    def parameter_aliases(self) -> Sequence[str]:
        return self.whole.parameter_aliases()

    def term_positions(self) -> dict[str, list[int]]:
        return self.whole.term_positions()

    def term_shapes(self, positions: Sequence[int]) -> list[tuple[int, ...]]:
        return self.whole.term_shapes(positions)

    def is_weighted(self) -> bool:
        return self.whole.is_weighted()


class Predictor(Derived):
    """The gradient of what a block's effect is added to, without the weight of each run."""

    def vectors_at(self, points: Tensor, values: Tensor | None, mean: bool = False) -> Tensor:
        return self.whole.predictor(points, values)[0]
