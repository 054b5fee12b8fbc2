"""How many runs an experiment needs."""

import functools
import math
from typing import Any

from .api import optimal_design
from .errors import InputError, NotEstimableError, listing
from .report.evaluation import Evaluation, report_on
from .report.result import Result
from .spaces.base import Space
from .tensors import as_count, as_number, own_grad_mode

# One run more can lower the least power, so this many counts below a sufficient one must fail.
_CONFIRMING = 3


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
    `options` go to `optimal_design`, which is called for each number of runs tried, up to `most`.
    """
    power, noise = as_number(power, "power"), as_number(noise, "noise")
    most = as_count(most, "most")
    if not 0 < as_number(alpha, "alpha") < power < 1:
        raise InputError(f"give 0 < alpha < power < 1, not alpha = {alpha} and power = {power}")
    if noise <= 0:
        raise InputError(f"noise is a standard deviation, and must be positive, not {noise}")
    if "runs" in options:
        raise InputError("fewest_runs chooses the number of runs; give most= to limit it")

    @functools.cache
    def attempt(runs: int) -> tuple[Result, dict[str, float]] | None:
        try:
            result = optimal_design(model, space, criterion, runs=runs, **options)
        except NotEstimableError:
            if runs == most:
                raise
            return None
        report = _report(result, noise, coded)
        if report.degrees_of_freedom["residual"] < 1 and runs < most:
            return None
        return result, dict(report.power(effects, alpha=alpha))

    def weak(runs: int) -> list[str]:
        found = attempt(runs)
        return ["any effect"] if found is None else [n for n, p in found[1].items() if p < power]

    low, high = 0, min(4, most)
    while missed := weak(high):
        if high == most:
            raise InputError(
                f"{most} runs do not give a power of {power:g} for {listing(missed)}: raise most=, "
                "or look for larger effects"
            )
        low, high = high, min(math.ceil(1.6 * high), most)
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if weak(middle) else (low, middle)
    while fewer := [n for n in range(max(high - _CONFIRMING, 1), high) if not weak(n)]:
        high = fewer[0]
    found = attempt(high)
    assert found is not None
    return found[0]


def _report(result: Result, noise: float, coded: bool) -> Evaluation:
    with own_grad_mode():
        report = report_on(result, noise)
    return report.coded if coded else report
