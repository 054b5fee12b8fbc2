"""The full second-order model."""

import itertools
import math

from torch import Tensor

from ..errors import InputError, ModelError
from ..expressions.algebra import add, times
from ..expressions.factors import Factors, default_names
from ..expressions.operations import Node
from ..runtime.tensors import as_count, as_tensor
from ..spaces.base import Space
from .base import Coding, Factored, Model, Units
from .terms import Term, Terms

# The second-order model in more factors has over 1,800 parameters, which no solver here can take.
_MAX_FACTORS = 60


class ResponseSurface(Terms):
    """f = (1, x_i, x_i^2, x_i x_j for i < j) in `k` factors: (n, k) to (n, (k + 1)(k + 2) / 2).

    With `orthonormal`, the entries are the Legendre polynomials 1, sqrt(3) x_i,
    sqrt(5) (3 x_i^2 - 1) / 2 and 3 x_i x_j, whose M is the identity for the uniform design on
    [-1, 1]^k.

    >>> td.ResponseSurface(2)(torch.tensor([[2.0, 3.0]])).tolist()
    [[1.0, 2.0, 3.0, 4.0, 9.0, 6.0]]
    """

    _gain: Tensor
    _shift: Tensor

    def __init__(self, k: int, orthonormal: bool = False) -> None:
        k = as_count(k, "the number of factors")
        if k > _MAX_FACTORS:
            raise InputError(f"ResponseSurface takes at most {_MAX_FACTORS} factors, not {k}")
        pairs = list(itertools.combinations(range(k), 2))
        picks = [(), *((i,) for i in range(k)), *((i, i) for i in range(k)), *pairs]
        terms = [Term(tuple(pick.count(column) for column in range(k))) for pick in picks]
        super().__init__(Factors(default_names(k)), terms)
        self.orthonormal = orthonormal
        self._name_parameters()
        gain = [1] + [math.sqrt(3)] * k + [1.5 * math.sqrt(5)] * k + [3] * len(pairs)
        shift = [0] * (k + 1) + [-math.sqrt(5) / 2] * k + [0] * len(pairs)
        self.register_buffer("_gain", as_tensor(gain, "gains"))
        self.register_buffer("_shift", as_tensor(shift, "shifts"))

    def forward(self, points: Tensor) -> Tensor:
        plain = super().forward(points)
        return (
            self._shift.to(plain).addcmul(plain, self._gain.to(plain))
            if self.orthonormal
            else plain
        )

    def factored(self, values: Tensor | None) -> Factored | None:
        plain = super().factored(values)
        if plain is None or not self.orthonormal:
            return plain
        # The first product is the constant 1.
        mixing = self._gain.diag()
        mixing[0] += self._shift
        return plain._replace(mixing=mixing)

    def trees(self, space: Space) -> list[list[Node]]:
        (plain,) = super().trees(space)
        triples = zip(self._shift.tolist(), self._gain.tolist(), plain, strict=True)
        return [[add(s, times(g, tree)) for s, g, tree in triples] if self.orthonormal else plain]

    def _name_parameters(self) -> None:
        names = self.factors.names
        products = [f"{a}:{b}" for a, b in itertools.combinations(names, 2)]
        self.parameter_names = ("Intercept", *names, *(f"{name}^2" for name in names), *products)

    def on_space(self, space: Space) -> Model:
        if space.dim != len(self.factors.names):
            raise ModelError(
                f"ResponseSurface({len(self.factors.names)}) does not fit {space}, which has "
                f"{space.dim} factors"
            )
        if space.factors.labels:
            raise ModelError(
                f"{next(iter(space.factors.labels))} has text levels, which ResponseSurface would "
                "treat as numbers: use the formula 'quadratic'"
            )
        twin = self._copy()
        twin.factors = space.factors
        twin._name_parameters()
        return twin

    def coded_on(self, space: Space) -> Coding:
        return Coding(self) if self.orthonormal else super().coded_on(space)

    def coded_units(self, space: Space) -> Units | None:
        return None if self.orthonormal else super().coded_units(space)
