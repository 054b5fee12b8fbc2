"""The chance that a test finds an effect."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..errors import InputError, listing
from ..tables.labelled import as_labelled
from ..tensors import as_number, as_tensor
from ..text.names import in_order
from .estimates import Estimates


def powers(estimates: Estimates, effects: Any, alpha: Any, freedom: int | None) -> dict[str, float]:
    """Return the power of an F test with this residual `freedom`; of Wald's test, if `None`."""
    from scipy import stats

    if not 0 < as_number(alpha, "alpha") < 1:
        raise InputError(f"alpha must lie between 0 and 1, not {alpha}")
    tests = _read_effects(effects, estimates)
    if freedom is not None and freedom < 1:
        raise InputError(
            "the design has no run to spare for estimating the noise, so no test is possible"
        )
    found = {}
    for name, (positions, sizes) in tests.items():
        # scipy's noncentral laws are undefined at a shift of exactly 0, and overflow far out.
        shift, count = (
            np.clip(_noncentrality(estimates, positions, sizes), 1e-12, 1e8),
            len(positions),
        )
        if freedom is None:
            found[name] = stats.ncx2.sf(stats.chi2.isf(alpha, count), count, shift)
        else:
            found[name] = stats.ncf.sf(stats.f.isf(alpha, count, freedom), count, freedom, shift)
    return found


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
            name = names[position := next(singles)]
            tests[name] = [position], np.array([as_number(given, f"the effect of {name}")])
            continue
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
