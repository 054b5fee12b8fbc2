"""A report on any design: its value, its efficiency, and what its estimates will be like."""

import html
import math
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from torch import Tensor

from .._tensors import as_count, as_number, as_tensor, own_grad_mode
from ..criteria.names import as_criterion
from ..design import Design, as_design
from ..errors import DesignWarning, InputError, listing, unknown_name
from ..spaces.base import Space, check_space
from .estimates import Estimates
from .front import check_integral
from .monitor import Monitor
from .optimum import Solution, pose, solve
from .problem import Particles
from .result import Result, efficiency_sentence

if TYPE_CHECKING:
    import pandas as pd

# The optimum that a design is compared with is found to this, so the bound is as tight.
_TOLERANCE = 2e-7


@dataclass(frozen=True)
class Evaluation:
    """A design's `value` and a tight lower bound on its efficiency; see `evaluate`."""

    design: Design
    value: float
    efficiency_bound: float
    #: What is wrong with the design, if anything.
    explanation: str
    #: The standard deviation of one run's noise.
    noise: float
    worst_parameters: list[dict[str, float]]
    _solution: Solution = field(repr=False, compare=False)

    def _estimates(self) -> Estimates:
        with own_grad_mode():
            return Estimates(self._solution, self.noise**2 / (self.design.runs or 1))

    @property
    def standard_errors(self) -> "pd.Series":
        """Each estimate's standard error, infinite if it is not estimable.

        For a design with weights and no number of runs, divide by the root of that number.
        """
        import pandas as pd

        estimates = self._estimates()
        return pd.Series(estimates.errors.cpu().numpy(), estimates.names, name="standard error")

    @property
    def correlations(self) -> "pd.DataFrame":
        """The correlations between the estimates."""
        import pandas as pd

        estimates = self._estimates()
        return pd.DataFrame(estimates.correlations.cpu().numpy(), estimates.names, estimates.names)

    def power(self, effects: Any, *, alpha: float = 0.05) -> "pd.Series":
        """Return the chance that a two-sided test at level `alpha` finds each of the `effects`.

        `effects` is one size for all parameters, a list, or a mapping by name. The test is
        Student's t if the noise must be estimated, and Wald's z for counts and proportions.
        """
        import pandas as pd
        from scipy import stats

        if self.design.runs is None:
            raise InputError("power needs a number of runs: evaluate design.round(runs)")
        if not 0 < as_number(alpha, "alpha") < 1:
            raise InputError(f"alpha must lie between 0 and 1, not {alpha}")
        estimates = self._estimates()
        sizes = _read_effects(effects, estimates.names)
        errors = estimates.errors.cpu().numpy()[[estimates.names.index(name) for name in sizes]]
        shift = np.abs(list(sizes.values())) / errors
        if self._solution.problem.setting.model._has_known_noise():
            law, edge = stats.norm(shift), stats.norm.isf(alpha / 2)
            return pd.Series(law.sf(edge) + law.cdf(-edge), list(sizes), name="power")
        freedom = self.design.runs * estimates.basis.responses - estimates.rank
        if freedom < 1:
            raise InputError(
                "the design has no run to spare for estimating the noise, so no test is possible"
            )
        edge = stats.f.isf(alpha, 1, freedom)
        # scipy's noncentral law is undefined at a shift of exactly 0, and overflows far out.
        return pd.Series(
            stats.ncf.sf(edge, 1, freedom, np.clip(shift**2, 1e-12, 1e8)), list(sizes), name="power"
        )

    def prediction_variance(self, points: Any) -> Tensor:
        """Return the (n,) variance of the predicted mean at points or rows of a frame."""
        estimates = self._estimates()
        with own_grad_mode():
            return estimates.prediction_variance(as_design(points, estimates.basis.space).points)

    def __str__(self) -> str:
        criterion = self._solution.problem.criterion
        lines = [
            f"Value under the {criterion.name} criterion: {self.value:.7g} ({criterion.meaning})"
        ]
        lines += [
            efficiency_sentence(
                self.efficiency_bound, self.design.runs if self.efficiency_bound else None
            ),
            self.explanation,
        ]
        title = "Standard errors" + (
            ", times the root of the number of runs" if self.design.runs is None else ""
        )
        return "\n".join(
            [
                *filter(None, lines),
                f"{title}, for noise {self.noise:g}:",
                self.standard_errors.to_string(max_rows=30),
            ]
        )

    __repr__ = __str__

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(str(self))}</pre>"


def _read_effects(effects: Any, names: list[str]) -> dict[str, float]:
    if hasattr(effects, "items"):
        for name, _ in effects.items():
            if name not in names:
                raise InputError(unknown_name(name, names, "parameter"))
        return {name: as_number(size, f"the effect of {name}") for name, size in effects.items()}
    sizes = as_tensor(effects, "effects").flatten()
    if len(sizes) not in (1, len(names)):
        raise InputError(
            f"{len(sizes)} effects were given for the {len(names)} parameters {listing(names)}"
        )
    return dict(zip(names, sizes.expand(len(names)).tolist(), strict=True))


def read_design(design: Any, space: Space) -> Design:
    """Read a `Design`, `Result`, data frame or array of runs."""
    return as_design(design.combined if isinstance(design, Result) else design, check_space(space))


def optimum_for(
    model: Any, space: Space, criterion: Any, time_limit: float | None, seed: int
) -> Solution:
    """Return the optimum to compare designs with; warn if it is not known closely."""
    monitor = Monitor(time_limit, None)
    optimum = solve(
        pose(model, space, criterion), _TOLERANCE, monitor, as_count(seed, "seed", 0), tidy=False
    )
    if optimum.efficiency_bound < 1 - 1e-4:
        warnings.warn(
            "the optimum was not pinned down, so the efficiency bound holds but may be too low by "
            f"a factor of {optimum.efficiency_bound:.4f}",
            DesignWarning,
            stacklevel=3,
        )
    return optimum


def report(design: Design, optimum: Solution, noise: float = 1.0) -> Evaluation:
    """Score `design` against a known bound on the optimum."""
    problem = optimum.problem
    used = design.weights > 0
    solution = optimum.of(
        Particles(problem.here(design.points[used]), problem.here(design.weights[used]))
    )
    notes = []
    if solution.level == -math.inf:
        estimates = Estimates(solution, 1.0)
        lost = [
            name
            for name, gone in zip(estimates.names, estimates.lost.tolist(), strict=True)
            if gone
        ]
        notes.append(
            f"The design is singular: its {len(design.merged().points)} distinct points cannot "
            f"estimate {listing(lost) or 'the model in every scenario'}."
        )
    outside = int((~problem.space.contains(solution.design.points)).sum())
    if outside:
        notes.append(
            f"{outside} of its points lie outside the space; the bound is against designs inside."
        )
    worst = solution.problem.objective.worst_parameters(solution.problem.root(solution.design))
    return Evaluation(
        design,
        solution.problem.value(solution.level),
        solution.efficiency_bound,
        " ".join(notes),
        noise,
        worst,
        solution,
    )


def evaluate(
    design: Any,
    model: Any,
    space: Space,
    criterion: Any = "D",
    *,
    noise: float = 1.0,
    time_limit: float | None = None,
    seed: int = 0,
) -> Evaluation:
    """Score a `Design`, `Result`, data frame or array of runs, made here or elsewhere.

    The bound comes from solving for the optimum, so it is the true efficiency to about 1e-6.
    `noise` is the standard deviation of one run, for the standard errors and power.
    """
    if (noise := as_number(noise, "noise")) <= 0:
        raise InputError(f"noise is a standard deviation, and must be positive, not {noise}")
    with own_grad_mode():
        design = read_design(design, space)
        evaluation = report(design, optimum_for(model, space, criterion, time_limit, seed), noise)
        check_integral(evaluation._solution)
    return evaluation


def compare(
    designs: Any,
    model: Any,
    space: Space,
    criteria: Any = ("D", "A", "E", "I"),
    *,
    time_limit: float | None = None,
    seed: int = 0,
) -> "pd.DataFrame":
    """Return a table of efficiency bounds: a row for each design, a column for each criterion.

    Both are lists, or mappings from the labels to show. `time_limit` is for each criterion.
    """
    import pandas as pd

    if not isinstance(designs, Mapping):
        designs = {f"design {number}": design for number, design in enumerate(designs, 1)}
    if not isinstance(criteria, Mapping):
        listed = [
            as_criterion(c)
            for c in (criteria if isinstance(criteria, list | tuple) else [criteria])
        ]
        names = [criterion.name for criterion in listed]
        criteria = {
            name if names.count(name) == 1 else f"{name} ({i + 1})": listed[i]
            for i, name in enumerate(names)
        }
    table = {}
    with own_grad_mode():
        read = [read_design(design, space) for design in designs.values()]
        for label, criterion in criteria.items():
            optimum = optimum_for(model, space, criterion, time_limit, seed)
            table[label] = [report(design, optimum).efficiency_bound for design in read]
    return pd.DataFrame(table, index=list(designs))
