"""Priors on a model's parameters, as rules for integrating over them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor, distributions

from ..errors import InputError
from ..models.base import Model
from ..models.parameters import parameter_columns, scenarios
from ..spaces.quadrature import Rule, beta_rule, product, sobol
from ..tables.table import Table, clean, fold, is_table
from ..tensors import CPU, as_weights

# Nodes in the first rule, and in the last that a solve may use; each rule has about twice as many.
_FIRST_NODES, MAX_NODES = 16, 4096
# Refinements of the first rule: a longer Gaussian rule reaches absurdly far into the tails.
_MAX_LEVEL = 5
# Gaussian rules beat Sobol points up to this many uncertain parameters.
_MAX_GAUSSIAN = 4
# Nodes lighter than this lie six deviations out, where a model is often undefined.
_NEGLIGIBLE = 1e-10
# Draws that stand in for a law with neither a Gaussian rule nor a quantile function.
_DRAWS = 2**18


class Draws:
    """A table with a column for each uncertain parameter, and optionally one named `weight`."""

    def __init__(self, source: Any) -> None:
        table = Table(source)
        self._columns = {clean(table.headers[p]): table.numbers(p) for p in table.named_columns()}

    def nodes(self, model: Model, level: int) -> Rule:
        """Return the weighted draws."""
        spelled = {fold(name): name for name in model.parameter_names}
        columns, weights = {}, None
        for header, values in self._columns.items():
            name = header if header in model.parameter_names else spelled.get(fold(header), header)
            if name not in model.parameter_names and fold(name) in ("weight", "weights"):
                weights = values
            else:
                columns[name] = values
        if not columns:
            raise InputError("the table of draws has no column for a parameter")
        nodes = torch.stack(list(columns.values()), 1)
        shares = as_weights(weights, len(nodes))
        positions = parameter_columns(model, list(columns), "the prior")
        return Rule(scenarios(model, positions, nodes[shares > 0]), shares[shares > 0])

    def has_level(self, level: int, check: bool) -> bool:
        """A table is used as it is."""
        return level == 0


class Independent:
    """A mapping from parameter names to scalar `torch.distributions`."""

    def __init__(self, laws: Mapping[str, distributions.Distribution]) -> None:
        for name, law in laws.items():
            if not isinstance(law, distributions.Distribution):
                raise InputError(
                    f"the prior of {name} must be a torch distribution, like the others"
                )
            if (law.batch_shape + law.event_shape).numel() != 1:
                raise InputError(
                    f"the prior of {name} must be of one number; for a joint prior, pass draws"
                )
        self.laws = dict(laws)

    def nodes(self, model: Model, level: int) -> Rule:
        """Return the rule of this level of refinement, from 0."""
        nodes, weights = self._rule(level)
        return Rule(self._vectors(model, nodes), weights)

    def _vectors(self, model: Model, nodes: Tensor) -> Tensor:
        return scenarios(model, parameter_columns(model, list(self.laws), "the prior"), nodes)

    def _rule(self, level: int) -> Rule:
        laws, dim = list(self.laws.values()), len(self.laws)
        if dim > _MAX_GAUSSIAN:
            cube = sobol(16 * _FIRST_NODES * 2**level, dim, level).T
            return Rule.equal(
                torch.stack([_quantile(*pair) for pair in zip(laws, cube, strict=True)], 1)
            )
        first = max(3, round(_FIRST_NODES ** (1 / dim) * (1 + (dim == 2))))
        order = max(first + level, round(first * 2 ** (level / dim)))
        rule = product([_gaussian(law, order) for law in laws])
        assert rule is not None
        kept = rule.weights > _NEGLIGIBLE
        return Rule(rule.nodes[kept], rule.weights[kept] / rule.weights[kept].sum())

    def has_level(self, level: int, check: bool) -> bool:
        """Say whether the rule of this level may be used."""
        return check or (level <= _MAX_LEVEL and 2 * len(self._rule(level - 1).nodes) <= MAX_NODES)

    def extremes(self, model: Model) -> Tensor:
        """Return points with one parameter far into a tail, where no node may reach."""
        shares = torch.tensor([1e-4, 0.5, 1 - 1e-4], dtype=torch.float64, device=CPU)
        low, middle, high = torch.stack([_quantile(law, shares) for law in self.laws.values()], 1)
        axes = torch.ones_like(middle).diag().bool()
        return self._vectors(
            model, torch.cat([torch.where(axes, end, middle) for end in (low, high)])
        )


def read_prior(prior: Any) -> Draws | Independent:
    """Tell a mapping of distributions from a table of draws."""
    if isinstance(prior, Mapping) and any(
        isinstance(v, distributions.Distribution) for v in prior.values()
    ):
        return Independent(prior)
    if not is_table(prior) or len(prior) == 0:
        raise InputError("a prior is a mapping of name to torch distribution, or a table of draws")
    if isinstance(prior, Mapping) and all(
        isinstance(v, tuple) and len(v) == 2 for v in prior.values()
    ):
        raise InputError(
            "a (low, high) pair is not a prior: use Uniform(low, high), or a list of draws"
        )
    return Draws(prior)


def _gaussian(law: Any, order: int) -> Rule:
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
    if isinstance(law, distributions.TransformedDistribution):
        nodes, weights = _gaussian(law.base_dist, order)
        return Rule(_transformed(law, nodes), weights)
    if law.has_enumerate_support:
        support = law.enumerate_support().flatten()
        return Rule(
            support.to(CPU, torch.float64)[:, None],
            as_weights(law.log_prob(support).exp().flatten(), len(support)),
        )
    nodes, weights = beta_rule(order)
    return Rule(_quantile(law, nodes[:, 0])[:, None], weights)


def _quantile(law: Any, shares: Tensor) -> Tensor:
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
    if isinstance(law, distributions.TransformedDistribution):
        return _transformed(law, _quantile(law.base_dist, shares))
    try:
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
