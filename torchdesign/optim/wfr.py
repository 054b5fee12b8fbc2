"""The Wasserstein-Fisher-Rao flow, in which particles move and their weights grow or shrink."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..criteria.objectives.problem import Particles
from ..criteria.objectives.protocol import Face
from ..errors import InputError
from ..spaces.base import Space
from .ascent import Ascent, Standing
from .cwsa import CWSA
from .direction import Subproblem
from .fields import Field
from .step_rules import StepRule

# A log weight changes this many times as fast as a position in unit coordinates, under equal force:
# at least, and at most. A narrow peak slows the positions, and must not hold back the weights.
_GROWTH, _FASTEST = 8.0, 1e12
# No step is lengthened beyond this multiple of the force on the log weights.
_LONGEST = 8.0
# No log weight falls further below the highest, so that a particle which finds a peak can recover.
_DEEPEST = 16.0


class WFR(Ascent):
    """Move (n, d) positions, and change their weights softmax(logits), by steepest ascent.

    `params` is `[positions, logits]`, in one group or one each. A weight grows at a rate in
    proportion to its sensitivity less the mean, so mass passes between basins that no particle
    could cross. The step is CWSA's safeguarded one: it adapts up to `lr`, never lowers the
    criterion, and solves the same subproblem at a kink. `temperature` shakes the positions and
    evens out the weights.

    The logits are (n,). `space`, `model`, `criterion`, `solver`, `solver_options` and `seed` are as
    for `CWSA`.

    >>> model, space = td.ResponseSurface(2), td.Ball(2)
    >>> x = torch.nn.Parameter(space.sample(30))
    >>> logits = torch.nn.Parameter(torch.zeros(30, dtype=torch.float64))
    >>> optimizer = td.optim.WFR([x, logits], space, model, "D")
    >>> for _ in range(40):
    ...     _ = optimizer.step()
    >>> round(optimizer.value, 2)
    -8.25
    """

    step = CWSA.step

    def __init__(
        self,
        params: Iterable[Any],
        space: Space,
        model: Any,
        criterion: Any = "D",
        lr: float = 1.0,
        *,
        solver: str = "torch",
        solver_options: Mapping[str, Any] | None = None,
        temperature: float = 0,
        seed: int = 0,
    ) -> None:
        settings = {"lr": lr, "weighted": True, "temperature": temperature, "seed": seed}
        super().__init__(params, space, model, criterion, settings, solver, solver_options)
        self._logits()

    def _check(self, tensor: Tensor) -> None:
        if tensor.ndim != 1 or not tensor.is_floating_point():
            super()._check(tensor)

    def _particles(self) -> list[tuple[dict[str, Any], Tensor]]:
        if not (found := [pair for pair in super()._particles() if pair[1].ndim == 2]):
            raise InputError("WFR needs [positions, logits], of shapes (n, d) and (n,)")
        return found

    def _logits(self) -> tuple[dict[str, Any], Tensor]:
        found = [pair for pair in super()._particles() if pair[1].ndim == 1]
        count = sum(len(positions) for _, positions in self._particles())
        if len(found) != 1 or len(found[0][1]) != count:
            raise InputError(f"WFR needs [positions, logits], with one tensor of {count} logits")
        return found[0]

    def _weights(self, points: Tensor) -> Tensor:
        logits = self._logits()[1].detach().to(points)
        if not logits.max().isfinite() or logits.isnan().any():
            raise InputError("a logit is NaN or infinite, so no step was taken")
        # Entropy evens out the weights. Otherwise the noise would drive most of them to zero.
        group, length = self._logits()[0], self._state().get("length", 0.0)
        decay = math.exp(-length * self._growth() ** 2 * float(group["temperature"]))
        return (logits.clamp_min(-1e300) * decay).softmax(0)

    def _growth(self) -> float:
        """Return the gain of the log weights, as `_gains` does those of the positions."""
        pace = self._state().get("pace", _GROWTH)
        return max(pace * self._lr(*self._logits()) / (self._largest_lr() or 1), 1e-60) ** 0.5

    def _field(self, face: Face, features: Tensor, jacobian: Tensor, weights: Tensor) -> Field:
        # Scaling f by the root of its weight makes the log weight one more coordinate.
        jacobian = torch.cat([jacobian, self._growth() / 2 * features[..., None, :]], 3)
        masses = _masses(weights)
        return _Centred(Field.of(face, features, jacobian * masses[:, None, :, None]), masses[:, 0])

    def _subproblem(self, here: Standing, field: Field, rule: StepRule) -> Subproblem:
        masses = _masses(here.design.weights)
        problem = _WithWeights(
            field, self.space, here.design.points, rule.rate, self._gains() / masses
        )
        problem.reach = torch.cat([problem.reach, rule.rate * self._growth() / masses], 1)
        return problem

    def _moved(self, here: Standing, step: Tensor) -> Standing:
        points, weights = here.design
        if self._lr(*self._logits()) > 0:
            logits = weights.log() + step[:, -1]
            weights = logits.clamp_min(logits.max() - _DEEPEST).softmax(0)
        return Standing.of(here.objective, Particles(self._shifted(points, step[:, :-1]), weights))

    def _finish(
        self,
        start: Standing,
        end: Standing,
        rule: StepRule,
        field: Field,
        dual: Tensor,
        speed: float,
    ) -> None:
        """Also quicken the weights if twice their step would have kept most of the gain."""
        super()._finish(start, end, rule, field, dual, speed)
        (points, after), before = end.design, start.design.weights
        further = (2 * after.log() - before.log()).nan_to_num(-torch.inf).softmax(0)
        pace = self._state().get("pace", _GROWTH)
        level = float(end.objective.score(end.objective.root(points, further)))
        is_slow = level > (start.level + end.level) / 2 and not torch.equal(after, before)
        pace *= 1.5 if is_slow and pace * rule.length < _LONGEST else 1 / 1.5
        self._state()["pace"] = min(max(pace, _GROWTH), _FASTEST)

    def _write(self, design: Particles) -> None:
        super()._write(design)
        group, logits = self._logits()
        if self._lr(group, logits) > 0:
            logits.copy_((len(logits) * design.weights).log())


def _masses(weights: Tensor) -> Tensor:
    """Return the (n, 1) factors that turn a weighted mean of squares into a plain one."""
    return (len(weights) * weights[:, None]).clamp_min(1e-20).sqrt()


class _Centred(Field):
    """A field whose last column, the growth of the weights, keeps their sum."""

    def __init__(self, inner: Field, masses: Tensor) -> None:
        self._inner, self._unit, self.levels = inner, masses / masses.norm(), inner.levels

    def project(self, dual: Tensor) -> Tensor:
        return self._inner.project(dual)

    def least(self, cost: Tensor) -> Tensor:
        return self._inner.least(cost)

    def support(self, dual: Tensor) -> Tensor:
        return self._inner.support(dual)

    def recall(self, support: Tensor) -> Tensor:
        return self._inner.recall(support)

    def _centred(self, values: Tensor) -> Tensor:
        values = values.clone()
        growth = values[:, -1]
        growth -= self._unit.view(-1, *[1] * (growth.ndim - 1)) * (self._unit @ growth)
        return values

    def __call__(self, dual: Tensor) -> Tensor:
        return self._centred(self._inner(dual))

    def adjoint(self, velocity: Tensor) -> Tensor:
        return self._inner.adjoint(self._centred(velocity))

    def matrix(self) -> Tensor:
        return self._centred(self._inner.matrix())


class _WithWeights(Subproblem):
    """The subproblem with one more coordinate, which no face confines."""

    def velocity(self, dual: Tensor) -> Tensor:
        free, reach = self.field(dual), self.reach[:, :-1]
        free[:, :-1] = self.space.confine_step(self.points, free[:, :-1] * reach) / reach
        return free

    def faces(self) -> tuple[Tensor, Tensor]:
        normals, limits = super().faces()
        return pad(normals, (0, 1)), limits
