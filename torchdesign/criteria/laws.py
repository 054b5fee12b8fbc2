"""Quantiles and Gaussian rules of the law of one parameter."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, distributions

from ..runtime.tensors import CPU, as_tensor, as_weights
from ..spaces.quadrature import Rule, beta_rule

# Draws that stand in for a law with neither a Gaussian rule nor a quantile function.
_DRAWS = 2**18


def is_law(value: Any) -> bool:
    """Say whether `value` is a distribution of torch, or one of scipy's of either kind."""
    return hasattr(value, "icdf") or hasattr(value, "rvs")


def _is_monotone_image(law: Any) -> bool:
    """A folded law, such as the half-normal, is no such image of its base."""
    return isinstance(law, distributions.TransformedDistribution) and all(
        t.bijective for t in law.transforms
    )


def gaussian_rule(law: Any, order: int) -> Rule:
    """Return about `order` nodes, (n, 1), with their weights."""
    from scipy import special

    if isinstance(law, distributions.Normal):
        nodes, weights = Rule.of(*special.roots_hermitenorm(order))
        return Rule(float(law.loc) + float(law.scale) * nodes, weights)
    if isinstance(law, distributions.Beta):
        return beta_rule(order, float(law.concentration1), float(law.concentration0))
    if isinstance(law, distributions.Gamma | distributions.Exponential):
        from scipy.linalg import eigh_tridiagonal

        # From the Laguerre recurrence, since the weights of the usual formula overflow.
        shape, steps = float(getattr(law, "concentration", 1)), np.arange(order)
        roots, vectors = eigh_tridiagonal(
            2 * steps + shape, np.sqrt(steps * (steps + shape - 1))[1:]
        )
        return Rule.of(roots / float(law.rate), vectors[0] ** 2)
    if _is_monotone_image(law):
        nodes, weights = gaussian_rule(law.base_dist, order)
        return Rule(_transformed(law, nodes), weights)
    if getattr(law, "has_enumerate_support", False):
        support = law.enumerate_support().flatten()
        return Rule(
            support.to(CPU, torch.float64)[:, None],
            as_weights(law.log_prob(support).exp().flatten(), len(support)),
        )
    shares, weights = beta_rule(order)
    if not isinstance(law, distributions.Uniform):
        # A quantile function is steep in its tails, and nodes that crowd there converge sooner.
        shares, weights = shares**2 * (3 - 2 * shares), weights * 6 * (shares * (1 - shares))[:, 0]
    return Rule(quantile(law, shares[:, 0])[:, None], weights / weights.sum())


def quantile(law: Any, shares: Tensor) -> Tensor:
    """Return the values below which these `shares` of the law lie."""
    from scipy import special

    if isinstance(law, distributions.Uniform):
        return float(law.low) + (float(law.high) - float(law.low)) * shares
    if isinstance(law, distributions.Normal):
        return float(law.loc) + float(law.scale) * torch.special.ndtri(shares)
    if isinstance(law, distributions.Beta):
        shapes = float(law.concentration1), float(law.concentration0)
        return torch.from_numpy(special.betaincinv(*shapes, shares.numpy()))
    if isinstance(law, distributions.Gamma):
        return torch.from_numpy(
            special.gammaincinv(float(law.concentration), shares.numpy())
        ) / float(law.rate)
    if _is_monotone_image(law):
        return _transformed(law, quantile(law.base_dist, shares))
    if not isinstance(law, distributions.Distribution):
        inverse = law.ppf if hasattr(law, "ppf") else law.icdf
        return as_tensor(inverse(shares.numpy()), "the prior's quantiles")
    try:
        if (
            isinstance(law, distributions.TransformedDistribution)
            and type(law).icdf is distributions.TransformedDistribution.icdf
        ):
            raise NotImplementedError
        return law.icdf(shares).flatten().to(shares)
    except NotImplementedError:
        # Torch's laws sample only from the global generator, which this puts back afterwards.
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(0)
            draws = law.sample((_DRAWS,)).flatten().to(shares).sort().values
        return draws[(shares * _DRAWS).long()]


def _transformed(law: distributions.TransformedDistribution, values: Tensor) -> Tensor:
    for transform in law.transforms:
        values = transform(values)
    return values.detach()
