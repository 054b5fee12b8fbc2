"""How many runs an experiment needs."""

import inspect
import math
import numbers
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from ..criteria.names import as_criterion
from ..designs.blocks import MAX_BLOCKED_RUNS
from ..errors import (
    ClashError,
    CrowdedError,
    DesignWarning,
    InputError,
    NotEstimableError,
    UntestableError,
    listing,
    unknown_name,
)
from ..report.evaluation import Evaluation, report_on
from ..report.result import Result
from ..report.status import Status
from ..runtime.tensors import as_count, as_number, own_grad_mode
from ..runtime.thread_warnings import silenced
from ..solvers.problem.groups import Groups
from ..spaces.base import Space, check_space
from .optimal import optimal_design
from .reading import arrangement_of
from .refusals import Options
from .scoring import evaluate

# One run more can lower the least power, so this many counts below a sufficient one must fail.
_CONFIRMING = 3
# The first count that is tried, and the factor by which each too small one is raised.
_FIRST, _GROWTH = 4, 1.6


class _Attempt(NamedTuple):
    """The sheet for a number of runs and its `weak` effects, or the `error` that there is none."""

    result: Result | None
    weak: list[str]
    error: InputError | None = None


class _Counts:
    """Finds the least multiple of a `step`, up to `most` runs, at which an `attempt` has the power.

    With limits some counts may have no sheet, though smaller and larger ones do.
    """

    def __init__(
        self, attempt: Callable[[int], _Attempt], step: int, most: int, has_limits: bool
    ) -> None:
        self._try, self._step, self._has_limits = attempt, step, has_limits
        self._last = most // step
        self.tried: dict[int, _Attempt] = {}

    @property
    def best(self) -> Result | None:
        """The smallest sheet so far that has the power."""
        enough = [n for n, found in self.tried.items() if found.result and not found.weak]
        return self.tried[min(enough)].result if enough else None

    def _at(self, count: int) -> _Attempt:
        if (runs := count * self._step) not in self.tried:
            self.tried[runs] = self._try(runs)
        return self.tried[runs]

    def _enough_up_to(self, count: int, low: int) -> int | None:
        """Return the last count above `low` that can meet the limits, if it has enough runs."""
        for own in range(count, low, -1):
            found = self._at(own)
            if found.result is not None:
                return None if found.weak else own
            if isinstance(found.error, CrowdedError):
                return own
            if not self._has_limits:
                break
        return None

    def _is_beyond_limits(self, count: int) -> bool:
        """Weights can meet the limits at an unbroken range of counts. Say if this is above it."""
        met = [n for n, found in self.tried.items() if not isinstance(found.error, ClashError)]
        has_sheets = any(self.tried[n].result for n in met)
        return has_sheets and isinstance(self._at(count).error, ClashError)

    def search(self) -> None:
        """Raise the count until it is enough, bisect, and try a few counts below."""
        low, count = 0, min(math.ceil(_FIRST / self._step), self._last)
        while (high := self._enough_up_to(count, low)) is None:
            if count == self._last or self._is_beyond_limits(count):
                return
            low, count = count, min(math.ceil(_GROWTH * count), self._last)
        while high - low > 1:
            middle = (low + high) // 2
            found = self._enough_up_to(middle, low)
            low, high = (middle, high) if found is None else (low, found)
        below = range(max(high - _CONFIRMING, 1), high)
        while fewer := [n for n in below if self._enough_up_to(n, n - 1)]:
            below = range(max(fewer[0] - _CONFIRMING, 1), fewer[0])

    def failure(self, power: float) -> InputError:
        """Say why no count will do."""
        sheets = [runs for runs, found in self.tried.items() if found.result is not None]
        last = self.tried[max(self.tried)]
        crowded = any(isinstance(found.error, CrowdedError) for found in self.tried.values())
        if not sheets and last.error is not None and not crowded:
            if not self._has_limits:
                return last.error
            return type(last.error)(f"with {max(self.tried)} runs, and with fewer, {last.error}")
        if crowded or isinstance(last.error, ClashError):
            what = "rules" if crowded else "limits"
            return InputError(
                f"at most {max(sheets, default=0)} runs were found to obey the {what}, and they do "
                f"not give a power of {power:g}: loosen the {what}, or look for larger effects"
            )
        return InputError(
            f"{max(sheets)} runs do not give a power of {power:g} for "
            f"{listing(self.tried[max(sheets)].weak)}, in the best sheet found for the criterion: "
            "allow more runs, by most= or by more rows of covariates, or look for larger effects"
        )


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
    A single size is for every term but the intercept; for a text factor, between any two levels.
    `options` go to `optimal_design`, which is called for each number of runs tried, up to `most`.
    That number keeps blocks of a `size` whole and counted ones equal, and the units are chosen from
    any `covariates`. Ctrl-C returns the smallest sheet so far that has the power, if there is one.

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
    step, most = _allowed_counts(check_space(space), criterion, options, most)

    def attempt(runs: int) -> _Attempt:
        try:
            result = optimal_design(model, space, criterion, runs=runs, **options)
        except (ClashError, CrowdedError, NotEstimableError) as error:
            return _Attempt(None, [], error)
        if result.status is Status.INTERRUPTED:
            raise KeyboardInterrupt
        with own_grad_mode():
            report = report_on(result, noise)
        return _Attempt(result, _weak(report, coded, effects, alpha, power))

    counts = _Counts(attempt, step, most, has_limits=bool(options.get("subject_to")))
    try:
        counts.search()
    except KeyboardInterrupt:
        if counts.best is None:
            raise
        message = "the search was interrupted, so fewer runs may also have the power"
        warnings.warn(message, DesignWarning, stacklevel=2)
        return replace(counts.best, status=Status.INTERRUPTED)
    if counts.best is None:
        raise counts.failure(power)
    if (old := counts.best.existing) is not None and counts.best.design.runs == step:
        precision = options.get("prior_precision")
        with silenced(DesignWarning):
            report = evaluate(old, model, space, noise=noise, prior_precision=precision)
        if not _weak(report, coded, effects, alpha, power):
            message = "the existing runs have the power already, so the new ones are not needed"
            warnings.warn(message, DesignWarning, stacklevel=2)
    return counts.best


def _check_options(options: dict[str, Any]) -> None:
    if "runs" in options:
        raise InputError("fewest_runs chooses the number of runs; give most= to limit it")
    known = [*inspect.signature(optimal_design).parameters][3:]
    for name in options.keys() - known:
        raise InputError(unknown_name(name, known, "option"))


def _allowed_counts(
    space: Space, criterion: Any, options: dict[str, Any], most: int
) -> tuple[int, int]:
    """Return the number that the runs must be a multiple of, and the most that there can be."""
    given: dict[str, Any] = {
        name: options.get(name) for name in ("existing", "blocks", "covariates")
    }
    groups = None if options.get("groups") is None else Groups(options["groups"], space)
    arrangement = arrangement_of(space, Options(as_criterion(criterion), **given), groups)
    if (arrangement and arrangement.runs) or (groups and groups.runs):
        raise InputError(
            "the sizes or labels of the blocks or groups fix the number of runs, so fewest_runs "
            "cannot choose it: give Blocks a size= or a count, and groups no sizes"
        )
    step = len(groups.values) if groups else 1
    if arrangement is not None:
        step, most = arrangement.step, min(most, arrangement.units or most, MAX_BLOCKED_RUNS)
    if step > most:
        raise InputError(f"the runs must be a multiple of {step}, but there can be only {most}")
    return step, most


def _as_terms(report: Evaluation, names: Sequence[str]) -> list[str]:
    """Put each term of a text factor in place of its parameters, which depend on the baseline."""
    model = report.model
    terms = {
        model.parameter_names[position]: term
        for term, positions in model.term_positions().items()
        for position in positions
        if "[T." in model.parameter_names[position]
    }
    return [terms.get(name, name) for name in names]


def _weak(
    report: Evaluation, is_coded: bool, effects: Any, alpha: float, power: float
) -> list[str]:
    """Return the effects that have too little power."""
    report = report.coded if is_coded else report
    if isinstance(effects, numbers.Real):
        names = report.standard_errors.index.drop("Intercept", errors="ignore")
        effects = dict.fromkeys(_as_terms(report, names) if is_coded else names, effects)
        if not effects:
            return []
    try:
        # An effect that cannot be tested yet has no power, and needs no warning.
        with silenced(DesignWarning):
            found = report.power(effects, alpha=alpha)
    except UntestableError:
        return ["any effect"]
    if found.isna().any():
        impossible = listing(found.index[found.isna()])
        raise InputError(f"the model does not hold at the effect given for {impossible}")
    return list(found.index[found < power])
