"""A model under fixed blocks, which absorb whatever is constant in it."""

import functools
from typing import Any

import torch
from torch import Tensor

from ...errors import InputError, NotEstimableError, listing
from ...expressions.factors import default_names
from ...models.base import Coding, Factored, Model
from ...models.glm import GLM
from ...runtime.tensors import TINY, identity
from ...spaces.base import Space
from .region_moments import space_moments
from .whitening import ESTIMABLE, Basis, Prior

# A function whose spread over the space is this share of its size is constant.
_CONSTANT = 1e-9
# Anchors on which the absorbed parameters are related to the others.
_SAMPLE = 4096


def absorbed_columns(basis: Basis) -> tuple[int, ...]:
    """Return the parameters to leave out, so that no combination of the others is constant.

    That is the intercept or, where only a sum is constant as in a mixture, the first of its terms.
    """
    coordinates, tolerance = basis.coordinates(), max(_CONSTANT, 10 * basis.noise)
    # Blocks add to the linear predictor or the mean, whatever the weight of a run.
    raw = coordinates.model.predictor(basis.anchors, None)[0][0]
    is_weighted = basis.model.has_varying_noise()
    whitened = raw @ coordinates.whitener[0] if is_weighted else basis.features(basis.anchors)[0]
    mean = whitened.mean(0)
    directions = torch.linalg.svd(mean, full_matrices=False).Vh.T
    spread, size = ((rows @ directions).abs().amax((0, 1)) for rows in (whitened - mean, whitened))
    constant = coordinates.whitener[0] @ directions[:, spread < tolerance * size]
    sizes = raw.abs().amax((0, 1))
    varies = ((raw - raw[:1]).abs().amax((0, 1)) > tolerance * sizes).tolist()
    shares = constant * sizes[:, None]
    chosen: list[int] = []
    for column in sorted(range(basis.size), key=varies.__getitem__):
        if len(chosen) < shares.shape[1]:
            rank = torch.linalg.matrix_rank(shares[[*chosen, column]], atol=tolerance**0.5)
            chosen += [column] * int(rank > len(chosen))
    return tuple(sorted(chosen))


class _Columns(Model):
    """Some entries of a model's vector."""

    def __init__(self, whole: Model, kept: list[int]) -> None:
        super().__init__()
        self.whole, self._chosen = whole, kept
        self.rounding_error, self.dear_columns = whole.rounding_error, whole.dear_columns

    def vectors_at(self, points: Tensor, values: Tensor | None, mean: bool = False) -> Tensor:
        vectors = self.whole.vectors_at(points, values, mean)
        # A slice costs nothing, and most often only the first entry goes.
        first = self._chosen[0]
        is_tail = first + len(self._chosen) == vectors.shape[-1]
        return vectors[..., first:] if is_tail else vectors[..., self._chosen]

    def factored(self, values: Tensor | None) -> Factored | None:
        whole = self.whole.factored(values)
        return whole and whole._replace(mixing=whole.mixing[:, self._chosen])

    def second_opinion(self) -> Model | None:
        other = self.whole.second_opinion()
        return other and _Columns(other, self._chosen)


class AbsorbingBasis(Basis):
    """A basis for the parameters that are left once the `absorbed` ones are held at zero.

    Targets are still stated for all parameters. A prediction is a difference from the mean over
    the space, since that is all that fixed blocks leave of it.
    """

    def __init__(
        self,
        model: Model,
        coding: Coding,
        space: Space,
        values: Tensor | None,
        anchors: Tensor,
        prior: Prior | None,
        absorbed: tuple[int, ...],
    ) -> None:
        self._whole = functools.partial(Basis, model, coding, space, values, anchors)
        sample = anchors[:: 1 + len(anchors) // _SAMPLE]
        raw = coding.model.predictor(sample, None if values is None else values.to(anchors))[0]
        names = model.parameter_names or default_names(raw.shape[-1], "theta")
        kept = [column for column in range(len(names)) if column not in absorbed]
        if not kept:
            raise NotEstimableError("fixed blocks absorb the whole model: it has only a constant")
        # Each column of this combines the coded entries to a constant; and then the user's.
        self._coded_constant = _constant(raw, kept, list(absorbed), coding.model.rounding_error)
        self._level = raw[:, 0] @ self._coded_constant
        self._constant, reduced = self._coded_constant, Coding(_Columns(coding.model, kept))
        if coding.matrix is not None:
            matrix = coding.matrix.to(anchors)
            constant = matrix @ self._coded_constant
            self._constant = torch.linalg.solve(constant[:, absorbed], constant, left=False)
            matrix = matrix[kept] - self._constant[0, kept] @ matrix[list(absorbed)]
            volume = float(torch.linalg.slogdet(matrix[:, kept]).logabsdet)
            reduced = Coding(reduced.model, matrix[:, kept], volume)

        def marginal(*_: Any) -> Tensor:
            assert prior is not None
            rows = prior(model, names).to(anchors)
            lost = rows @ self._constant[0]
            return (rows - lost @ torch.linalg.pinv(lost) @ rows)[:, kept]

        super().__init__(model, reduced, space, values, anchors, prior and marginal)
        self.all_names, self.kept, self.names = names, kept, tuple(names[c] for c in kept)
        self._centre = raw[..., kept].mean(1) @ self._whitener
        if model.has_varying_noise():
            # Where runs differ in weight, a shift of their vectors would change the contrasts.
            self._centre = torch.zeros_like(self._centre)

    def features(self, points: Tensor, mean: bool = False) -> Tensor:
        # A shift changes no contrast. Centring tightens the bounds that ignore some blocks.
        return super().features(points, mean) - (self._average if mean else self._centre)[:, None]

    @functools.cached_property
    def _average(self) -> Tensor:
        """The (k, r, m) whitened part of the mean over the space that the blocks absorb."""
        model = self.model
        if isinstance(model, GLM) and model.has_varying_noise() and model.link != "identity":
            raise NotEstimableError(
                "a predicted mean of a GLM depends on the effect of its block, which fixed blocks "
                "leave open: use D or A, or give the blocks a finite ratio"
            )
        whole = self._whole()
        inverse = whole.coordinates().inverse
        products = self._coded_constant.mT @ inverse.mT @ space_moments(whole) @ inverse
        shift = torch.linalg.solve(products @ self._coded_constant, products[..., self.kept])
        return self._level @ shift @ self._whitener

    @property
    def confounded(self) -> list[str]:
        """The parameters whose estimates are differences from an absorbed one."""
        involved = self._constant[0, self.kept].any(1).tolist()
        return [name for name, flag in zip(self.names, involved, strict=True) if flag]

    def targets(self, columns: Tensor, what: str) -> Tensor:
        columns = columns.to(self.anchors)
        if columns.shape[-2] != len(self.all_names):
            raise InputError(
                f"{what} is for {columns.shape[-2]} parameters, but the model has "
                f"{len(self.all_names)}, counting those that the blocks absorb"
            )
        reach = (self._constant.mT @ columns).abs()
        if (reach > ESTIMABLE * (self._constant.abs().mT @ columns.abs())).any():
            lost = listing(name for name in self.all_names if name not in self.names)
            raise NotEstimableError(
                f"{what} cannot be estimated, because fixed blocks absorb {lost}. Ask for a "
                "difference, or give the blocks a finite ratio"
            )
        return super().targets(columns[..., self.kept, :], what)


def _constant(raw: Tensor, kept: list[int], absorbed: list[int], rounding: float) -> Tensor:
    """Return (k, m, a) combinations of the entries that are constant, each with one absorbed 1."""
    sizes = raw.abs().amax((1, 2)).clamp_min(TINY)
    centred = (raw - raw.mean(1, keepdim=True)).flatten(1, 2) / sizes[:, None]
    tolerance = max(_CONSTANT, 1e3 * rounding)
    relation = torch.linalg.pinv(centred[..., kept], rtol=1e-13) @ centred[..., absorbed]
    if (centred[..., absorbed] - centred[..., kept] @ relation).abs().max() > tolerance**0.5:
        raise NotEstimableError(
            "fixed blocks absorb a parameter at the guessed values, but not at all others: give "
            "the blocks a finite ratio"
        )
    constant = identity(raw.shape[-1], raw)[:, absorbed].repeat(len(raw), 1, 1)
    constant[:, kept] = -relation * (relation.abs() > tolerance)
    return constant * sizes[:, None, absorbed] / sizes[..., None]
