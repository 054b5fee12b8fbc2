"""What a solve returns."""

import math
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from ..bounds.solution import Solution
from ..criteria.base import Criterion
from ..criteria.objectives.units import OptionalRun, SharedSettings
from ..designs.blocks import Layout
from ..designs.design import Design, as_design, spare_name
from ..errors import InputError, listing
from ..runtime.progress import History, Progress
from ..runtime.tensors import as_flag, own_grad_mode
from ..solvers.problem.uses import Use
from ..spaces.base import Space
from ..tables.writing import save_frame
from .claims import Claims, efficiency_sentence, value_text
from .rounding_notes import jump_notes, singular_notes
from .status import Status

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True)
class Result(Claims):
    """A `design`, its `value` in the textbook's units, and a lower bound on its efficiency.

    With `existing` runs, `design` holds only the new ones, while `value` and `efficiency_bound`
    are those of old and new together, which is `combined`.

    `status` says why the solve ended, and `proved_bound` how much of the bound is proved.

    >>> result = td.optimal_design("x + x^2", td.Box({"x": (-1, 1)}))
    >>> result.design.points.shape, round(result.efficiency_bound, 5), result.status.name
    (torch.Size([3, 1]), 1.0, 'CONVERGED')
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
    #: The criterion that was optimised.
    criterion: Criterion = field(repr=False, compare=False)
    #: For a run sheet, any levels or `snap` that give rounder settings at almost no cost.
    advice: str = ""
    _uses: tuple[Use, ...] = field(default=(), repr=False)
    _rounding: list[str] = field(default_factory=list, repr=False)
    _max_points: int | None = field(default=None, repr=False)

    @property
    def space(self) -> Space:
        """The space that was searched."""
        return self._solution.problem.regression.space

    @property
    def combined(self) -> Design:
        """The existing runs followed by the new ones."""
        if self.existing is None:
            return self.design
        points = torch.cat([self.existing.points.to(self.design.points), self.design.points])
        counts = torch.cat([self.existing.counts.to(points), self.design.counts.to(points)])
        whole = Design(points, counts, runs=round(float(counts.sum())), space=self.space)
        return whole.laid_out(self.existing.layout.followed_by(self.design.layout))

    def to_frame(
        self, *, randomize: bool = False, seed: int | None = None, long: bool = False
    ) -> "pd.DataFrame":
        """Return `design.to_frame()`; with existing runs, those first, and a `stage` column."""
        import pandas as pd

        new = self.design.to_frame(randomize=randomize, seed=seed)
        if self.existing is None:
            return self.design.lengthened(new) if as_flag(long, "long") else new
        stage = spare_name("stage", self.design.factors)
        parts = [
            self.existing.to_frame().assign(**{stage: "existing"}),
            new.assign(**{stage: "new"}),
        ]
        frame = pd.concat(parts, ignore_index=True)
        return self.design.lengthened(frame) if as_flag(long, "long") else frame

    def save(
        self, path: Any, *, randomize: bool = False, seed: int | None = None, long: bool = False
    ) -> None:
        """Write `to_frame` as CSV, TSV or xlsx, by the suffix of `path`."""
        save_frame(self.to_frame(randomize=randomize, seed=seed, long=long), path)

    def sensitivity(self, points: Any) -> Tensor:
        """Return the (n,) sensitivity behind the bound, at points or rows of a frame.

        Its maximum over the space is 1 / `efficiency_bound`, so at an optimum it is at most 1.
        With `replicates=False`, that holds for its mean over the highest points, one for each run.
        """
        if self.design.layout:
            raise InputError(
                "with blocks or covariates the sensitivity belongs to whole blocks or to each "
                "unit, and not to a point: see plot.blocks"
            )
        solution, certificate = self._solution, self._solution.certificate
        with own_grad_mode():
            where = solution.problem.here(as_design(points, solution.problem.space).points)
            if isinstance(certificate.problem.unit, OptionalRun):
                where = certificate.problem.unit.holding(where)
            values = certificate.sensitivity(where)
        return values / certificate.highest * math.exp(min(certificate.upper - solution.level, 700))

    def _summary(self) -> list[str]:
        criterion, design = self.criterion, self.design
        point, run = ("group", "subject") if design.factors.sampling else ("point", "run")
        size = f"{len(design.points)} {point}{'s' * (len(design.points) > 1)}"
        if design.runs is not None:
            noun = "new " * bool(self.existing) + run + "s" * (design.runs > 1)
            blocks = listing(stratum.described() for stratum in design.layout.strata)
            size = (
                f" in {blocks}"
                if blocks
                else ""
                if design.layout
                else f" {'at' if run == 'run' else 'in'} {size}"
            )
            size = f"{design.runs} {noun}{size}"
        together = f", with the {self.existing.runs} existing {run}s" if self.existing else ""
        lines = [
            f"Design for the {criterion.name} criterion: {size}",
            f"Value{together}: {value_text(self.value, criterion, self._solution)}",
        ]
        limit = self._max_points and f"{self._max_points} {point}{'s' * (self._max_points > 1)}"
        limit = "one setting" if isinstance(self._solution.problem.unit, SharedSettings) else limit
        lines += filter(
            None,
            [
                efficiency_sentence(self._solution, design.runs, limit or None),
                self.proof_note,
                self.advice,
            ],
        )
        lines += [*self._solution.problem.notes, *self._limit_lines()]
        lines += [
            "Worst at " + ", ".join(f"{name} = {value:.5g}" for name, value in case.items())
            for case in self.worst_parameters[:8]
        ]
        with own_grad_mode():
            problem = self._solution.problem
            runs = problem.runs_of(self._solution.design).points
            lines += problem.regression.model.remarks(runs) or self._rounding
        return lines + [self.status.value] * (
            self.status not in (Status.CONVERGED, Status.FINISHED)
        )

    def __str__(self) -> str:
        title, *rest = self._summary()
        return "\n".join([title, str(self.design), *rest])

    __repr__ = __str__

    def _repr_html_(self) -> str:
        title, *rest = self._summary()
        return self.design.to_html([title], rest)


def make_result(
    solution: Solution,
    criterion: Criterion,
    status: Status,
    progress: Progress,
    runs: int | None,
    merge: bool = True,
) -> Result:
    """Put a solution in the user's terms; with `merge`, its equal points become one."""
    problem = solution.problem
    design, value = (
        Design(*problem.runs_of(solution.design), runs=runs, space=problem.regression.space),
        problem.value(solution.level),
    )
    # The proof's last step calls the model, which its owner may change later.
    worst, _ = solution.worst_parameters, solution.proved_bound
    return Result(
        design.merged() if merge else design,
        value,
        solution.efficiency_bound,
        status,
        progress.conclude(value),
        problem.existing,
        worst,
        solution,
        criterion,
        _rounding=jump_notes(solution) + singular_notes(solution),
    )


def with_layout(result: Result, layout: Layout, old: int) -> Result:
    """Give a result of single runs its `layout`, and set the first `old` runs apart."""
    points, runs = result.design.points, len(result.design.points)

    def part(rows: range) -> Design:
        return Design(points[list(rows)], space=result.space).laid_out(layout.take(rows))

    return replace(
        result, design=part(range(old, runs)), existing=part(range(old)) if old else None
    )


def design_of(source: Any) -> Any:
    """Return all the runs of a `Result`, and anything else as it is."""
    return source.combined if isinstance(source, Result) else source
