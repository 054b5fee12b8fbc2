"""The observed responses of a differential equation, read off its trajectories."""

import copy
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..errors import ModelError
from ..expressions.derivatives import derivative
from ..expressions.factors import Factors
from ..expressions.operations import Node
from ..expressions.program import Program
from ..runtime.tensors import distinct
from ..spaces.base import Space
from .base import describe_parameters
from .dynamics.equations import Equations, IntegrationError
from .dynamics.solver import Solver

# A time beyond the space gets a horizon of its own, in so many steps to each doubling.
_STEPS_BEYOND = 8
# Samples beside an event, in shares of the horizon: just before it, at it, and in its transient.
_BEFORE = 1e-10
_BESIDE = np.array([-_BEFORE, 0, 1e-5, 1e-4, 1e-3, 3e-3])


class Cases:
    """From points and parameters to the cases of a solver: its `inputs`, and a horizon."""

    def __init__(
        self, space: Space, names: tuple[str, ...], inputs: Sequence[str], time: str
    ) -> None:
        factors, self.time = space.factors, space.factors.index(time)
        self.window = float(space.low[self.time]), float(space.high[self.time])
        self.horizon = self.window[1] or 1.0
        self.parameters = [names.index(name) for name in inputs if name in names]
        self.factors = [factors.index(name) for name in inputs if name not in names]

    def __call__(
        self, points: Tensor, values: Tensor, paired: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return cases, and the case of each point: in each scenario, or in its own if `paired`."""
        where, theta = (t.detach().cpu().double().numpy() for t in (points, values))
        if not (where[:, self.time] >= 0).all() or not np.isfinite(where).all():
            raise ModelError("the states start at time 0, so times must be finite and not negative")
        beyond = np.maximum(where[:, self.time] / self.horizon, 1)
        horizons = self.horizon * 2 ** (np.ceil(_STEPS_BEYOND * np.log2(beyond)) / _STEPS_BEYOND)
        rows, theta = np.column_stack([where[:, self.factors], horizons]), theta[:, self.parameters]
        rows = np.column_stack([theta, rows]) if paired else rows
        settings, which = (part.numpy() for part in distinct(torch.from_numpy(rows)))
        if paired:
            return settings, which
        cases = np.column_stack(
            [theta.repeat(len(settings), 0), np.tile(settings, (len(theta), 1))]
        )
        return cases, (len(settings) * np.arange(len(theta))[:, None] + which).ravel()


class OdeMean:
    """The `responses` are trees in the factors, the parameters and the `observed` states."""

    #: Whether the solver's second opinion is read, and whether gradients follow the breaks.
    is_check = follows_breaks = False

    def __init__(
        self,
        solver: Solver,
        cases: Cases,
        responses: list[Node],
        observed: list[str],
        factors: Factors,
        nominal: dict[str, float],
    ) -> None:
        self.solver, self._cases, self._observed = solver, cases, observed
        self._factors, self._nominal, self._count = factors, nominal, len(responses)
        slopes = [derivative(tree, name) for name in [*nominal, *observed] for tree in responses]
        self._program = Program([*responses, *slopes])
        self._moving = [factors.index(name) for name in solver.equations.factors]
        self._varied = [list(nominal).index(name) for name in solver.equations.parameters]

    def changed(self, **attributes: Any) -> "OdeMean":
        """Return a copy with other attributes, which shares the trajectories."""
        twin = copy.copy(self)
        vars(twin).update(attributes)
        return twin

    def __call__(self, points: Tensor, theta: Sequence[Tensor]) -> Tensor:
        values = torch.stack(list(theta), 1)
        means, jacobian = self._evaluate(
            points, values.detach(), *self._cases(points, values, True)
        )
        change = jacobian.detach().nan_to_num(0.0, 0.0, 0.0) @ (values - values.detach())[..., None]
        return means + change[..., 0]

    def with_jacobian(self, points: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
        """Return the (k, n, r) means and their (k, n, r, m) derivatives, at (k, m) parameters."""
        where = points.double()
        if points.dtype == torch.float32 and self.solver.has_events:
            # 0.7 in float32 lies just before a dose at 0.7, and is not meant to.
            typed = points.detach().cpu().numpy().astype(str).astype(float)
            where = where - where.detach() + torch.from_numpy(typed).to(where)
        rows, theta = where.repeat(len(values), 1), values.repeat_interleave(len(points), 0)
        means, jacobian = self._evaluate(rows, theta, *self._cases(where, values))
        shape = (len(values), len(points))
        return means.unflatten(0, shape).to(points), jacobian.unflatten(0, shape).to(points)

    def _evaluate(
        self, points: Tensor, theta: Tensor, cases: np.ndarray, which: np.ndarray
    ) -> tuple[Tensor, Tensor]:
        points, theta = points.double(), theta.double()
        solution = self._solution(points, cases, which)
        named = self._factors.columns(points) | dict(zip(self._nominal, theta.T, strict=True))
        named |= dict(zip(self._observed, solution[:, 0].T, strict=True))
        columns = [
            c if isinstance(c, Tensor) else points.new_full((len(points),), c)
            for c in self._program(named)
        ]
        table = (
            torch.stack(columns, 1).view(len(points), len(columns) // self._count, self._count).mT
        )
        means, direct, through = table.split([1, theta.shape[1], len(self._observed)], 2)
        chained = (through[:, :, None] * solution[:, None, 1:]).sum(3)
        return means[..., 0], direct.index_add(2, theta.new_tensor(self._varied).long(), chained)

    def _solution(self, points: Tensor, cases: np.ndarray, which: np.ndarray) -> Tensor:
        """Return the states and then their sensitivities, with first derivatives for autograd."""
        moves, column = points.requires_grad and torch.is_grad_enabled(), self._cases.time
        times = points[:, column].detach().cpu().numpy()
        found = self._explained(lambda: self.solver.read(cases, which, times, moves, self.is_check))
        solution = torch.from_numpy(found[:, 0, 0]).to(points)
        if not moves:
            return solution
        slopes = np.concatenate([found[:, 1, :1], found[:, 0, 1:]], 1)
        if self.follows_breaks and len(cases):
            self._along_breaks(slopes, cases, times)
        steps = (points - points.detach())[:, [column, *self._moving], None, None]
        return solution + (torch.from_numpy(slopes).to(points) * steps).sum(1)

    def _along_breaks(self, slopes: np.ndarray, cases: np.ndarray, times: np.ndarray) -> None:
        """Give the samples at a break the slopes that they have if they stay on it.

        A jump has no slope in time, and that of one side would stall a joint step of many points.
        """
        paths = [self.solver.trajectory(case) for case in cases]
        edges, first = np.unique(np.concatenate([p.breaks for p in paths]), return_index=True)
        drifts, reach = (
            np.concatenate([p.drifts for p in paths])[first],
            _BEFORE * self._cases.horizon,
        )
        nearest = edges.searchsorted(times - reach / 100)
        rows = np.flatnonzero((nearest < edges.searchsorted(times + 1.5 * reach)) & (times > 0))
        slopes[rows, 1:] += slopes[rows, :1] * drifts[nearest[rows], :, None, None]
        slopes[rows, 0] = 0

    def beside_events(self, points: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
        """Return points that differ from these in their time alone, and the row of each."""
        cases, which = self._cases(points, values)
        paths = self._explained(lambda: [self.solver.trajectory(case) for case in cases])
        events = [np.r_[path.breaks, path.marks] for path in paths]
        times = np.concatenate([np.zeros(0), *(events[case] for case in which)])
        owner = np.tile(np.arange(len(points)), len(values)).repeat([len(events[c]) for c in which])
        rows = torch.from_numpy(owner.repeat(len(_BESIDE))).to(points.device)
        beside = points[rows]
        shifted = (times[:, None] + self._cases.horizon * _BESIDE).ravel().clip(*self._cases.window)
        beside[:, self._cases.time] = torch.from_numpy(shifted).to(points)
        return beside, rows

    def sides(self, points: Tensor, values: Tensor) -> list[tuple[float, bool]]:
        """Return the breaks at which the responses of `points` jump, and if they lie before."""
        times, reach = points[:, self._cases.time], 1e-6 * self._cases.horizon
        beside, owner = self.beside_events(points, values)
        before, after, owner = (
            beside[:: len(_BESIDE)],
            beside[1 :: len(_BESIDE)],
            owner[:: len(_BESIDE)],
        )
        edges = after[:, self._cases.time]
        near = ((edges - times[owner]).abs() < reach) & (edges > reach)
        if not near.any():
            return []
        first, second = (self.with_jacobian(side[near], values)[1][0] for side in (before, after))
        jumps = ((first - second).abs() > 1e-4 * (first.abs() + second.abs())).flatten(1).any(1)
        is_before = times[owner] * (1 + 1e-13) < edges
        return sorted(
            set(zip(edges[near][jumps].tolist(), is_before[near][jumps].tolist(), strict=True))
        )

    def _explained(self, work: Callable[[], Any]) -> Any:
        try:
            return work()
        except IntegrationError as failure:
            raise explained(failure, self.solver.equations, self._factors, self._nominal) from None


def explained(
    failure: IntegrationError, equations: Equations, factors: Factors, nominal: dict[str, float]
) -> ModelError:
    """Return the error that names the time, the states and the setting of a failure."""
    values = dict(zip(equations.inputs, failure.setting.tolist(), strict=True))
    setting = ", ".join(
        f"{n} = {factors.show(n, v)}" for n, v in values.items() if n not in nominal
    )
    pair = [[values.get(name, guess) for name, guess in nominal.items()], list(nominal.values())]
    when = describe_parameters(tuple(nominal), *torch.from_numpy(np.array(pair)))
    place = ""
    if failure.states is not None:
        states = zip(equations.states[:12], failure.states, strict=False)
        place = f" beyond {equations.time} = {failure.time:.6g}, where "
        place += ", ".join(f"{name} = {value:.4g}" for name, value in states)
    return ModelError(
        f"the differential equation could not be solved{place}"
        f"{f', for {setting}' * bool(setting)}{when}: {failure}"
    )
