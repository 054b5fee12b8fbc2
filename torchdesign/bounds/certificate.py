"""The one source of every bound on efficiency.

If Phi(M) <= ceiling + log trace(H M) for every M, and no point of the space has a sensitivity
f^T H f above `highest`, then no design has a log information above ceiling + log `highest`.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from ..criteria.objectives.problem import Problem
from ..criteria.objectives.protocol import Expansion, Objective
from ..criteria.objectives.units import Unit
from ..criteria.objectives.whitening import ESTIMABLE
from ..errors import SolverError, UntraceableError
from ..runtime.tensors import EPSILON, identity
from ..spaces.search.maximizer import Maximum, Method
from ..spaces.search.multistart import find_peaks
from ..spaces.search.peaks import Peaks
from .proof.listed import Caps, listed_proof
from .proof.proof import Proof, Prover

# Rounding in H, relative to its size, and in a log information.
_ROUNDING = 1e-9
_LEVEL_ROUNDING = 32 * EPSILON
# H is tried at mixtures of M with random matrices, which get these shares.
_PROBES = (0.0, 1e-3, 1e-3, 1e-3, 0.1, 0.9)
# A design may beat the bound by this much without refuting it. A singular one can, since its target
# need only be nearly estimable.
_SLACK = 10 * ESTIMABLE
# Accuracy of the search that goes on from a point which refutes a certificate.
_ACCURACY = 1e-9


@dataclass(frozen=True)
class Certificate:
    """H is `gradient`, taken at `matrix`, and `method` says how `highest` was found."""

    problem: Problem
    gradient: Tensor
    ceiling: float
    highest: float
    method: Method
    matrix: Tensor
    #: A proof that aimed at the bound, less a share `slack`; or why there is none, though wanted.
    proof: Proof | None = None
    slack: float = 0.0
    unproved: str = ""
    #: Whether `highest` bounds the sensitivity of each point, and not only its mean over a sheet.
    is_for_points: bool = True
    caps: Caps | None = None

    @classmethod
    def of(
        cls, problem: Problem, matrix: Tensor, expansion: Expansion, maximum: Maximum
    ) -> "Certificate":
        """Return the certificate of an `expansion` at M, after checking its H."""
        gradient, ceiling = expansion.gradient, float(expansion.ceiling)
        flaw = _flaw(*problem.objective.own_part(matrix, gradient, ceiling))
        if flaw or not 0 < maximum.ceiling < math.inf:
            raise SolverError(
                f"no bound on efficiency holds, because the criterion's gradient "
                f"{flaw or 'is void'}. If the criterion is your own, check that it is concave and "
                "that autograd can follow it"
            )
        return cls(problem, gradient, ceiling, maximum.ceiling, maximum.method, matrix)

    @property
    def upper(self) -> float:
        """The bound on the log information of every design."""
        return self.ceiling + math.log(self.highest)

    def sensitivity(self, points: Tensor) -> Tensor:
        """Return the (n,) sensitivities at (n, d) points."""
        return self.problem.sensitivity_at(points, self.gradient)

    def tested_at(self, points: Tensor) -> "Certificate":
        """Return this certificate or, if one of the feasible `points` refutes it, a looser one."""
        if len(points) == 0 or not self.is_for_points:
            return self
        highest = Peaks(points, self.sensitivity(points)).highest(self.problem.size)
        if highest.values[0] <= self.highest * (
            1 + self.problem.objective.margin + _LEVEL_ROUNDING
        ):
            return self
        found = find_peaks(self.sensitivity, highest.points, self.problem.space, _ACCURACY, True)
        return replace(self, highest=float(found.values[0]) * (1 + _ACCURACY))

    def proved(self, insist: bool, slack: float) -> tuple["Certificate", Tensor]:
        """Return this certificate with a proof, to within a share `slack` of its bound.

        Also returns the peaks, if any, by which the proof has refuted the search.
        """
        nothing = self.problem.missed[:0]
        try:
            is_plain = not self.problem.objective.limits and type(self.problem.unit) is Unit
            if self.problem.space.listed_points() is not None or self.caps or not is_plain:
                return replace(self, proof=self._listed_proof(), slack=slack), nothing
            proof, peaks = Prover(self.problem, insist)(
                self.gradient, self.matrix, self.highest, slack
            )
        except UntraceableError as flaw:
            return replace(self, unproved=str(flaw)), nothing
        if peaks is None:
            return replace(self, proof=proof, slack=slack), nothing
        return replace(
            self, proof=proof, slack=slack, highest=float(peaks.values[0]) * (1 + _ACCURACY)
        ), peaks.points

    def _listed_proof(self) -> Proof:
        problem = self.problem
        points = problem.space.listed_points() if self.caps is None else self.caps.points
        if points is None:
            cause = "under limits" if problem.objective.limits else "with groups"
            raise UntraceableError(f"{cause} the bound rests on a search")
        return listed_proof(problem, problem.here(points), self.gradient, self.matrix, self.caps)

    def efficiency(self, level: float, margin: float) -> float:
        """Return the bound for a design whose log information is `level`, give or take `margin`.

        A design above the bound shows an error at least that large, which is given away too. One
        far above it refutes the certificate, and then nothing is known.
        """
        margin = max(margin, self.problem.objective.margin) + _LEVEL_ROUNDING * abs(self.upper)
        if not level <= self.upper + margin + _SLACK:
            return 0.0
        return math.exp(-abs(level - self.upper) - margin)


def _flaw(objective: Objective, matrix: Tensor, gradient: Tensor, ceiling: float) -> str:
    """Say how H fails to be finite, positive semidefinite, or supporting at and around M."""
    if not (gradient.isfinite().all() and math.isfinite(ceiling)):
        return "is NaN or infinite"
    slack = _ROUNDING + objective.margin
    shifted = gradient + slack * gradient.abs().max() * identity(gradient.shape[-1], gradient)
    if torch.linalg.cholesky_ex(shifted).info.any():
        return "is not positive semidefinite"
    size = matrix.shape[-1]
    roots = np.random.default_rng(0).standard_normal((len(_PROBES), 1, size, size + 1))
    others = torch.from_numpy(roots @ roots.swapaxes(2, 3) / size).to(matrix)
    probes = torch.lerp(matrix, others, matrix.new_tensor(_PROBES)[:, None, None, None])
    if objective.allows_singular:
        # The quick value of a singular matrix rests on a ridge, which the probes must outweigh.
        probes = probes + _SLACK * identity(size, matrix)
    limits = ceiling + (gradient * probes).sum((1, 2, 3)).log()
    if not (objective.log_information(probes)[:, 0] <= limits + slack + _SLACK).all():
        return "does not support it"
    return ""
