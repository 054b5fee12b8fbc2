"""What a solve returns."""

import html
import math
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from .._tensors import own_grad_mode
from ..design import Design, as_design, spare_name
from ..spaces import Space
from .monitor import History, Monitor
from .optimum import Solution
from .pool import sensitivity_at
from .status import Status

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True)
class Result:
    """A `design`, its `value` in the textbook's units, and a lower bound on its efficiency.

    With `existing` runs, `design` holds only the new ones, while `value` and `efficiency_bound`
    are those of old and new together, which is `combined`.
    """

    design: Design
    value: float
    efficiency_bound: float
    status: Status
    history: History
    existing: Design | None
    #: For a maximin criterion, the parameter values at which the design does worst.
    worst_parameters: list[dict[str, float]]
    _solution: Solution = field(repr=False, compare=False)

    @classmethod
    def _of(
        cls,
        solution: Solution,
        status: Status,
        monitor: Monitor,
        runs: int | None,
        merge: bool = True,
    ) -> "Result":
        problem = solution.problem
        design = Design(*solution.design, runs=runs, space=problem.space)
        value = problem.value(solution.level)
        worst = problem.objective.worst_parameters(problem.root(solution.design))
        design = design.merged() if merge else design
        return cls(
            design,
            value,
            solution.efficiency_bound,
            status,
            monitor.conclude(value),
            problem.existing,
            worst,
            solution,
        )

    @property
    def space(self) -> Space:
        """The space that was searched."""
        return self._solution.problem.space

    @property
    def combined(self) -> Design:
        """The existing runs followed by the new ones."""
        if self.existing is None:
            return self.design
        points = torch.cat([self.existing.points.to(self.design.points), self.design.points])
        counts = torch.cat([self.existing.counts.to(points), self.design.counts.to(points)])
        return Design(points, counts, runs=round(float(counts.sum())), space=self.space)

    def to_frame(self, *, randomize: bool = False, seed: int | None = None) -> "pd.DataFrame":
        """Return `design.to_frame()`; with existing runs, those first, and a `stage` column."""
        import pandas as pd

        new = self.design.to_frame(randomize=randomize, seed=seed)
        if self.existing is None:
            return new
        stage = spare_name("stage", self.design.factors)
        parts = [
            self.existing.to_frame().assign(**{stage: "existing"}),
            new.assign(**{stage: "new"}),
        ]
        return pd.concat(parts, ignore_index=True)

    def sensitivity(self, points: Any) -> Tensor:
        """Return the (n,) sensitivity behind the bound, at points or rows of a frame.

        Its maximum over the space is 1 / `efficiency_bound`, so at an optimum it is at most 1.
        """
        solution, certificate = self._solution, self._solution.certificate
        with own_grad_mode():
            where = solution.problem.here(as_design(points, self.space).points)
            values = sensitivity_at(certificate.problem, certificate.gradient, where)
        return values / certificate.highest * math.exp(min(solution.upper - solution.level, 700))

    def _summary(self) -> list[str]:
        criterion, design = self._solution.problem.criterion, self.design
        size = f"{len(design.points)} point{'s' * (len(design.points) > 1)}"
        if design.runs is not None:
            noun = "new " * bool(self.existing) + ("runs" if design.runs > 1 else "run")
            size = f"{design.runs} {noun} at {size}"
        together = f", with the {self.existing.runs} existing runs" if self.existing else ""
        lines = [
            f"Design for the {criterion.name} criterion: {size}",
            f"Value{together}: {self.value:.7g} ({criterion.meaning})",
        ]
        lines.append(efficiency_sentence(self.efficiency_bound, design.runs))
        lines += [
            "Worst at " + ", ".join(f"{name} = {value:.5g}" for name, value in case.items())
            for case in self.worst_parameters[:8]
        ]
        return lines + [self.status.value] * (
            self.status not in (Status.CONVERGED, Status.FINISHED)
        )

    def __str__(self) -> str:
        title, *rest = self._summary()
        return "\n".join([title, str(self.design), *rest])

    __repr__ = __str__

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(str(self))}</pre>"


def efficiency_sentence(bound: float, runs: int | None) -> str:
    """Put a bound in words, rounding it down."""
    digits = 4 if bound > 0.9999 else 2
    percent = math.floor(min(bound, 1 - 1e-9) * 10 ** (digits + 2)) / 10**digits
    sentence = f"The design is at least {percent:.{digits}f}% efficient."
    if runs is not None and bound < 0.9999:
        sentence += f" That is against the best weights; {runs} runs may be unable to reach 100%."
    return sentence
