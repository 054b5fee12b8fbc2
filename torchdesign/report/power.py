"""The chance that a test finds an effect."""

import functools
import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..designs.blocks import plural
from ..errors import DesignWarning, InputError, ModelError, UntestableError, listing
from ..expressions.names import in_order
from ..runtime.tensors import as_number, as_tensor
from ..tables.labelled import as_labelled
from .estimates import Estimates

# Each difference between levels costs a GLM two more fits of the covariance. Beyond this many,
# only those that are least precise at the guess are tried.
_MOST_DIFFERENCES = 128


class _Test(NamedTuple):
    """The `positions` of the parameters tested together, and their `sizes` under the effect.

    With (c, p) `differences`, there is one size, which the least favourable of them has. Without,
    the least favourable of some `pivots` counts; see `Estimates.if_effect`.
    """

    positions: list[int]
    sizes: np.ndarray
    differences: np.ndarray | None = None
    pivots: tuple[int, ...] = (0,)


def powers(
    estimates: Estimates, effects: Any, alpha: Any, errors: Sequence[tuple[str, int]] | None
) -> dict[str, float]:
    """Return the power of F tests, given the source of each parameter's error and its freedom.

    Without `errors` the noise is known, and the test is Wald's.
    """
    from scipy import stats

    if not 0 < as_number(alpha, "alpha") < 1:
        raise InputError(f"alpha must lie between 0 and 1, not {alpha}")
    tests = _read_effects(effects, estimates)
    tested = [position for test in tests.values() for position in test.positions]
    if errors is not None and all(errors[position][1] < 1 for position in tested):
        raise UntestableError(
            f"the design has no {_spare(errors[tested[0]][0])}, so no test is possible"
        )
    found = {}
    untested: dict[str, list[str]] = {}
    for name, test in tests.items():
        try:
            # scipy's noncentral laws are undefined at a shift of exactly 0, and overflow far out.
            shift = np.clip(_noncentrality(estimates, test), 1e-12, 1e8)
        except ModelError as error:
            message = f"the model does not hold at the effect given for {name}: {error}"
            if as_labelled(effects) is not None:
                raise InputError(message) from error
            warnings.warn(message, DesignWarning, stacklevel=3)
            found[name] = math.nan
            continue
        count, source, freedom = len(test.positions), "", None
        if errors is not None:
            source, freedom = min((errors[p] for p in test.positions), key=lambda error: error[1])
        if freedom is None:
            found[name] = stats.ncx2.sf(stats.chi2.isf(alpha, count), count, shift)
        elif freedom < 1:
            found[name] = 0.0
            untested.setdefault(source, []).append(name)
        else:
            found[name] = stats.ncf.sf(stats.f.isf(alpha, count, freedom), count, freedom, shift)
    for source, names in untested.items():
        message = f"the design has no {_spare(source)}, so {listing(names)} cannot be tested"
        warnings.warn(message, DesignWarning, stacklevel=3)
    return found


def _spare(source: str) -> str:
    if source == "residual":
        return "run to spare for estimating the noise"
    return f"{source} to spare for estimating the variance between {plural(source)}"


def _noncentrality(estimates: Estimates, test: _Test) -> float:
    """Return b' C^-1 b for the effect b, with the covariance C that holds if the effect is true."""
    positions, sizes, differences, pivots = test
    if differences is None:
        cases = (estimates.if_effect(positions, sizes, pivot) for pivot in pivots)
        return min(_squared_distance(case, positions, sizes) for case in cases)
    null = estimates.if_effect(positions, np.zeros(len(positions)), pivot=1)
    if (covariance := _covariance(null, positions)) is None:
        return 0.0
    slopes = differences @ covariance
    variances = (slopes * differences).sum(1)
    if estimates.guess is None:
        return float(sizes[0] ** 2 / variances.max())
    # Of all effects in which one difference has the size, these are the hardest to find.
    hardest = (sizes[0] * slopes / variances[:, None])[np.argsort(-variances)[:_MOST_DIFFERENCES]]
    return min(
        _squared_distance(estimates.if_effect(positions, b, pivot=1), positions, b)
        for b in (*hardest, *-hardest)
    )


def _covariance(estimates: Estimates, positions: list[int]) -> np.ndarray | None:
    errors = estimates.errors[positions].cpu().numpy()
    correlations = estimates.correlations[positions][:, positions].cpu().numpy()
    return correlations * np.outer(errors, errors) if np.isfinite(errors).all() else None


def _squared_distance(estimates: Estimates, positions: list[int], sizes: np.ndarray) -> float:
    errors = estimates.errors[positions].cpu().numpy()
    if not np.isfinite(errors).all():
        return 0.0
    correlations = estimates.correlations[positions][:, positions].cpu().numpy()
    return float(sizes / errors @ np.linalg.solve(correlations, sizes / errors))


def _differences(shapes: Sequence[tuple[int, ...]]) -> np.ndarray:
    """Return each difference between two levels of a term, as a row on its parameters.

    For an interaction, that is a difference between two such differences. Each block of the term
    has a shape: the number of parameters along each of its factors.
    """
    from scipy.linalg import block_diag

    def along(count: int) -> np.ndarray:
        levels = np.vstack([np.zeros(count), np.eye(count)])
        first, second = np.triu_indices(count + 1, 1)
        return levels[second] - levels[first]

    unit: Any = np.ones((1, 1))
    return block_diag(*(functools.reduce(np.kron, map(along, shape), unit) for shape in shapes))


def _read_effects(effects: Any, estimates: Estimates) -> dict[str, _Test]:
    """Return the test that each effect asks for."""
    names, basis = estimates.names, estimates.basis
    if (named := as_labelled(effects)) is None:
        sizes = as_tensor(effects, "effects").flatten()
        if len(sizes) not in (1, len(names)):
            raise InputError(
                f"{len(sizes)} effects were given for the {len(names)} parameters {listing(names)}"
            )
        every = sizes.expand(len(names)).numpy()
        return {name: _Test([i], every[i, None]) for i, name in enumerate(names)}
    if not named:
        raise InputError("no effect was given")
    singles = iter(basis.positions(label for label in named if not basis.model.whole_term(label)))
    tests = {}
    for label, given in named.items():
        if basis.model.whole_term(label):
            tests[str(label)] = _test_of_term(label, given, estimates)
            continue
        name = basis.all_names[next(singles)]
        if name not in names:
            raise InputError(f"fixed blocks absorb {name}, so it cannot be tested")
        size = as_number(given, f"the effect of {name}")
        tests[name] = _Test([names.index(name)], np.array([size]))
    return tests


def _test_of_term(label: Any, given: Any, estimates: Estimates) -> _Test:
    basis = estimates.basis
    whole = basis.model.whole_term(label)
    positions = [basis.kept.index(p) for p in whole if p in basis.kept]
    if not positions:
        raise InputError(f"fixed blocks absorb {label}, so it cannot be tested")
    names = [estimates.names[i] for i in positions]
    if (by_name := as_labelled(given)) is not None:
        given = _in_order(by_name, names)
    sizes = as_tensor(given, f"the effects of {label}").flatten().numpy()
    if len(whole) == len(sizes) == 1 and by_name is None:
        # The name of a factor with two levels does not say which of them is the control.
        is_single = len(basis.model.term_shapes(whole)[0]) == 1
        return _Test(positions, sizes, pivots=(0, 2) if is_single else (1,))
    if len(sizes) == len(positions):
        return _Test(positions, sizes)
    if len(sizes) != 1:
        raise InputError(
            f"{label} needs one difference, or an effect for each of its {len(positions)} "
            f"parameters, {listing(names)}; {len(sizes)} were given"
        )
    is_whole = len(positions) == len(whole)
    shapes = basis.model.term_shapes(whole) if is_whole else [(len(positions),)]
    return _Test(positions, sizes, _differences(shapes))


def _in_order(effects: Mapping[Any, Any], names: list[str]) -> list[Any]:
    """Order a term's effects, which name its parameters or their levels. The rest are zero."""
    levels = [name.partition("[")[2].removeprefix("T.").removesuffix("]") for name in names]
    return in_order(effects, names, "parameter", levels, default=0.0)
