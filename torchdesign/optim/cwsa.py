"""Constrained Wasserstein steepest ascent: the paper's Algorithm 1."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

from ..errors import InputError
from ..runtime.tensors import as_number, own_grad_mode
from ..spaces.base import Space
from .ascent import Ascent
from .base import root_mean_square


class CWSA(Ascent):
    """Move equal-weight particles along the steepest feasible ascent of any criterion.

    It takes its own derivatives, so no backward pass is needed. By default the step is
    safeguarded: its size adapts, up to `lr`, it never lowers the criterion, and nearly equal
    eigenvalues need no tolerance. Giving `multiplicity_tolerance` selects the published form: a
    fixed step `lr`, with eigenvalues within that share of the smallest counted as equal.

    `solver` is "cvxpylayers" or the faster "torch"; `solver_options` go to it. A `temperature`, in
    units of log information, adds noise before each step, which follows from `seed`.

    `params` holds (n, d) positions in a convex `space`; `model` and `criterion` are as for
    `optimal_design`.

    >>> model, space = td.ResponseSurface(2), td.Ball(2)
    >>> x = torch.nn.Parameter(space.sample(30))
    >>> optimizer = td.optim.CWSA([x], space, model, "E", solver="torch")
    >>> for _ in range(40):
    ...     _ = optimizer.step()
    >>> round(optimizer.value, 2)
    0.1
    """

    def __init__(
        self,
        params: Iterable[Any],
        space: Space,
        model: Any,
        criterion: Any = "E",
        lr: float = 1.0,
        *,
        multiplicity_tolerance: float | None = None,
        solver: str = "cvxpylayers",
        solver_options: Mapping[str, Any] | None = None,
        temperature: float = 0,
        seed: int = 0,
    ) -> None:
        if (
            multiplicity_tolerance is not None
            and as_number(multiplicity_tolerance, "multiplicity_tolerance") < 0
        ):
            raise InputError("multiplicity_tolerance must not be negative")
        settings = {"lr": lr, "multiplicity_tolerance": multiplicity_tolerance}
        super().__init__(
            params,
            space,
            model,
            criterion,
            settings | {"temperature": temperature, "seed": seed},
            solver,
            solver_options,
        )

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Take one step. Returns the closure's loss, which the step itself does not use."""
        loss = self._run(closure)
        with own_grad_mode():
            # Add any noise. Form M, and a basis V of the eigenspace of its smallest eigenvalue.
            here = self._standing()
            rule = self._step_rule(here)
            field = self._lowest_field(here, rule)
            support = self._last_support()
            while rule.is_searching:
                # Solve the subproblem for S.
                problem = self._subproblem(here, field, rule)
                dual = self._solve(problem, support)
                # Compute the velocities, and the measure of stationarity.
                velocity, support = problem.velocity(dual), field.support(dual)
                speed = root_mean_square(velocity)
                # Step, and project onto the space.
                there = self._moved(here, rule.multiple * velocity * problem.reach)
                # The published rule keeps this step. The safeguard may try a shorter one.
                rule.judge(there.level - here.level, speed)
                if not rule.is_kept and there.objective is not here.objective:
                    here = here._replace(objective=there.objective)
                    field = self._lowest_field(here, rule)
            self._finish(here, there if rule.is_kept else here, rule, field, dual, speed)
        return loss
