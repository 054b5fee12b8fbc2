"""A model in coordinates where its information matrices are well conditioned."""

import functools
import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...designs.information import check_finite, moment_root, moments
from ...errors import InputError, ModelError, NotEstimableError, listing
from ...expressions.callables import is_overridden
from ...expressions.factors import default_names
from ...expressions.names import positions_of
from ...models.base import Coding, Factored, Model, describe_parameters
from ...runtime import clock
from ...runtime.tensors import CHUNK, EPSILON, TINY, identity, in_chunks, row_sums
from ...spaces.base import Space

# A Newton step on m(m + 1)/2 support points outgrows 4 GB soon after this many parameters.
MAX_PARAMETERS = 200
# A direction this much weaker than the strongest, after scaling each parameter, is rounding.
_RANK_TOLERANCE = 1e-13
# A target may miss the estimable directions by this share of its length.
ESTIMABLE = 1e-7
# With no Cholesky pivot below this, after scaling each parameter, forming M loses too little to
# matter. It is then several times faster than an SVD of each of many scenarios, or a QR of a list
# that has more than so many rows.
_SAFE_PIVOT, _LONG_LIST = 1e-3, 2**12
# Far from a scenario's peak its entries are so small that their products are subnormal, and fifty
# times slower. Below this they are set to zero, though not their gradients.
_NEGLIGIBLE = 1e-70
# Anchors and scenarios at which a solver's error is measured.
_CHECKED, _CHECKED_SCENARIOS = 256, 8
# Rough nanoseconds for one call of a formula, and for each entry that it returns.
_CALL_WORK, _ENTRY_WORK = 5e5, 50


def check_size(parameters: int) -> None:
    """Refuse a model with more parameters than the solvers can take."""
    if parameters > MAX_PARAMETERS:
        raise InputError(f"the model has {parameters} parameters; the limit is {MAX_PARAMETERS}")


def misses(null: Tensor, targets: Tensor) -> Tensor:
    """Say which columns of (k, m, c) `targets` reach into the `null` space."""
    return (null.mT @ targets).abs().amax(-2) > ESTIMABLE * targets.abs().amax(-2)


#: From a model and its parameters' names to (j, m) rows, whose squares add to every M.
Prior = Callable[[Model, tuple[str, ...]], Tensor]


class Coordinates(NamedTuple):
    """The coded `model`, whose vector is f @ `coding`, and the (k, m, m) `whitener` of that.

    `inverse` undoes the whitener, and the columns of `null` are the directions that it loses.
    """

    model: Model
    coding: Tensor | None
    whitener: Tensor
    inverse: Tensor
    null: Tensor


class Basis:
    """For each of k scenarios, the `transform` T under which the anchors have M = I.

    The whitened vector is f @ T. Directions that the anchors cannot estimate get zero columns.
    """

    #: The variance ratio of each stratum in these scenarios, where the blocks have several.
    ratios: tuple[float, ...] | None = None
    #: Whether the vectors belong to observations, to which a block adds its effect.
    feels_blocks = True

    def __init__(
        self,
        model: Model,
        coding: Coding,
        space: Space,
        values: Tensor | None,
        anchors: Tensor,
        prior: Prior | None = None,
    ) -> None:
        self.model, self.space, self.anchors = model, space, anchors
        self._model = coding.model
        self.values = None if values is None else values.to(anchors)
        self.count = 1 if values is None else len(values)
        self.names = self.all_names = model.parameter_names
        # A light basis is made thousands of times, and one call of the model must do for it.
        self._kept: Tensor | None = None
        if self.count * len(anchors) * (len(self.names) or MAX_PARAMETERS) <= CHUNK:
            self._kept = self._raw(anchors, slice(None))
        first = self._raw(anchors[:1], slice(1)) if self._kept is None else self._kept
        self.responses, self.size = first.shape[2:]
        check_size(self.size)
        self.names = self.all_names = self.names or default_names(self.size, "theta")
        #: The positions of `names` among `all_names`. Only fixed blocks leave any out.
        self.kept = list(range(self.size))
        self.width = self.count * self.responses * self.size
        self._coding = None if coding.matrix is None else coding.matrix.to(anchors)
        #: The (j, m) rows of a prior precision, for the user's parameters.
        self.prior = anchors.new_zeros(0, self.size)
        if prior is not None:
            self.prior = prior(model, self.names).to(anchors)
        self._coded_prior = self._code(self.prior.T).T
        stride = max(1, CHUNK // (len(anchors) * self.responses * self.size))
        parts = [
            self._whiten(slice(start, start + stride)) for start in range(0, self.count, stride)
        ]
        self._whitener, self._scales, self.null, spectrum, leverage = (
            torch.cat(p) for p in zip(*parts, strict=True)
        )
        self.leverage = leverage.amax(0)
        kept = spectrum > 0
        self.rank = int(kept.sum())
        #: The condition number of the vectors at the anchors, once each entry is scaled.
        self.condition = float((spectrum.amax(1, True) / spectrum)[kept].max() if kept.any() else 1)
        self.transform = self._whitener if self._coding is None else self._coding @ self._whitener
        self.log_determinant = coding.log_determinant - (self._scales * spectrum).log().sum(-1)

    @functools.cached_property
    def noise(self) -> float:
        """The relative error of a whitened vector.

        A solver's errors keep nearly to the relations between the sensitivities, so they are
        measured here. Magnifying them by the condition number would overstate them by as much.
        """
        other = self._model.second_opinion()
        if other is None:
            return self._model.rounding_error * self.condition
        count = _CHECKED // 16 if other.dear_columns else _CHECKED
        points = self.anchors[:: 1 + len(self.anchors) // count]
        chosen = slice(None, None, 1 + self.count // _CHECKED_SCENARIOS)
        values = None if self.values is None else self.values[chosen]
        errors = (self._raw(points, chosen) - other.vectors_at(points, values)).flatten(1, 2)
        worst = (errors @ self._whitener[chosen]).abs().nan_to_num(1.0).max()
        return 2 * float(worst) + EPSILON * self.condition

    def _raw(self, points: Tensor, scenarios: slice, mean: bool = False) -> Tensor:
        if points is self.anchors and not mean and self._kept is not None:
            return self._kept[scenarios]
        clock.checkpoint()
        values = None if self.values is None else self.values[scenarios]
        features = self._model.vectors_at(points, values, mean)
        clock.spend(_CALL_WORK + _ENTRY_WORK * features.numel())
        if not math.isfinite(features.detach().sum()):
            index = int((~features.isfinite()).flatten(1).any(1).long().argmax())
            context = self.context(index + (scenarios.start or 0))
            check_finite(features[index], points, self.space.factors, context)
        return features

    def _whiten(self, scenarios: slice) -> tuple[Tensor, ...]:
        """Return the whitener, scales, null space, spectrum and leverages of some scenarios."""
        rows = max(1, CHUNK // (self.responses * self.size))
        is_long = self.space.size is not None and len(self.anchors) > _LONG_LIST
        rows = max(rows // 16, self.size) if is_long else rows
        blocks = self.anchors.split(rows) if len(self.anchors) > rows else (self.anchors,)
        share, last = (
            self.anchors.new_full((1,), 1 / len(self.anchors)),
            self._raw(blocks[-1], scenarios),
        )

        def raws() -> Iterator[Tensor]:
            return itertools.chain((self._raw(block, scenarios) for block in blocks[:-1]), [last])

        parts = None
        if is_long or (len(last) > 1 and len(blocks) == 1 and len(self.prior) == 0):
            known = self._coded_prior.T @ self._coded_prior
            parts = _by_cholesky(sum((moments(raw, share) for raw in raws()), known))
        if parts is None:
            roots = [moment_root(raw, share) for raw in raws()]
            roots += [self._coded_prior.expand(len(last), -1, -1)] * bool(len(self.prior))
            root = torch.linalg.qr(torch.cat(roots, 1), mode="r").R if roots[1:] else roots[0]
            parts = _by_svd(root, max(_RANK_TOLERANCE, self._model.rounding_error))
        if self.space.size is not None:
            # Leverage shows where to look between the anchors, and here there is no such place.
            return *parts, share.new_zeros(1, len(self.anchors))
        sizes = [
            row_sums((raw.flatten(1, 2) @ parts[0]).square()).view(raw.shape[:3]) for raw in raws()
        ]
        return *parts, (torch.cat(sizes, 1).amax((0, 2)) * share)[None]

    def features(self, points: Tensor, mean: bool = False) -> Tensor:
        """Return the whitened (k, n, r, m) vectors; with `mean`, those of the mean response."""

        def block(rows: Tensor) -> Tensor:
            raw = self._raw(rows, slice(None), mean)
            whitened = (raw.flatten(1, 2) @ self._whitener).view(raw.shape)
            if self.count > 1:
                torch.hardshrink(whitened.detach(), _NEGLIGIBLE, out=whitened.detach())
            return whitened

        return in_chunks(
            block, points, (16 if self.count == self.model.relative_cost else 4) * self.width, dim=1
        )

    def factored(self) -> Factored | None:
        """Return the whitened vectors as products of simple parts, if they are such."""
        if is_overridden(type(self._model), "vectors_at"):
            return None
        found = self._model.factored(self.values)
        return found and found._replace(mixing=found.mixing @ self._whitener)

    def noise_scales(self, points: Tensor) -> Tensor | None:
        """Return the (k, n, r) root of each observation's weight; nothing if that is constant."""
        if not self.model.has_varying_noise():
            return None
        return self.model.predictor(points, self.values)[1]

    def prior_rows(self) -> Tensor:
        """Return the prior precision as (k, j, 1, m) whitened vectors, each of weight 1."""
        return (self._coded_prior @ self._whitener)[:, :, None]

    def coordinates(self) -> Coordinates:
        """Return the steps from the user's model to the whitened one."""
        scales = self._scales[..., None]
        inverse = torch.linalg.pinv(self._whitener * scales, rtol=EPSILON) * scales.mT
        return Coordinates(self._model, self._coding, self._whitener, inverse, self.null / scales)

    def positions(self, labels: Iterable[Any]) -> list[int]:
        """Return the position, among `all_names`, of the parameter that each label names."""
        return positions_of(labels, self.all_names, "parameter", self.model.parameter_aliases())

    def context(self, scenario: int) -> str:
        """Return " when a = 1" for a scenario whose parameters are not the nominal ones."""
        nominal = self.model.nominal
        if self.values is None or nominal is None:
            return ""
        return describe_parameters(self.all_names, self.values[scenario], nominal)

    def targets(self, columns: Tensor, what: str) -> Tensor:
        """Carry (k, m, c) linear functions of the parameters into this basis, if estimable."""
        if columns.shape[-2] != self.size:
            raise InputError(
                f"{what} is for {columns.shape[-2]} parameters, but the model has {self.size}"
            )
        coded = self._code(columns.to(self.anchors))
        if self.null.any() and (missed := self._missed(coded)).any():
            reason = self._confounding(int(missed.any(1).long().argmax()))
            raise NotEstimableError(f"{what} cannot be estimated, because {reason}")
        return self._whitener.mT @ coded

    def _code(self, columns: Tensor) -> Tensor:
        return columns if self._coding is None else self._coding.T @ columns

    def _missed(self, coded: Tensor) -> Tensor:
        return misses(self.null, coded / self._scales[..., None])

    def hidden(self) -> Tensor:
        """Say which parameters, (k, m), no design on the anchors can estimate."""
        return self._missed(self._code(identity(self.size, self.anchors)))

    def require_all(self) -> None:
        """Refuse a model that has a parameter which no design on the space can estimate."""
        if self.null.any():
            raise NotEstimableError(
                self._confounding(int(self.null.flatten(1).any(1).long().argmax()))
            )

    def _confounding(self, scenario: int) -> str:
        null = self.null[scenario]
        involved = (null.square().sum(1) > 1e-10).nonzero()[:, 0].tolist()
        if self._coding is not None:
            # Centring mixes lower terms into a product, which the user's own parameters do not.
            involved = self.hidden()[scenario].nonzero()[:, 0].tolist() or involved
        names = listing(self.names[i] for i in involved)
        # A sample of points settles this for a polynomial, but can miss a narrow feature.
        is_sure = (
            self.space.listed_points() is not None or self.model.polynomial_degree() is not None
        )
        tried = "on" if is_sure else f"from the {len(self.anchors):,} points tried on"
        where, there = f"{tried} this space{self.context(scenario)}", "" if is_sure else " there"
        if len(involved) == int(null.any(0).sum()):
            them = "it" if len(involved) == 1 else "them"
            cure = "" if is_sure else ". If it does in a narrow range, narrow the space to that"
            return (
                f"{names} cannot be estimated {where}: the response does not depend on {them}"
                f"{there}{cure}"
            )
        relation = "both" if len(involved) == 2 else "all"
        cause = "proportional" if len(involved) == 2 else "linearly dependent"
        return (
            f"the parameters {names} cannot {relation} be estimated {where}: their sensitivities "
            f"are {cause}{there}, to rounding. Remove one, widen the space, or centre a factor "
            "that is far from 0"
        )

    def is_outgrown_at(self, points: Tensor, factor: float = 2**0.5) -> bool:
        """Say whether an entry of the vector is `factor` times larger there than at any anchor."""

        def largest(where: Tensor) -> Tensor:
            blocks = where.split(max(1, CHUNK // self.width))
            sizes = [self._raw(block, slice(None)).abs().amax((1, 2)) for block in blocks]
            return torch.stack(sizes).amax(0)

        return bool((largest(points) > factor * largest(self.anchors)).any())

    def unbounded(self, point: Tensor) -> ModelError:
        """Return the error for a model that has a pole at `point`."""
        scenario = int(self.features(point[None]).square().sum((1, 2, 3)).argmax())
        return ModelError(
            f"the model is infinite at or beside {self.space.factors.describe(point.tolist())}"
            f"{self.context(scenario)}, so no design is optimal. Keep the space away from there"
        )

    def refuse_pole(self, point: Tensor) -> None:
        """Refuse a model whose size at `point` falls steeply or steadily within a hair of it.

        It must fall at several distances, or the point only lies on a jump.
        """
        reach = 1e-9 * self.space.scale.to(point)
        steps = 1e-12 * point.abs().diag()
        steps = torch.cat([steps, -steps]).clamp(-reach, reach)
        steps = torch.cat([1e-3 * steps, steps, 1e2 * steps, 1e4 * steps])
        beside = self.space.slide_within(point.expand(len(steps), -1), steps)
        features = self.features(torch.cat([point[None], beside])).flatten(2)
        sizes = features.square().sum(2)
        own, (nearest, near, further, far) = sizes[:, :1], sizes[:, 1:].chunk(4, 1)
        collapses = own > 100 * near.minimum(further).clamp_min(1)
        falls = (further > 2 * far) | (own > 2 * nearest) & (nearest > 2 * near)
        # A logarithm's pole adds as much with each decade nearer, where a cusp adds ever less.
        inner, outer = (
            features[:, 1:].unflatten(1, (4, -1))[:, 1:].diff(dim=1).norm(dim=3).unbind(1)
        )
        creeps = (inner > 0.9 * outer) & (outer > 0.01 * own.sqrt()) & (near > further)
        if (collapses.any(1) & falls.any(1) | creeps.any(1)).any():
            raise self.unbounded(point)


def _by_svd(root: Tensor, tolerance: float) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    scales = root.abs().amax(1)
    scales = torch.where(scales > 1e-300, scales, 1.0)
    _, spectrum, vectors = torch.linalg.svd(root / scales[:, None])
    kept = spectrum > (tolerance * spectrum[:, :1]).clamp_min(TINY)
    whitener = vectors.mT * torch.where(kept, 1 / spectrum, 0.0)[:, None] / scales[..., None]
    return whitener, scales, vectors.mT * ~kept[:, None], spectrum * kept


def _by_cholesky(matrix: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor] | None:
    scales = matrix.diagonal(dim1=1, dim2=2).sqrt()
    root, failed = torch.linalg.cholesky_ex(
        matrix / scales[:, None] / scales[..., None], upper=True
    )
    pivots = root.diagonal(dim1=1, dim2=2)
    if failed.any() or not ((pivots > _SAFE_PIVOT) & (scales > TINY)).all():
        return None
    inverse = torch.linalg.solve_triangular(root, identity(root.shape[-1], root), upper=True)
    return inverse / scales[..., None], scales, torch.zeros_like(root), pivots
