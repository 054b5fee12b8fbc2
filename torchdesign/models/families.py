"""Response distributions, and the links of generalised linear models."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from ..errors import ModelError, unknown_name
from ..expressions.operations import normal_cdf


class Family(NamedTuple):
    """A response whose variance is mu^power (1 - mu)^upper_power, for means that are `allowed`."""

    power: int
    upper_power: int
    link: str
    allowed: str

    def admits(self, mean: Tensor) -> Tensor:
        """Say which means are possible. NaN passes, to be reported as such."""
        # A probability that is a sum of terms can pass 1 by rounding.
        above = (mean > 1 + 1e-12) & bool(self.upper_power)
        return ~(above | (mean < 0) & bool(self.power) | (mean == 0) & (self.power == 2))

    def deviation(self, mean: Tensor) -> Tensor:
        """Return the standard deviation, without squaring a huge mean."""
        return (mean * (1 - mean).clamp_min(0) if self.upper_power else mean) ** (self.power / 2)


_BINOMIAL = Family(1, 1, "logit", "a probability must lie in [0, 1]")
_GAUSSIAN = Family(0, 0, "identity", "")
FAMILIES = {
    "gaussian": _GAUSSIAN,
    "normal": _GAUSSIAN,
    "binomial": _BINOMIAL,
    "bernoulli": _BINOMIAL,
    "poisson": Family(1, 0, "log", "a Poisson mean cannot be negative"),
    "gamma": Family(2, 0, "inverse", "a gamma mean must be positive"),
}


class Link(NamedTuple):
    """Functions of the linear predictor, in logs so that they hold far into the tails."""

    mean: Callable[[Tensor], Tensor]
    log_slope: Callable[[Tensor], Tensor]
    log_mean: Callable[[Tensor], Tensor]
    log_complement: Callable[[Tensor], Tensor]


def _gumbel(eta: Tensor) -> Tensor:
    # Beyond this the weight is zero already, and exp would overflow.
    return eta.clamp_max(50).exp()


def _log_cloglog(eta: Tensor) -> Tensor:
    # Below -40 the mean equals exp(eta) to rounding.
    return (-(-_gumbel(eta.clamp_min(-40))).expm1()).log() + (eta + 40).clamp_max(0)


def _cauchy(eta: Tensor) -> Tensor:
    return torch.atan2(torch.ones_like(eta), -eta) / math.pi


LINKS = {
    "logit": Link(
        torch.sigmoid,
        lambda eta: logsigmoid(eta) + logsigmoid(-eta),
        logsigmoid,
        lambda eta: logsigmoid(-eta),
    ),
    "probit": Link(
        normal_cdf,
        lambda eta: -(eta**2 + math.log(2 * math.pi)) / 2,
        torch.special.log_ndtr,
        lambda eta: torch.special.log_ndtr(-eta),
    ),
    "cloglog": Link(
        lambda eta: _log_cloglog(eta).exp(),
        lambda eta: eta - _gumbel(eta),
        _log_cloglog,
        lambda eta: -_gumbel(eta),
    ),
    "loglog": Link(
        lambda eta: (-_gumbel(-eta)).exp(),
        lambda eta: -eta - _gumbel(-eta),
        lambda eta: -_gumbel(-eta),
        lambda eta: _log_cloglog(-eta),
    ),
    "cauchit": Link(
        _cauchy,
        lambda eta: -(math.pi * (1 + eta**2)).log(),
        lambda eta: _cauchy(eta).log(),
        lambda eta: _cauchy(-eta).log(),
    ),
    "log": Link(
        lambda eta: eta.clamp_min(-700).exp(),
        torch.clone,
        torch.clone,
        lambda eta: (-eta.expm1()).log(),
    ),
    "identity": Link(torch.clone, torch.zeros_like, torch.log, lambda eta: (-eta).log1p()),
    "inverse": Link(
        torch.reciprocal,
        lambda eta: -2 * eta.abs().log(),
        lambda eta: -eta.log(),
        lambda eta: (-1 / eta).log1p(),
    ),
    "sqrt": Link(
        torch.square,
        lambda eta: (2 * eta.abs()).log(),
        lambda eta: 2 * eta.abs().log(),
        lambda eta: (-(eta**2)).log1p(),
    ),
}


def choose(name: Any, options: Mapping[str, Any], kind: str) -> str:
    """Return the key of `options` that `name` spells, in any letter case."""
    if not isinstance(name, str) or name.lower() not in options:
        raise ModelError(unknown_name(name, options, kind))
    return name.lower()
