"""The mean of g g^T over a space, g being the gradient of the mean response: the matrix of I.

Errors are measured relative to that matrix in every direction, so a feature that a rule barely
feels counts in full. The anchors, which crowd around narrow features, witness those that it misses.
"""

import math

import torch
from torch import Tensor

from ...designs.information import moments
from ...errors import ModelError, OutOfTimeError
from ...runtime import clock
from ...runtime.tensors import CHUNK
from ...spaces.quadrature import Rule
from .moment_errors import HIDDEN_NODES, UNFELT, MeanMoments, integrand, relative_error, whitener_of
from .subdivision import CELL_ORDERS, FIRST_SHARE, by_subdivision
from .whitening import Basis

# Nodes that one rule may have, summed over scenarios, and the fewest that it may always have.
_MAX_NODES, _LEAST_NODES = 2**18, 2**12
# Finding the nodes of a Gaussian rule of higher order takes longer than subdividing.
_MAX_ORDER = 128
# Estimated errors at which a rule is finished, worth a warning, and of no use.
_CONVERGED, _ROUGH, _UNRESOLVED = 1e-8, 1e-3, 0.3


def space_moments(basis: Basis) -> Tensor:
    """Return the (k, m, m) mean. Each kind of rule is tried in turn, until one is accurate."""
    space, degree = basis.space, basis.model.polynomial_degree()
    most = max(_MAX_NODES // basis.count // basis.model.relative_cost, _LEAST_NODES)
    if degree is not None or space.size is not None:
        exact = space.polynomial_rule((degree or 0) + 1, max(most, _MAX_NODES // basis.count))
        if exact is not None:
            return _integrate(basis, exact)
    witnesses = basis.anchors[space.contains(basis.anchors)]
    if space.discrete.any() and len(witnesses):
        # A feature that was found at one level of a factor may stand at the others too.
        tallest = (
            basis.features(witnesses, True).square().sum((2, 3)).amax(0).argsort()[-basis.size :]
        )
        witnesses = torch.cat([witnesses, space.coordinate_jumps(witnesses[tallest])[0]])
    best, goal = MeanMoments(witnesses[:0], math.inf), max(_CONVERGED, 10 * basis.noise)
    for method in (_by_one_rule, by_subdivision, _by_sampling):
        best = min(method(basis, witnesses, most, goal) or best, best, key=lambda e: e.error)
        if best.error < max(goal, _ROUGH**2) or (best.error < _UNRESOLVED and clock.should_stop()):
            break
    if best.error > _UNRESOLVED and clock.should_stop():
        raise OutOfTimeError(
            "the time ran out before the average prediction variance was known even roughly. "
            "Raise time_limit"
        )
    if best.error > _UNRESOLVED:
        raise ModelError(
            "the average prediction variance cannot be computed: the response has a feature that "
            f"is too narrow to integrate over {space}. Narrow the space, or use D or G"
        )
    if best.error > _ROUGH:
        # A coarse figure lets the many integrals of one solve share a warning.
        error = next(step for step in (3e-3, 0.01, 0.03, 0.1, _UNRESOLVED) if best.error <= step)
        clock.warn_once(
            f"the average over the space has a relative error of up to {error:g} in its matrix, "
            "and often far less in the value; the value and the bound are those of the rule used"
        )
    return best.matrix


def _integrate(basis: Basis, rule: Rule) -> Tensor:
    size = max(1, CHUNK // basis.width)
    blocks = zip(*(part.to(basis.anchors).split(size) for part in rule), strict=True)
    return torch.stack([moments(basis.features(x, True), w) for x, w in blocks]).sum(0)


def _checked(
    basis: Basis, witnesses: Tensor, rule: Rule, matrix: Tensor, other: Tensor
) -> MeanMoments:
    """Return `matrix`, with its distance from an `other` estimate plus what `rule` may miss."""
    whitener = whitener_of(matrix)

    def highest(points: Tensor) -> Tensor:
        blocks = points.to(matrix).split(max(1, CHUNK // basis.width))
        return torch.stack(
            [integrand(basis.features(x, True), whitener).amax(1) for x in blocks]
        ).amax(0)

    seen = highest(witnesses)
    hidden = (seen * (seen > UNFELT * highest(rule.nodes))).max()
    error = relative_error(other - matrix, whitener) + HIDDEN_NODES * hidden / len(rule.nodes)
    return MeanMoments(matrix, float(error))


def _by_one_rule(basis: Basis, witnesses: Tensor, most: int, goal: float) -> MeanMoments | None:
    """Compare the two longest Gaussian rules that fit: the best for a smooth response."""
    space, order = basis.space, 4
    rules: list[Rule] = []
    dim = int((~space.discrete).sum())
    most = min(most // FIRST_SHARE if dim in CELL_ORDERS else most, _MAX_ORDER**space.dim)
    while dim > 1 and (rule := space.quadrature_rule(order, most)):
        rules, order = [*rules[-1:], rule], order + max(1, order // 4)
    if len(rules) < 2 or clock.should_stop():
        return None
    return _checked(
        basis, witnesses, rules[1], _integrate(basis, rules[1]), _integrate(basis, rules[0])
    )


def _by_sampling(basis: Basis, witnesses: Tensor, most: int, goal: float) -> MeanMoments:
    """Average two independent sets of evenly spread points: few, if time is short and they do."""
    for count in (most // 64, most // 8, most // 2):
        halves = [Rule.equal(basis.space.even_points(count, seed)) for seed in (0, 1)]
        first, second = (_integrate(basis, half) for half in halves)
        rule = Rule.equal(torch.cat([half.nodes for half in halves]))
        found = _checked(basis, witnesses, rule, (first + second) / 2, first)
        if (found.error < _UNRESOLVED or count > most // 64) and clock.should_stop():
            break
    return found
