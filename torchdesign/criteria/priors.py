"""Priors on a model's parameters, as rules for integrating over them."""

import copy
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, distributions

from ..errors import InputError, listing
from ..expressions.names import find_name, in_order, positions_of
from ..expressions.spelling import clean, fold
from ..models.base import Model
from ..models.parameters import parameter_columns, scenarios
from ..runtime.tensors import CPU, as_tensor, as_weights
from ..spaces.quadrature import Rule, product, sobol
from ..tables.labelled import as_labelled, as_labelled_matrix, is_pandas, is_table
from ..tables.table import Table
from .laws import gaussian_rule, is_law, quantile
from .matrices import semidefinite_root

# Nodes in the first rule, and in the last that a solve may use; each rule has about twice as many.
_FIRST_NODES, MAX_NODES = 16, 4096
# Refinements of the first rule: a longer Gaussian rule reaches absurdly far into the tails.
_MAX_LEVEL = 5
# Gaussian rules beat Sobol points up to this many uncertain parameters.
_MAX_GAUSSIAN = 4
# Nodes lighter than this lie six deviations out, where a model is often undefined.
_NEGLIGIBLE = 1e-10
# The weight of the nodes at the ends: in the first rule, where a search must feel it, and later.
_END_WEIGHTS = (1e-2, 1e-9)


class Draws:
    """A table with a column for each uncertain parameter, and optionally one named `weight`."""

    def __init__(self, source: Any) -> None:
        table = Table(source)
        self._columns = {clean(table.headers[p]): table.numbers(p) for p in table.named_columns()}

    def nodes(self, model: Model, level: int) -> Rule:
        """Return the weighted draws."""
        columns = dict(self._columns)
        spare = [
            h
            for h in columns
            if fold(h) in ("weight", "weights") and find_name(h, model.parameter_names) is None
        ]
        weights = columns.pop(spare[0]) if spare else None
        if not columns:
            raise InputError("the table of draws has no column for a parameter")
        nodes = torch.stack(list(columns.values()), 1)
        shares = as_weights(weights, len(nodes))
        positions = parameter_columns(model, list(columns), "the prior")
        return Rule(scenarios(model, positions, nodes[shares > 0]), shares[shares > 0])

    def has_level(self, level: int, check: bool) -> bool:
        """A table is used as it is."""
        return level == 0

    def with_ends(self) -> "Draws":
        """A table has its ends."""
        return self


class Distributions:
    """Independent blocks of parameters: each one with a law, or several that are jointly normal.

    A block's key is a name, a tuple of names, or `None` for all the parameters in their order.
    """

    def __init__(self, blocks: Mapping[Any, Any]) -> None:
        self._names: list[Any] = []
        self._laws: list[Any] = []
        means: list[Tensor] = []
        roots: list[Tensor] = []
        for key, law in blocks.items():
            names = list(key) if isinstance(key, tuple) else [key]
            what = f"the prior of {listing(map(str, names))}" if key is not None else "the prior"
            mean, root = _as_joint_normal(law, what) or (
                as_tensor([0], what),
                as_tensor([[1]], what),
            )
            if key is not None and len(names) != len(mean):
                raise InputError(
                    f"{what} is for {len(mean)} parameters: its key must be a tuple of names"
                )
            self._names += names if key is not None else []
            self._laws += (
                [law]
                if _is_scalar(law)
                else [distributions.Normal(mean.new_zeros(()), mean.new_ones(()))] * len(mean)
            )
            means, roots = [*means, mean], [*roots, root]
        self._mean, self._root = torch.cat(means), torch.block_diag(*roots)
        self._has_ends = False

    def nodes(self, model: Model, level: int) -> Rule:
        """Return the rule of this level of refinement, from 0."""
        nodes, weights = self._rule(level)
        nodes = self._vectors(model, nodes)
        if not self._has_ends:
            return Rule(nodes, weights)
        ends, share = self.extremes(model, _NEGLIGIBLE / 10), _END_WEIGHTS[level > 0]
        light = weights.new_full((len(ends),), share / len(ends))
        return Rule(torch.cat([nodes, ends]), torch.cat([(1 - share) * weights, light]))

    def with_ends(self) -> "Distributions":
        """Return this prior with light nodes beyond those of every rule."""
        twin = self if self._has_ends else copy.copy(self)
        twin._has_ends = True
        return twin

    def _vectors(self, model: Model, nodes: Tensor) -> Tensor:
        columns = parameter_columns(model, self._names or model.parameter_names, "the prior")
        if len(columns) != len(self._laws):
            raise InputError(
                f"the prior is for {len(self._laws)} parameters, but the model has {len(columns)}. "
                "Name them, as in {('a', 'b'): prior}"
            )
        return scenarios(model, columns, self._mean + nodes @ self._root.T)

    def _rule(self, level: int) -> Rule:
        laws, dim = self._laws, len(self._laws)
        if dim > _MAX_GAUSSIAN:
            cube = sobol(16 * _FIRST_NODES * 2**level, dim, level).T
            return Rule.equal(
                torch.stack([quantile(*pair) for pair in zip(laws, cube, strict=True)], 1)
            )
        first = max(3, round(_FIRST_NODES ** (1 / dim) * (1 + (dim == 2))))
        order = max(first + level, round(first * 2 ** (level / dim)))
        rule = product([gaussian_rule(law, order) for law in laws])
        assert rule is not None
        kept = rule.weights > _NEGLIGIBLE
        return Rule(rule.nodes[kept], rule.weights[kept] / rule.weights[kept].sum())

    def has_level(self, level: int, check: bool) -> bool:
        """Say whether the rule of this level may be used."""
        return check or (level <= _MAX_LEVEL and 2 * len(self._rule(level - 1).nodes) <= MAX_NODES)

    def extremes(self, model: Model, tail: float = 1e-4) -> Tensor:
        """Return points with one parameter far into a tail, where no node may reach."""
        shares = torch.tensor([tail, 0.5, 1 - tail], dtype=torch.float64, device=CPU)
        low, middle, high = torch.stack([quantile(law, shares) for law in self._laws], 1)
        axes = torch.ones_like(middle).diag().bool()
        return self._vectors(
            model, torch.cat([torch.where(axes, end, middle) for end in (low, high)])
        )


def _is_scalar(law: Any) -> bool:
    if isinstance(law, distributions.Distribution):
        is_joint = isinstance(
            law, distributions.MultivariateNormal | distributions.LowRankMultivariateNormal
        )
        return (law.batch_shape + law.event_shape).numel() == 1 and not is_joint
    if isinstance(law, type):
        return False
    inverse = getattr(law, "ppf", None) or getattr(law, "icdf", None)
    try:
        return inverse is not None and np.ndim(inverse(0.5)) == 0
    except TypeError:
        # One of scipy's families, whose shape has not been given.
        return False


def _as_joint_normal(law: Any, what: str) -> tuple[Tensor, Tensor] | None:
    """Return the mean and a root of the covariance; `None` for a law of one number."""
    if _is_scalar(law):
        return None
    law = law.base_dist if isinstance(law, distributions.Independent) else law
    if isinstance(law, distributions.Normal):
        return as_tensor(law.loc, what).flatten(), as_tensor(law.scale, what).flatten().diag()
    if (
        isinstance(law, distributions.MultivariateNormal | distributions.LowRankMultivariateNormal)
        and not law.batch_shape
    ):
        return as_tensor(law.loc, what), as_tensor(law.scale_tril, what)
    if type(law).__name__ == "multivariate_normal_frozen":
        law = _Moments(law.mean, law.cov)
    if not isinstance(law, _Moments):
        raise InputError(
            f"{what} must be a distribution of one number, or a joint normal one. For any other, "
            "pass a table of draws"
        )
    mean, covariance = as_tensor(law.mean, what).flatten(), as_tensor(law.covariance, what)
    if covariance.shape != (len(mean), len(mean)):
        raise InputError(
            f"{what} has {len(mean)} means, but a covariance of shape {tuple(covariance.shape)}"
        )
    return mean, semidefinite_root(covariance, "the prior's covariance", square=True)


class _Moments(NamedTuple):
    mean: Any
    covariance: Any


def _from_fit(mean: Any, covariance: Any) -> Distributions:
    """Match a mean and a covariance by their labels, where they have any."""
    named, (labels, matrix) = as_labelled(mean), as_labelled_matrix(covariance, "the covariance")
    if named is not None:
        mean = list(named.values()) if labels is None else in_order(named, labels, "mean")
    names = labels or named
    return Distributions({names and tuple(names): _Moments(mean, matrix)})


def _block(key: Any, law: Any) -> Any:
    """Read a pair (mean, covariance) for the parameters named in `key`."""
    if not (isinstance(key, tuple) and isinstance(law, tuple) and len(law) == 2):
        return law
    named, (labels, matrix) = as_labelled(law[0]), as_labelled_matrix(law[1], "the covariance")
    if labels is not None:
        order = positions_of(key, labels, "parameter")
        matrix = matrix[order][:, order]
    if named is None:
        return _Moments(law[0], matrix)
    values = list(named.values())
    return _Moments([values[i] for i in positions_of(key, list(named), "parameter")], matrix)


def read_prior(prior: Any) -> Draws | Distributions:
    """Tell distributions, a fit, and a table of draws apart."""
    if is_law(prior):
        return Distributions({None: prior})
    if hasattr(type(prior), "cov_params"):
        return _from_fit(prior.params, prior.cov_params())
    if isinstance(prior, tuple) and len(prior) == 2 and not is_table(prior):
        return _from_fit(*prior)
    named = (
        prior
        if isinstance(prior, Mapping)
        else as_labelled(prior)
        if is_pandas(prior, "Series")
        else None
    )
    if named and any(is_law(law) or isinstance(key, tuple) for key, law in named.items()):
        return Distributions({key: _block(key, law) for key, law in named.items()})
    if not is_table(prior) or named == {}:
        raise InputError(
            "a prior is a mapping of name to distribution, a joint normal distribution, a fit, a "
            "pair (mean, covariance), or a table of draws"
        )
    if named and all(isinstance(v, tuple) and len(v) == 2 for v in named.values()):
        raise InputError(
            "a (low, high) pair is not a prior: use Uniform(low, high), or a list of draws"
        )
    return Draws(prior)
