"""Regions, models and criteria restated in numpy, for the audit."""

import functools
import itertools
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import special, stats

import torchdesign as td

from . import audit
from .audit import Array, Region, Twin

exp = np.exp
# For each link: the slope of the mean, and that over the standard deviation.
LINKS = {
    "logit": lambda eta: (stats.logistic.pdf(eta), 0.5 / np.cosh(eta / 2)),
    "probit": lambda eta: (
        stats.norm.pdf(eta),
        exp(stats.norm.logpdf(eta) - (special.log_ndtr(eta) + special.log_ndtr(-eta)) / 2),
    ),
    "log": lambda eta: (exp(eta), exp(eta / 2)),
}


class Model(NamedTuple):
    """The library's model, its guess, and (x, parameters, of_mean) -> (k, n, m) in numpy."""

    model: Any
    guess: Array
    vectors: Callable[..., Array]


def box(ranges: Any, excess: Callable[[Array], Array] = lambda x: 0) -> Region:
    low, high = np.array(ranges, float).T
    return Region(
        lambda rng, n: rng.uniform(low, high, (n, len(low))),
        lambda x: np.maximum(np.maximum(low - x, x - high).max(1), excess(x)),
        low < high,
    )


def mixture(ranges: Any) -> Region:
    region = box(ranges, lambda x: abs(x.sum(1) - 1) - 1e-14)

    def propose(rng: np.random.Generator, count: int) -> Array:
        # Uniform, whichever component takes the rest; the widest one fails least often.
        points, widest = region.propose(rng, 8 * count), np.ptp(ranges, axis=1).argmax()
        points[:, widest] += 1 - points.sum(1)
        return points[region.inside(points)][:count]

    return region._replace(propose=propose)


def rows(points: Array) -> Region:
    known = set(map(tuple, points))
    return Region(
        lambda rng, n: points,
        lambda x: np.array([tuple(row) not in known for row in x]),
        np.zeros(points.shape[1], bool),
    )


def with_levels(region: Region, count: int) -> Region:
    return Region(
        lambda rng, n: np.column_stack([region.propose(rng, n), np.arange(n) % count]),
        lambda x: np.maximum(region.excess(x[:, :-1]), ~np.isin(x[:, -1], range(count))),
        np.append(region.free, False),
    )


def curve(text: str, guess: dict[str, float], mean: Callable[..., Array], space: td.Space) -> Model:
    def vectors(x: Array, parameters: Array, of_mean: bool = False) -> Array:
        steps = parameters + 1e-40j * np.eye(len(guess))[:, None]
        return np.stack([mean(x.T, *step.T[..., None]).imag for step in steps], 2) / 1e-40

    return Model(td.Nonlinear(text, guess, space), np.array([*guess.values()], float), vectors)


def linear(formula: td.Formula) -> Model:
    """Read the model matrix off the parameters' names."""

    def column(x: Array, piece: str) -> Array:
        if match := re.fullmatch(r"x(\d+)(\^2)?", piece):
            return x[:, int(match[1]) - 1] ** (2 if match[2] else 1)
        return np.ones(len(x)) if piece == "Intercept" else x[:, -1] == "abc".index(piece[-2])

    def vectors(x: Array, parameters: Array, of_mean: bool = False) -> Array:
        names = formula.parameter_names
        return np.stack([np.prod([column(x, p) for p in n.split(":")], 0) for n in names], 1)[None]

    return Model(formula, np.zeros(len(formula.parameter_names)), vectors)


def generalised(basis: Model, coefficients: Array, family: str, link: str) -> Model:
    def vectors(x: Array, parameters: Array, of_mean: bool = False) -> Array:
        (matrix,) = basis.vectors(x, parameters)
        return LINKS[link](parameters @ matrix.T)[not of_mean][..., None] * matrix

    return Model(td.GLM(basis.model, coefficients, family, link), coefficients, vectors)


def twin(
    model: Model, region: Region, criterion: Any, ranges: dict[str, Any] | None = None
) -> Twin:
    """State `criterion` in numpy. A prior is uniform on the `ranges`."""
    size, rng, guess = len(model.guess), np.random.default_rng(0), model.guess[None]
    eye, made = np.eye(size), functools.partial(Twin, region, model.vectors)
    if isinstance(criterion, td.Bayesian | td.Maximin):
        inner, is_mean = (
            twin(model, region, criterion.criterion),
            isinstance(criterion, td.Bayesian),
        )
        side = 48 if is_mean else int(2001 ** (1 / len(ranges)))
        unit, shares = (
            special.roots_sh_legendre(side) if is_mean else (np.linspace(0, 1, side), None)
        )
        scenarios = guess.repeat(side ** len(ranges), 0)
        axes = [
            low * (high / low) ** unit
            if high > 10 * low > 0 and not is_mean
            else low + (high - low) * unit
            for low, high in ranges.values()
        ]
        scenarios[:, [model.model.parameter_names.index(name) for name in ranges]] = list(
            itertools.product(*axes)
        )
        return inner._replace(
            scenarios=scenarios,
            weights=shares,
            error=1e-4 if is_mean else 1e-2,
            standardized=not is_mean and criterion.standardized,
        )
    name = criterion if isinstance(criterion, str) else criterion.name
    match name:
        case "D" | "Ds":
            columns = np.arange(size) if name == "D" else np.array(criterion.parameters)
            return made(audit.determinant(columns), guess, None, 0, len(columns))
        case "E":
            return made(audit.spectrum(np.inf), guess, None, 1)
        case "Phi":
            return made(audit.spectrum(criterion.p), guess, None, -1)
        case "compound":
            return made(
                audit.halves(audit.determinant(np.arange(size)), audit.spectrum(np.inf)),
                guess,
                None,
                0,
            )
        case "I":
            slopes = model.vectors(region.uniform(rng, 10**6), guess, True)[0]
            values, frame = np.linalg.eigh(slopes.T @ slopes / len(slopes))
            root = frame * np.sqrt(values.clip(0))
            return made(audit.variances(root[None, None]), guess, np.ones(1), -1, error=3e-2)
        case "G":
            sites = region.candidates(rng, region.uniform(rng, 50), 2000)
            return made(
                audit.variances(model.vectors(sites, guess, True)[..., None]),
                guess,
                None,
                -1,
                error=0.5,
            )
        case "L":
            values, frame = np.linalg.eigh(criterion.matrix.numpy())
            targets = (frame * np.sqrt(values * (values > 1e-12)))[None]
        case _:
            targets = {"A": eye[None], "SP": eye[..., None]}.get(name)
            targets = criterion.target.numpy()[None, :, None] if targets is None else targets
    return made(audit.variances(targets[None]), guess, None, -1)
