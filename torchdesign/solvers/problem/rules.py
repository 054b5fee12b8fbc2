"""What a run sheet may not do: repeat a run, crowd two runs, or ask for an unreachable setting."""

import copy
import math
import warnings
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ...errors import DesignWarning, InputError
from ...runtime.tensors import TINY, as_count, as_flag, as_number, distinct
from ...spaces.base import Space
from ...spaces.polyhedron import section_step
from ...tables.labelled import as_labelled

# Two runs this share closer than the minimum distance are rounding apart from it.
_SLACK = 1e-11
# Ways of rounding each point that snapping tries; a mixture needs several to keep its total.
_ROUNDINGS = 48


class Rules:
    """The options `replicates`, `min_distance`, `snap` and `max_points`, checked.

    They apply to the settings that are chosen, and not to the factors that are `given`.
    """

    def __init__(
        self,
        space: Space,
        replicates: bool = True,
        min_distance: Any = None,
        snap: Any = None,
        max_points: Any = None,
        given: Collection[str] = (),
    ) -> None:
        self.max_points = None if max_points is None else as_count(max_points, "max_points")
        self._given = set(given)
        self._space, self.replicates = space, as_flag(replicates, "replicates")
        min_distance, snap = (as_labelled(given) or given for given in (min_distance, snap))
        #: Multiplying by this puts the minimum distance at 1; zero for factors that do not count.
        self.metric: Tensor | None = None
        #: Each factor's step; zero for factors that have none.
        self.steps: Tensor | None = None
        if min_distance is not None:
            lengths = self._per_factor(min_distance, "min_distance")
            self.metric = torch.where(lengths > 0, 1 / lengths, 0.0)
        if snap is not None:
            self.steps = self._per_factor(snap, "snap") * ~space.discrete
            if isinstance(snap, Mapping) and any(
                space.discrete[space.factors.index(n)] for _, n in space.factors.expanded(snap)
            ):
                raise InputError("snap is for factors with a range, not for those with levels")
            if not self.steps.any():
                message = "snap is ignored: it is for factors with a range, and all have levels"
                warnings.warn(message, DesignWarning, stacklevel=2)
        movable = ~space.discrete if self.steps is None else ~space.discrete & (self.steps == 0)
        movable &= space.low.new_tensor([name not in given for name in space.names]).bool()
        if not replicates and self.metric is None and movable.any():
            raise InputError(
                "replicates=False needs a finite space: in a continuous one, runs could be "
                "arbitrarily close. Give min_distance, or snap every factor"
            )

    def on(self, space: Space) -> "Rules":
        """Return these rules for a space that has other factors too, or only some of these."""
        twin, names = copy.copy(self), self._space.names
        # A factor that the rules do not know takes the zero at the end.
        places = [names.index(name) if name in names else -1 for name in space.names]
        twin._space = space
        twin.metric, twin.steps = (
            own if own is None else pad(own, (0, 1))[places] for own in (self.metric, self.steps)
        )
        if twin.steps is not None and not twin.steps.any():
            twin.steps = None
        return twin

    def _per_factor(self, given: Any, what: str) -> Tensor:
        factors = self._space.factors
        if not isinstance(given, Mapping):
            left_out = {*factors.labels, *self._given}
            given = {name: given for name in factors.names if name not in left_out}
        sizes = torch.zeros_like(self._space.low)
        for key, name in factors.expanded(given):
            value = given[key]
            sizes[factors.index(name)] = as_number(value, what)
            if sizes[factors.index(name)] <= 0:
                raise InputError(f"{what} must be positive, but is {value} for {name}")
        if not sizes.any():
            raise InputError(f"{what} applies to no factor")
        return sizes

    @property
    def allow_repeats(self) -> bool:
        """Whether a run may be made twice."""
        return self.replicates and self.metric is None

    def distances(self, first: Tensor, second: Tensor, is_exact: bool = True) -> Tensor:
        """Return the (..., n1, n2) distances between points, in units of the minimum distance."""
        assert self.metric is not None
        middle, metric = ((self._space.low + self._space.high) / 2).to(first), self.metric.to(first)
        mode = "donot_use_mm_for_euclid_dist" if is_exact else "use_mm_for_euclid_dist"
        return torch.cdist((first - middle) * metric, (second - middle) * metric, compute_mode=mode)

    def clashes(self, first: Tensor, second: Tensor, is_exact: bool = True) -> Tensor:
        """Say which pairs of points, (..., n1, n2), are closer than the minimum distance."""
        return self.distances(first, second, is_exact) < 1 - _SLACK

    def neighbours(self, points: Tensor, reach: int) -> Tensor:
        """Return feasible points up to `reach` steps, or minimum distances, along each factor."""
        strides = [self.steps] if self.steps is not None else []
        if self.metric is not None:
            strides.append(torch.where(self.metric > 0, 1 / self.metric, 0.0))
        shifts = [points.new_zeros(1, points.shape[1])]
        for stride in strides:
            axes = stride.to(points).diag()[stride > 0]
            shifts += [axes * count for count in range(-reach, reach + 1) if count]
        moved = (points[:, None] + torch.cat(shifts)).flatten(0, 1)
        return distinct(self._space.project(moved))[0]

    def snap(self, points: Tensor, generator: np.random.Generator) -> tuple[Tensor, Tensor]:
        """Return (n, j, d) roundings of each point, nearest first, and which are feasible."""
        assert self.steps is not None
        shape = (len(points), _ROUNDINGS, points.shape[1])
        offsets = torch.from_numpy(generator.uniform(-1e-6, 1 + 1e-6, shape)).to(points)
        offsets[:, 0] = 0.5
        offsets[:, -_ROUNDINGS // 4 :] = 3 * offsets[:, -_ROUNDINGS // 4 :] - 1
        snapped = self._refit(self.on_steps(points[:, None], offsets).flatten(0, 1)).view(shape)
        feasible = self._space.contains(snapped.flatten(0, 1)).view(shape[:2])
        distance = ((snapped - points[:, None]) / self._space.scale.to(points)).norm(dim=-1)
        order = distance.masked_fill(~feasible, torch.inf).argsort(dim=1, stable=True)
        return snapped.take_along_dim(order[..., None], 1), feasible.gather(1, order)

    def snapped(self, points: Tensor, spare: Tensor, generator: np.random.Generator) -> Tensor:
        """Return each point on the steps or, failing that, the nearest `spare` that can be."""
        found, feasible = self.snap(points, generator)
        if feasible[:, 0].all():
            return found[:, 0]
        spare, is_usable = self.snap(spare, generator)
        if len(spare := spare[is_usable[:, 0], 0]) == 0:
            raise InputError("no point of the space was found on the steps given by snap")
        scale = self._space.scale.to(points)
        nearest = spare[torch.cdist(points / scale, spare / scale).argmin(1)]
        return found[:, 0].where(feasible[:, :1], nearest)

    def on_steps(self, points: Tensor, offsets: Tensor | float) -> Tensor:
        """Round points down to the steps, after adding `offsets` times a step."""
        assert self.steps is not None
        steps = self.steps.to(points)
        multiples = (points / steps.clamp_min(TINY) + offsets).floor()
        return torch.where(steps > 0, _as_typed(multiples, self.steps), points)

    def _refit(self, points: Tensor) -> Tensor:
        """Let the factors without steps restore the constraints that snapping broke."""
        assert self.steps is not None
        free = ((self.steps == 0) & ~self._space.discrete).to(points)
        for _ in range(4 * bool(free.any())):
            step = section_step(torch.zeros_like(points), *self._space.faces(points), free)
            points = (
                points + step.nan_to_num(0.0).clamp(-2, 2) * self._space.scale.to(points) * free
            )
        return points


def _as_typed(multiples: Tensor, steps: Tensor) -> Tensor:
    """Return multiples times steps as a person would type them: 0.3, not 0.30000000000000004."""
    columns = []
    for column, step in zip(multiples.unbind(-1), steps.tolist(), strict=True):
        power = 10.0 ** max(0, 5 - math.floor(math.log10(step))) if step else 1.0
        whole = round(step * power)
        decimal = power < 1e22 and math.isclose(whole, step * power, rel_tol=1e-12)
        columns.append(column * whole / power if decimal else column * step)
    return torch.stack(columns, -1) + 0.0
