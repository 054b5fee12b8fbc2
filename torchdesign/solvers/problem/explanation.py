"""Why no sheet of a layout can estimate the model, and what a reader must know of its blocks."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ...criteria.objectives.absorption import AbsorbingBasis
from ...criteria.objectives.correlation import whitening
from ...criteria.objectives.problem import Problem
from ...criteria.objectives.whitening import Basis, misses
from ...designs.blocks import Layout, Stratum, plural
from ...errors import InputError, NotEstimableError, OutOfTimeError, listing
from ...models.glm import GLM
from ...runtime import clock
from ...runtime.tensors import TINY
from ...spaces.candidates import Candidates
from ...spaces.product import Product
from .structure import Structure

# A direction this much weaker than the strongest, over many random sheets, is missing from all.
_MISSING = 1e-7
# Points that show whether a model responds to a covariate.
_PROBES = 256


def block_notes(problem: Problem, layout: Layout) -> list[str]:
    """Say which parameters the fixed blocks absorb, and where the information is approximate."""
    fixed = listing(plural(s.name) for s in layout.strata if s.is_fixed)
    notes = []
    for basis in problem.objective.bases:
        if isinstance(basis, AbsorbingBasis):
            lost = listing(_spoken(name) for name in basis.all_names if name not in basis.names)
            rest = f", and {listing(basis.confounded)} count as differences from it"
            notes.append(
                f"The {fixed} are fixed, so {lost} is absorbed: it is left out of M"
                f"{rest * bool(basis.confounded)}."
            )
    random = listing(plural(s.name) for s in layout.strata if s.ratio and not s.is_fixed)
    if random and any(isinstance(basis.model, GLM) for basis in problem.objective.bases):
        notes.append(
            f"The {random} add to the linear predictor, with the ratio as their variance. M is "
            "that of marginal quasi-likelihood, which is close only if that variance is small."
        )
    return list(dict.fromkeys(notes))


def with_idle_covariates(problem: Problem, layout: Layout, points: Tensor) -> Layout:
    """Return the layout, knowing the covariates that neither model nor space responds to."""
    space, idle = problem.space, []
    points = torch.cat(
        [points, problem.regression.anchors[:: 1 + len(problem.regression.anchors) // _PROBES]]
    )
    features = problem.features(points)
    # A constraint can only name a factor of the space that the user gave.
    last = space.parts[1] if isinstance(space, Product) else None
    added = (
        last.names
        if isinstance(last, Candidates) and set(last.names) <= set(layout.covariates)
        else ()
    )
    order = np.random.default_rng(0).permutation(len(points)).tolist()
    for name in layout.covariates:
        column, mixed = space.factors.index(name), points.clone()
        mixed[:, column] = points[order, column]
        if name in added and torch.allclose(
            problem.features(mixed), features, rtol=1e-12, atol=1e-12
        ):
            idle.append(name)
    return replace(layout, idle=tuple(idle))


def obstacle(problem: Problem, structure: Structure, sheets: Tensor) -> InputError:
    """Say what keeps every sheet from estimating the model, given (b, n, d) random ones."""
    for tier in structure.tiers:
        if len(tier.leaders) == 1 and sum(bool(s.name) for s in structure.layout.strata) > 1:
            names = listing(
                n for n, flag in zip(problem.space.names, tier.columns, strict=True) if flag
            )
            return NotEstimableError(
                f"the blocks that hold {names} overlap, which leaves one setting for all runs"
            )
    for basis in problem.objective.bases:
        runs = problem.unit.runs(sheets.flatten(0, 1))[:, 0]
        rows, scales = basis.features(runs)[0], basis.noise_scales(runs)
        if scales is not None:
            # What blocks absorb does not depend on the weights of the runs.
            rows = rows / scales[0, :, :, None].clamp_min(TINY)
        if reason := _obstacle(basis, structure, rows.unflatten(0, sheets.shape[:2])):
            return NotEstimableError(reason)
    sheet = f"sheet of {structure.runs - structure.old} runs was found that can estimate what the"
    if clock.should_stop():
        return OutOfTimeError(
            f"the time ran out before a {sheet} criterion asks for. Raise time_limit"
        )
    return NotEstimableError(
        f"no {sheet} criterion asks for in this layout: allow more runs, or larger blocks"
    )


def _obstacle(basis: Basis, structure: Structure, rows: Tensor) -> str:
    strata, runs = [s for s in structure.layout.strata if s.name], structure.runs
    root = torch.from_numpy(whitening(strata, runs) / runs**0.5).to(rows)
    count, names = _lost(basis, (root @ rows.flatten(-2)).view(rows.shape))
    fixed = [stratum for stratum in strata if stratum.is_fixed]
    if count:
        if _lost(basis, rows)[0] or not fixed:
            given = listing(structure.layout.covariates)
            return f"{names} cannot be estimated from these values of {given}" * bool(given)
        return (
            f"{names} cannot vary inside the {listing(plural(s.name) for s in fixed)}, and fixed "
            "blocks leave nothing else to estimate from: give a finite ratio, or change the model"
        )
    for stratum in sorted(strata, key=lambda s: s.count):
        inside = Stratum(stratum.name, stratum.labels, (), torch.inf)
        within = torch.from_numpy(whitening([inside], runs)).to(rows)
        count, names = _lost(basis, (within @ rows.flatten(-2)).view(rows.shape))
        outer = [s.count for s in fixed if stratum.lies_within(s)]
        needed = -(-count // basis.responses) + max(outer, default=0)
        if count and needed > stratum.count:
            return (
                f"{names} need{'s' * (' and ' not in names)} at least {needed} "
                f"{plural(stratum.name)}, but there {'are' if stratum.count > 1 else 'is'} only "
                f"{stratum.count}"
            )
    spare = round(float(whitening(fixed, runs).trace()))
    if spare * basis.responses < basis.size:
        taken = f", and the fixed {listing(plural(s.name) for s in fixed)} take {runs - spare}"
        return (
            f"{runs} runs are too few: the model's {basis.size} parameters need "
            f"{-(-basis.size // basis.responses)}{taken * bool(fixed)}"
        )
    return ""


def _lost(basis: Basis, rows: Tensor) -> tuple[int, str]:
    """Return the number of directions that (b, n, r, m) rows lack, and the parameters in them."""
    rows = rows.flatten(0, 2)
    values, vectors = torch.linalg.eigh(rows.T @ rows)
    null = vectors[:, values <= _MISSING**2 * 100 * values[-1].clamp_min(1e-6)]
    if null.shape[1] == 0:
        return 0, ""
    is_lost = misses(null[None], basis.coordinates().whitener.mT)[0].tolist()
    names = [name for name, lost in zip(basis.names, is_lost, strict=True) if lost]
    return null.shape[1], listing([n for n in names if n != "Intercept"] or map(_spoken, names))


def _spoken(name: str) -> str:
    return "the intercept" if name == "Intercept" else name
