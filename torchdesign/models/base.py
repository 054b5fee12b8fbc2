"""What the solvers ask of a model beyond `forward`."""

import contextlib
import copy
import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor, nn

from ..designs.information import as_features
from ..errors import InputError, ModelError, UntraceableError, listing
from ..expressions.factors import Factors
from ..expressions.gradient_check import CURE, TRIED, lost_factors
from ..expressions.names import find_name, positions_of
from ..expressions.operations import Node
from ..expressions.tracing.trace import trace
from ..runtime.tensors import CPU, EPSILON, indices, outside_inference
from ..spaces.base import Space
from ..tables.table import read_points


class Coding(NamedTuple):
    """A better conditioned `model`, whose vector is f @ `matrix`, and log |det matrix|."""

    model: "Model"
    matrix: Tensor | None = None
    log_determinant: float = 0.0


class Units(NamedTuple):
    """Each factor x counts as (x - centre) / scale."""

    centre: list[float]
    scale: list[float]
    #: Points of the space, and the factors of any mixture. They show which terms add up to others.
    sample: Tensor | None = None
    mixture: tuple[int, ...] = ()


class Factored(NamedTuple):
    """A vector as t products, times the (t, m) matrix `mixing`, times a scale.

    `parts` maps (n, d) points and a (d,) mask to the (n, t) parts of the products that read only
    those factors. Each set in `linked` holds factors that one part reads together. For a GLM, the
    scale is `root_weight` of the products times the (k, t) `coefficients`.
    """

    parts: Callable[[Tensor, Tensor], Tensor]
    linked: list[set[int]]
    mixing: Tensor
    coefficients: Tensor | None = None
    root_weight: Callable[[Tensor], Tensor] | None = None


class Model(nn.Module):
    """Base of the built-in models. Any other module or function is wrapped in one when used."""

    #: One name for each entry of the regression vector; empty if they have none.
    parameter_names: tuple[str, ...] = ()
    #: The guessed parameters, (m,), of a model whose regression vector depends on them.
    nominal: Tensor | None
    #: Relative rounding error of the regression vector.
    rounding_error = EPSILON
    #: Work and memory for one entry of the regression vector, against those of a formula.
    relative_cost = 1
    #: The factors whose change makes it that dear. Points that share them are cheap.
    dear_columns: tuple[int, ...] = ()
    #: Whether `beside_breaks` may know of any.
    has_breaks = False
    #: Whether each row of a vector is an observation, so that residuals can be counted.
    has_residuals = True

    def __init__(self, nominal: Tensor | None = None) -> None:
        super().__init__()
        self.register_buffer("nominal", nominal)

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        outside_inference(cls)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        try:
            return super()._apply(fn, recurse)
        except TypeError as error:
            if "float64" not in str(error):
                raise
            raise InputError(
                "this device has no float64, which the model needs: keep it on the CPU"
            ) from error

    def parameter_aliases(self) -> Sequence[str]:
        """Return the names that a fit in statsmodels gives the parameters, where they differ."""
        return ()

    def parameter_positions(self, labels: Iterable[Any]) -> list[int]:
        """Return the position of the parameter that each label names."""
        return positions_of(labels, self.parameter_names, "parameter", self.parameter_aliases())

    @property
    def device(self) -> torch.device:
        """Where the model's tensors live."""
        return next((t.device for t in itertools.chain(self.buffers(), self.parameters())), CPU)

    def on_space(self, space: Space) -> "Model":
        """Return this model reading its factors from the columns of `space`."""
        return self

    def coded_on(self, space: Space) -> Coding:
        """Return a model with the same span that is better conditioned on `space`."""
        return Coding(self)

    def coded_units(self, space: Space) -> Units | None:
        """Return the units of a report for practitioners, if the model is a formula."""
        return None

    def in_units(self, units: Units) -> Coding:
        """Return this model with its factors in the `units` that `coded_units` gave."""
        return Coding(self)

    def averaged(self, space: Space) -> "Model":
        """Return the same model with each effect averaged over the levels of the other factors."""
        return self

    def term_shapes(self, positions: Sequence[int]) -> list[tuple[int, ...]]:
        """Return, for each block of a term's parameters, their number along each factor."""
        return [(len(positions),)]

    def term_positions(self) -> dict[str, list[int]]:
        """Return the parameters of each term that a categorical factor or a spline expands."""
        return {}

    def whole_term(self, label: Any) -> list[int]:
        """Return the parameters of the term that `label` names; none if it names no such term."""
        terms = self.term_positions()
        found = None if label in self.parameter_names else find_name(label, list(terms))
        return [] if found is None else list(terms.values())[found]

    def interactions(self) -> set[frozenset[int]]:
        """Return the sets of factors that are known to share a term."""
        return set()

    def polynomial_degree(self) -> int | None:
        """Return the total degree in the continuous factors, if the model is a polynomial."""
        return None

    def factored(self, values: Tensor | None) -> Factored | None:
        """Return the vectors as products, if a change of one factor touches only some of those."""
        return None

    def is_weighted(self) -> bool:
        """Say whether f differs from the gradient of the mean, as it does unless the noise is 1."""
        return False

    def has_varying_noise(self) -> bool:
        """Say whether the weight of a run depends on its settings or on its mean."""
        return False

    def predictor(self, points: Tensor, values: Tensor | None) -> tuple[Tensor, Tensor]:
        """Return the vectors as two factors: (k, n, r, m) gradients, and (k, n, r) root weights.

        The gradient is that of the linear predictor or the mean, to which blocks add their effects.
        """
        vectors = self.vectors_at(points, values)
        return vectors, torch.ones_like(vectors[..., 0])

    def has_known_noise(self) -> bool:
        """Say whether the mean fixes the variance, as for counts and proportions."""
        return False

    def trees(self, space: Space) -> list[list[Node]]:
        """Return the (r, m) entries of the vector, in the factors' names and `parameter_symbol`."""
        if self.nominal is not None:
            raise UntraceableError("computes its own derivatives in the parameters")
        examples = space.sample(TRIED).to(self.device)
        size = self.vectors_at(examples, None).shape[-1]
        flat = trace(
            lambda x, _: self.vectors_at(x[None], None),
            space.names,
            examples,
            space.factors,
            (),
            branches=False,
        )
        return [flat[start : start + size] for start in range(0, len(flat), size)]

    def second_opinion(self) -> "Model | None":
        """Return this model computed in another way, if its error is more than rounding."""
        return None

    def beside_breaks(self, points: Tensor, values: Tensor | None) -> tuple[Tensor, Tensor]:
        """Return points on both sides of each known jump or kink, moved there from `points`.

        Also returns the rows that they came from. Some may lie outside the space.
        """
        return points[:0], indices(0, points)

    def remarks(self, points: Tensor) -> list[str]:
        """Return what an experimenter must know to carry out these runs."""
        return []

    def vectors_at(self, points: Tensor, values: Tensor | None, mean: bool = False) -> Tensor:
        """Return (k, n, r, m) vectors at the (k, m) parameter `values`, or the nominal ones.

        With `mean`, return the gradient of the mean response, not scaled by the noise.
        """
        return as_features(self(points), points)[None]

    def _copy(self) -> Self:
        """Return a copy whose attributes can be replaced without touching this model.

        It has its own buffers, so that a later `load_state_dict` does not change a result.
        """
        twin = copy.copy(self)
        twin._buffers = {
            name: own if own is None else own.clone() for name, own in self._buffers.items()
        }
        twin._modules = dict(self._modules)
        return twin


def parameter_symbol(position: int) -> str:
    """Return the variable that stands for a parameter. No factor's name can hold a backtick."""
    return f"`parameter {position}"


def check_points(points: Tensor, factors: Factors) -> Tensor:
    """Return `points` as floating point, if they have a column for each factor."""
    if not isinstance(points, Tensor):
        try:
            return read_points(points, factors)
        except InputError as error:
            raise ModelError(str(error)) from None
    if points.ndim != 2 or points.shape[1] != len(factors.names):
        raise ModelError(
            f"the model has {len(factors.names)} factors ({', '.join(factors.names)}) and needs a "
            f"tensor of shape (n, {len(factors.names)}), not {tuple(points.shape)}"
        )
    return points if points.is_floating_point() else points.double()


def check_factor_gradients(model: Model, space: Space, points: Tensor) -> None:
    """Refuse a model that has cut the gradient in some continuous factor."""
    lost = []
    # A model that is undefined at these points is reported with the place, once it is whitened.
    with contextlib.suppress(ModelError):
        if space.size is None:
            reach = space.inward(points)
            lost = lost_factors(
                lambda x: model.vectors_at(x, None)[0], points, reach, model.rounding_error
            )
    if lost:
        raise ModelError(
            f"the model is not differentiable in {listing(space.names[c] for c in lost)} as "
            f"written. {CURE}. Levels and Candidates need no derivatives"
        )


def describe_parameters(names: tuple[str, ...], values: Tensor, nominal: Tensor) -> str:
    """Return " when a = 1" for those parameter `values` that are not nominal."""
    triples = zip(names, values.tolist(), nominal.tolist(), strict=True)
    changed = [f"{name} = {value:.6g}" for name, value, guess in triples if value != guess]
    return " when " + ", ".join(changed) if changed else ""
