"""How many runs an experiment needs."""

import functools
import inspect
import math
import numbers
from typing import Any, NamedTuple

from ..errors import CrowdedError, InputError, NotEstimableError, listing, unknown_name
from ..report.evaluation import Evaluation, report_on
from ..report.result import Result
from ..runtime.tensors import as_count, as_number, own_grad_mode
from ..spaces.base import Space
from .optimal import optimal_design

# One run more can lower the least power, so this many counts below a sufficient one must fail.
_CONFIRMING = 3


class _Attempt(NamedTuple):
    """The sheet for a number of runs, and its `weak` effects. Too many runs have neither."""

    result: Result | None
    weak: list[str]


def fewest_runs(
    model: Any,
    space: Space,
    effects: Any,
    power: float = 0.8,
    *,
    criterion: Any = "D",
    noise: float = 1.0,
    alpha: float = 0.05,
    coded: bool = True,
    most: int = 2000,
    **options: Any,
) -> Result:
    """Return the smallest optimal run sheet that finds each of the `effects` with this `power`.

    `effects` and `alpha` are as for `Evaluation.power`, in coded units unless `coded` is false.
    A single size is for every parameter but the intercept.
    `options` go to `optimal_design`, which is called for each number of runs tried, up to `most`.

    `model`, `space` and `criterion` are as there, and `noise` is the standard deviation of a run.

    >>> td.fewest_runs("linear", td.Box([(-1, 1)] * 2), 2, power=0.9, noise=1).design.runs
    7
    """
    power, noise = as_number(power, "power"), as_number(noise, "noise")
    most = as_count(most, "most")
    if not 0 < as_number(alpha, "alpha") < power < 1:
        raise InputError(f"give 0 < alpha < power < 1, not alpha = {alpha} and power = {power}")
    if noise <= 0:
        raise InputError(f"noise is a standard deviation, and must be positive, not {noise}")
    _check_options(options)

    @functools.cache
    def attempt(runs: int) -> _Attempt:
        try:
            result = optimal_design(model, space, criterion, runs=runs, **options)
        except CrowdedError:
            return _Attempt(None, [])
        except NotEstimableError:
            if runs == most:
                raise
            return _Attempt(None, ["any effect"])
        with own_grad_mode():
            report = report_on(result, noise)
        return _Attempt(result, _weak(report.coded if coded else report, effects, alpha, power))

    low, high = 0, min(4, most)
    while attempt(high).weak and high < most:
        low, high = high, min(math.ceil(1.6 * high), most)
    if attempt(high).weak:
        raise InputError(
            f"{most} runs do not give a power of {power:g} for {listing(attempt(high).weak)}, in "
            "the best sheet found for the criterion: raise most=, or look for larger effects"
        )
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if attempt(middle).weak else (low, middle)
    while fewer := [n for n in range(max(high - _CONFIRMING, 1), high) if not attempt(n).weak]:
        high = fewer[0]
    if (found := attempt(high).result) is None:
        raise InputError(
            f"at most {high - 1} runs were found to obey the rules, and they do not give a power "
            f"of {power:g}: loosen the rules, or look for larger effects"
        )
    return found


def _check_options(options: dict[str, Any]) -> None:
    if "runs" in options:
        raise InputError("fewest_runs chooses the number of runs; give most= to limit it")
    for name in ("blocks", "covariates", "groups"):
        if options.get(name) is not None:
            raise InputError(
                f"{name} fix the number of runs, so fewest_runs cannot choose it: try each layout "
                "with optimal_design, and look at evaluate(...).power"
            )
    known = [*inspect.signature(optimal_design).parameters][3:]
    for name in options.keys() - known:
        raise InputError(unknown_name(name, known, "option"))


def _weak(report: Evaluation, effects: Any, alpha: float, power: float) -> list[str]:
    """Return the effects that have too little power."""
    if not report.has_known_noise and report.degrees_of_freedom["residual"] < 1:
        return ["any effect"]
    if isinstance(effects, numbers.Real):
        names = report.standard_errors.index.drop("Intercept", errors="ignore")
        effects = dict.fromkeys(names, effects)
        if not effects:
            return []
    found = report.power(effects, alpha=alpha)
    if found.isna().any():
        impossible = listing(found.index[found.isna()])
        raise InputError(f"the model does not hold at the effect given for {impossible}")
    return list(found.index[found < power])
