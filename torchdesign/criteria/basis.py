"""A model in coordinates where its information matrices are well conditioned."""

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from .._tensors import CHUNK, TINY, identity, in_chunks
from ..errors import InputError, ModelError, NotEstimableError, listing
from ..factors import default_names
from ..information import check_finite, moment_root
from ..models.base import describe_parameters

if TYPE_CHECKING:
    from .setting import Setting

# A Newton step on m(m + 1)/2 support points outgrows 4 GB soon after this many parameters.
MAX_PARAMETERS = 200
# A direction this much weaker than the strongest, after scaling each parameter, is rounding.
_RANK_TOLERANCE = 1e-13
# A target may miss the estimable directions by this share of its length.
_ESTIMABLE = 1e-7


def misses(null: Tensor, targets: Tensor) -> Tensor:
    """Say which columns of (k, m, c) `targets` reach into the `null` space."""
    return (null.mT @ targets).abs().amax(-2) > _ESTIMABLE * targets.abs().amax(-2)


class Basis:
    """For each of k scenarios, the `transform` T under which the anchors have M = I.

    The whitened vector is f @ T. Directions that the anchors cannot estimate get zero columns.
    """

    def __init__(self, setting: "Setting", values: Tensor | None, anchors: Tensor) -> None:
        self.setting, self.space, self.anchors = setting, setting.space, anchors
        self._model = setting.coding.model
        self.values = None if values is None else values.to(anchors)
        self.count = 1 if values is None else len(values)
        self.names = setting.model.parameter_names
        self.responses, self.size = self._raw(anchors[:1], slice(1)).shape[2:]
        if self.size > MAX_PARAMETERS:
            raise InputError(f"the model has {self.size} parameters; the limit is {MAX_PARAMETERS}")
        self.names = self.names or default_names(self.size, "theta")
        self.width = self.count * self.responses * self.size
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
        #: The relative error of a whitened vector.
        self.noise = self._model._precision * float(
            (spectrum[:, :1] / spectrum)[kept].max() if kept.any() else 1
        )
        coding = setting.coding
        self._coding = None if coding.matrix is None else coding.matrix.to(anchors)
        self.transform = self._whitener if self._coding is None else self._coding @ self._whitener
        self.log_determinant = coding.log_determinant - (self._scales * spectrum).log().sum(-1)

    def _raw(self, points: Tensor, scenarios: slice, mean: bool = False) -> Tensor:
        values = None if self.values is None else self.values[scenarios]
        features = self._model._at(points, values, mean)
        if not torch.isfinite(features.detach().sum()):
            index = int((~features.isfinite()).flatten(1).any(1).long().argmax())
            context = self.context(index + (scenarios.start or 0))
            check_finite(features[index], points, self.space.factors, context)
        return features

    def _whiten(self, scenarios: slice) -> tuple[Tensor, ...]:
        roots, share = [], self.anchors.new_full((1,), 1 / len(self.anchors))
        for block in self.anchors.split(max(1, CHUNK // (self.responses * self.size))):
            raw = self._raw(block, scenarios)
            roots.append(moment_root(raw, share))
        root = roots[0] if len(roots) == 1 else torch.linalg.qr(torch.cat(roots, 1), mode="r").R
        scales = root.abs().amax(1)
        scales = torch.where(scales > 1e-300, scales, 1.0)
        _, spectrum, vectors = torch.linalg.svd(root / scales[:, None])
        floor = max(_RANK_TOLERANCE, self._model._precision) * spectrum[:, :1]
        kept = spectrum > floor.clamp_min(TINY)
        whitener = vectors.mT * torch.where(kept, 1 / spectrum, 0.0)[:, None] / scales[..., None]
        leverage = (raw.flatten(1, 2) @ whitener).square().sum(-1).view(raw.shape[:3]).amax(
            -1
        ) * share
        return (
            whitener,
            scales,
            vectors.mT * ~kept[:, None],
            spectrum * kept,
            leverage.amax(0, True),
        )

    def features(self, points: Tensor, mean: bool = False) -> Tensor:
        """Return the whitened (k, n, r, m) vectors; with `mean`, those of the mean response."""

        def block(rows: Tensor) -> Tensor:
            raw = self._raw(rows, slice(None), mean)
            return (raw.flatten(1, 2) @ self._whitener).view(raw.shape)

        return in_chunks(block, points, 4 * self.width, dim=1)

    def context(self, scenario: int) -> str:
        """Return " when a = 1" for a scenario whose parameters are not the nominal ones."""
        nominal = self.setting.model.nominal
        if self.values is None or nominal is None:
            return ""
        return describe_parameters(self.names, self.values[scenario], nominal)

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
        names, where = (
            listing(self.names[i] for i in involved),
            f"on this space{self.context(scenario)}",
        )
        if len(involved) == int(null.any(0).sum()):
            them = "it" if len(involved) == 1 else "them"
            return f"{names} cannot be estimated {where}: the response does not depend on {them}"
        relation = "both" if len(involved) == 2 else "all"
        cause = "proportional" if len(involved) == 2 else "linearly dependent"
        return (
            f"the parameters {names} cannot {relation} be estimated {where}: their sensitivities "
            f"are {cause}, to rounding. Remove one, widen the space, or centre a factor that is "
            "far from 0"
        )

    def unbounded(self, point: Tensor) -> ModelError:
        """Return the error for a model that has a pole at `point`."""
        scenario = int(self.features(point[None]).square().sum((1, 2, 3)).argmax())
        return ModelError(
            f"the model is infinite at or beside {self.space.factors.describe(point.tolist())}"
            f"{self.context(scenario)}, so no design is optimal. Keep the space away from there"
        )

    def refuse_pole(self, point: Tensor) -> None:
        """Refuse a model whose size at `point` collapses within a few thousand roundings of it."""
        steps = 1e-12 * point.abs().diag()
        steps = torch.cat([steps, -steps]).clamp(
            -1e-9 * self.space.scale.to(point), 1e-9 * self.space.scale.to(point)
        )
        beside = self.space._slide(point.expand(len(steps), -1), steps)
        sizes = self.features(torch.cat([point[None], beside])).square().sum((2, 3))
        if (sizes[:, 0] > 100 * sizes.amin(1).clamp_min(1)).any():
            raise self.unbounded(point)
