"""A report on any design: its value, its efficiency, and what its estimates will be like."""

import html
import math
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from ..certify.solution import Solution
from ..criteria.base import Criterion
from ..design import Design, as_design
from ..errors import InputError, listing
from ..factors import is_rounded
from ..objectives.whitening import Basis
from ..spaces.base import Space, check_space
from ..tables.labelled import as_labelled
from ..tensors import as_number, as_tensor, own_grad_mode
from .claims import bound_method, efficiency_sentence, proof_note
from .estimates import Estimates
from .result import Result

if TYPE_CHECKING:
    import pandas as pd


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
    #: The criterion under which the design was scored.
    criterion: Criterion = field(repr=False, compare=False)

    @property
    def space(self) -> Space:
        """The space whose designs this one is compared with."""
        return self._solution.problem.space

    @property
    def proved_bound(self) -> float:
        """As much of `efficiency_bound` as has been proved; 0 if nothing has."""
        return self._solution.proved_bound

    @property
    def proof_note(self) -> str:
        """Why the bound has no proof, or only a weaker one. Empty if none was wanted."""
        return proof_note(self._solution)

    @property
    def bound_method(self) -> str:
        """How the bound's maximum was found: "proved", "enumerated", "searched" or "cut short"."""
        return bound_method(self._solution)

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
        sizes = _read_effects(effects, estimates.basis)
        errors = estimates.errors.cpu().numpy()[[estimates.names.index(name) for name in sizes]]
        shift = np.abs(list(sizes.values())) / errors
        if self._solution.problem.regression.model.has_known_noise():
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
        criterion = self.criterion
        lines = [
            f"Value under the {criterion.name} criterion: {self.value:.7g} ({criterion.meaning})"
        ]
        lines += [
            efficiency_sentence(self._solution, self.design.runs),
            self.proof_note,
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


def _read_effects(effects: Any, basis: Basis) -> dict[str, float]:
    names = basis.names
    if (named := as_labelled(effects)) is not None:
        pairs = zip(basis.positions(named), named.values(), strict=True)
        return {names[i]: as_number(size, f"the effect of {names[i]}") for i, size in pairs}
    sizes = as_tensor(effects, "effects").flatten()
    if len(sizes) not in (1, len(names)):
        raise InputError(
            f"{len(sizes)} effects were given for the {len(names)} parameters {listing(names)}"
        )
    return dict(zip(names, sizes.expand(len(names)).tolist(), strict=True))


def read_design(design: Any, space: Space) -> Design:
    """Read a `Design`, `Result`, table or array of runs."""
    design = as_design(
        design.combined if isinstance(design, Result) else design, check_space(space)
    )
    if (
        space.listed_points() is not None
        and len(space.factors.levels) + len(space.factors.labels) < space.dim
    ):
        # A row of a table of candidates is still that row after a file has rounded it.
        nearest = space.project(design.points)
        is_row = is_rounded(design.points, nearest, (space.high - space.low).to(nearest)).all(
            1, True
        )
        design.points = torch.where(is_row, nearest, design.points)
    return design


def make_evaluation(
    design: Design, solution: Solution, criterion: Criterion, noise: float
) -> Evaluation:
    """Put the `solution` that scores `design` in the user's terms."""
    problem = solution.problem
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
    worst, _ = solution.worst_parameters, solution.proved_bound
    return Evaluation(
        design,
        solution.problem.value(solution.level),
        solution.efficiency_bound,
        " ".join(notes),
        noise,
        worst,
        solution,
        criterion,
    )
