"""Priors on a model's parameters, as rules for integrating over them."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, distributions

from .._tensors import CPU, as_weights
from ..errors import InputError, unknown_name
from ..models import Model
from ..spaces.quadrature import Rule, beta_rule, product, sobol
from ..tables import Table, clean, fold, is_table

# Nodes in the first rule, and in the last that a solve may use; each rule has about twice as many.
_FIRST_NODES, MAX_NODES = 16, 4096
# Gaussian rules beat Sobol points up to this many uncertain parameters.
_MAX_GAUSSIAN = 4
# Nodes lighter than this lie six deviations out, where a model is often undefined.
_NEGLIGIBLE = 1e-10
# Draws that stand in for a law with neither a Gaussian rule nor a quantile function.
_DRAWS = 2**18


def parameter_columns(model: Model, names: Sequence[str], what: str) -> list[int]:
    """Return the positions of `names` among the model's guessed parameters."""
    if model.nominal is None:
        raise InputError(
            f"{what} needs a model with guessed parameters (Nonlinear, GLM or ODE); the designs "
            "for this model do not depend on its parameters"
        )
    for name in names:
        if name not in model.parameter_names:
            raise InputError(
                f"{what} has an " + unknown_name(name, model.parameter_names, "parameter")
            )
    return [model.parameter_names.index(name) for name in names]


def scenarios(model: Model, columns: Sequence[int], nodes: Tensor) -> Tensor:
    """Return (k, m) parameter vectors: `nodes` in the given columns, and nominal elsewhere."""
    assert model.nominal is not None
    values = model.nominal.to(nodes).repeat(len(nodes), 1)
    values[:, list(columns)] = nodes
    return values


class Draws:
    """A table with a column for each uncertain parameter, and optionally one named `weight`."""

    def __init__(self, source: Any) -> None:
        table = Table(source)
        self._columns = {clean(table.headers[p]): table.numbers(p) for p in table.named_columns()}

    def read(self, model: Model) -> tuple[list[int], Rule]:
        """Return the parameters' positions and the weighted draws."""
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
        return parameter_columns(model, list(columns), "the prior"), Rule(
            nodes[shares > 0], shares[shares > 0]
        )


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

    def rule(self, level: int) -> Rule:
        """Return the rule of this level of refinement, from 0."""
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

    def is_last(self, level: int) -> bool:
        """Say whether a solve should stop refining at this level."""
        return level >= 5 or 2 * len(self.rule(level).nodes) > MAX_NODES

    def extremes(self) -> Tensor:
        """Return points with one parameter far into a tail, where no node may reach."""
        shares = torch.tensor([1e-4, 0.5, 1 - 1e-4], dtype=torch.float64, device=CPU)
        low, middle, high = torch.stack([_quantile(law, shares) for law in self.laws.values()], 1)
        axes = torch.ones_like(middle).diag().bool()
        return torch.cat([torch.where(axes, low, middle), torch.where(axes, high, middle)])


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
