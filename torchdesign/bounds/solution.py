"""A design beside the certificate that bounds its efficiency."""

import functools
import math
from dataclasses import dataclass, field

from torch import Tensor

from ..criteria.objectives.problem import Particles, Problem
from ..errors import UntraceableError
from ..runtime import clock
from ..spaces.search.maximizer import Method
from .certificate import Certificate


@dataclass(frozen=True)
class Score:
    """`level` is the design's log information in `problem`, which lists its worst cases."""

    problem: Problem
    design: Particles
    level: float
    #: Whether the search for those worst cases was quick, ran out of time, or was inconclusive.
    is_provisional: bool = field(default=False, kw_only=True)
    #: A notable change of `level` under a finer rule for the prior; NaN if time ran out to check.
    integration_error: float = field(default=0.0, kw_only=True)

    @staticmethod
    def found(problem: Problem, design: Particles, thorough: bool = True) -> "Score":
        """Score a design, after a search for any worst cases."""
        problem = problem.sharpened(design, thorough)
        is_provisional = problem.objective.has_searched_cases and (
            not thorough or clock.should_stop() or problem.objective.is_unsure
        )
        return Score(problem, design, problem.score(design), is_provisional=is_provisional)

    @property
    def worst_parameters(self) -> list[dict[str, float]]:
        """The parameter values at which the design does worst, under a maximin criterion."""
        objective = self.problem.objective
        return (
            objective.worst_parameters(self.problem.root(self.design))
            if objective.has_unlisted_cases
            else []
        )


@dataclass(frozen=True)
class Solution(Score):
    """A score, and the `certificate` that bounds the best."""

    certificate: Certificate
    #: Whether some points lie outside the space, which lets the design beat the bound.
    strays: bool = False
    #: What the proof gave for this design, if that has been put in other terms since.
    proved_before: float | None = None

    @classmethod
    def of(
        cls,
        problem: Problem,
        design: Particles,
        certificate: Certificate,
        *,
        thorough: bool = True,
        inside: Tensor | None = None,
    ) -> "Solution":
        """Score a design, and test the certificate at its points: all, or those `inside`."""
        score = Score.found(problem, design, thorough)
        feasible = design.points if inside is None else design.points[inside]
        return cls(
            score.problem,
            design,
            score.level,
            certificate.tested_at(feasible),
            strays=len(feasible) < len(design.points),
            is_provisional=score.is_provisional,
        )

    @property
    def efficiency_bound(self) -> float:
        """A lower bound on the design's efficiency, against the designs in the space."""
        level = min(self.level, self.certificate.upper) if self.strays else self.level
        return self.certificate.efficiency(level, self.problem.objective.margin)

    @functools.cached_property
    def proved_bound(self) -> float:
        """As much of `efficiency_bound` as has been proved."""
        proof = self.certificate.proof
        if proof is None or self.level == -math.inf:
            return 0.0
        if self.proved_before is not None:
            return min(self.proved_before, self.efficiency_bound)
        try:
            return min(proof.efficiency(self.design), self.efficiency_bound)
        except UntraceableError:
            return 0.0

    @property
    def is_cut_short(self) -> bool:
        """Whether a search behind the value or the bound is unfinished."""
        return self.is_provisional or self.certificate.method is Method.CUT_SHORT

    def meets(self, tolerance: float) -> bool:
        """Say whether the design is certified to within `tolerance` of the optimum."""
        return self.efficiency_bound >= 1 - tolerance and not self.is_cut_short
