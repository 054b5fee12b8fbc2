"""The chance that a test finds an effect."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..blocks import plural
from ..errors import DesignWarning, InputError, listing
from ..tables.labelled import as_labelled
from ..tensors import as_number, as_tensor
from ..text.names import in_order
from .estimates import Estimates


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
    if errors is not None and all(errors[p][1] < 1 for own, _ in tests.values() for p in own):
        raise InputError(
            f"the design has no {_spare(errors[next(iter(tests.values()))[0][0]][0])}, so no test "
            "is possible"
        )
    found = {}
    untested: dict[str, list[str]] = {}
    for name, (positions, sizes) in tests.items():
        # scipy's noncentral laws are undefined at a shift of exactly 0, and overflow far out.
        shift, count = (
            np.clip(_noncentrality(estimates, positions, sizes), 1e-12, 1e8),
            len(positions),
        )
        source, freedom = (
            min((errors[p] for p in positions), key=lambda e: e[1]) if errors else ("", None)
        )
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


def _noncentrality(estimates: Estimates, positions: list[int], sizes: np.ndarray) -> float:
    """A single size for several parameters is that of their least favourable difference."""
    errors = estimates.errors[positions].cpu().numpy()
    if not np.isfinite(errors).all():
        return 0.0
    correlations = estimates.correlations[positions][:, positions].cpu().numpy()
    if len(sizes) == len(positions):
        return float(sizes / errors @ np.linalg.solve(correlations, sizes / errors))
    covariance = np.pad(correlations * np.outer(errors, errors), (1, 0))
    variances = covariance.diagonal()
    return float(sizes[0] ** 2 / (variances + variances[:, None] - 2 * covariance).max())


def _read_effects(effects: Any, estimates: Estimates) -> dict[str, tuple[list[int], np.ndarray]]:
    """Return the parameters of each test, and their sizes."""
    names, basis = estimates.names, estimates.basis
    if (named := as_labelled(effects)) is None:
        sizes = as_tensor(effects, "effects").flatten()
        if len(sizes) not in (1, len(names)):
            raise InputError(
                f"{len(sizes)} effects were given for the {len(names)} parameters {listing(names)}"
            )
        every = sizes.expand(len(names)).numpy()
        return {name: ([i], every[i, None]) for i, name in enumerate(names)}
    if not named:
        raise InputError("no effect was given")
    singles = iter(basis.positions(label for label in named if not basis.model.whole_term(label)))
    tests = {}
    for label, given in named.items():
        if not (positions := basis.model.whole_term(label)):
            name = basis.all_names[next(singles)]
            if name not in names:
                raise InputError(f"fixed blocks absorb {name}, so it cannot be tested")
            tests[name] = [names.index(name)], np.array([as_number(given, f"the effect of {name}")])
            continue
        positions = [basis.kept.index(p) for p in positions if p in basis.kept]
        if (by_name := as_labelled(given)) is not None:
            given = _in_order(by_name, [names[i] for i in positions])
        values = as_tensor(given, f"the effects of {label}").flatten().numpy()
        if len(values) not in (1, len(positions)):
            raise InputError(
                f"{label} needs one difference, or an effect for each of its {len(positions)} "
                f"parameters, {listing(names[i] for i in positions)}; {len(values)} were given"
            )
        tests[str(label)] = positions, values
    return tests


def _in_order(effects: Mapping[Any, Any], names: list[str]) -> list[Any]:
    """Order a term's effects, which name its parameters or their levels. The rest are zero."""
    levels = [name.partition("[")[2].removeprefix("T.").removesuffix("]") for name in names]
    return in_order(effects, names, "parameter", levels, default=0.0)
