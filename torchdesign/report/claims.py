"""What is said of a bound, and of how far it has been proved."""

import math
import warnings
from typing import TYPE_CHECKING

from ..bounds.proof.values import has_rule
from ..bounds.solution import Score, Solution
from ..criteria.base import Criterion
from ..criteria.maximin import Maximin
from ..errors import DesignWarning, UntraceableError
from ..models.base import Model
from ..solvers.problem.uses import Use
from ..spaces.search.maximizer import Method

if TYPE_CHECKING:
    import pandas as pd

# Limits that a printed result shows.
_PRINTED = 8
# Beyond its slack, a finished proof gives away at most this share of the bound to rounding.
_GIVEN_AWAY = 1e-6


def is_proved(solution: Solution) -> bool:
    """Say whether the proof has reached the bound."""
    bound, proved = solution.efficiency_bound, solution.proved_bound
    return proved > 0 and proved >= bound * (1 - solution.certificate.slack - _GIVEN_AWAY)


def bound_method(solution: Solution) -> str:
    """Name the weakest of the searches on which a bound rests."""
    method = solution.certificate.method
    if solution.is_cut_short:
        return Method.CUT_SHORT.value
    if method is Method.ENUMERATED and not solution.problem.objective.has_searched_cases:
        return method.value
    return "proved" if is_proved(solution) else Method.SEARCHED.value


def _percent(bound: float) -> str:
    """Write a bound, rounding it down."""
    digits = 4 if bound > 0.9999 else 2
    return f"{math.floor(min(bound, 1 - 1e-9) * 10 ** (digits + 2)) / 10**digits:.{digits}f}%"


def value_text(value: float, criterion: Criterion, solution: Score) -> str:
    """Write a value with its meaning. M is a mean over the runs, whatever their number."""
    is_ratio = isinstance(criterion, Maximin) and criterion.standardized
    unit = solution.problem.regression.space.factors.run_noun.removesuffix("s")
    scale = "" if is_ratio else f", scaled to one {unit}"
    return f"{value:.7g} ({criterion.meaning}{scale}){_value_caveat(solution)}"


def _value_caveat(solution: Score) -> str:
    """Return what must follow a value whose worst case, or prior mean, is not known for sure."""
    caveat = ", among the cases tried; the true worst case may be worse" * solution.is_provisional
    if math.isnan(error := solution.integration_error):
        return f"{caveat}, under a rule of integration that was not checked"
    if error:
        return f"{caveat}; a finer rule of integration moves it by {error:.2%} in efficiency"
    return caveat


def proof_note(solution: Solution) -> str:
    """Say why a bound has no proof, or only a weaker one; else nothing."""
    certificate = solution.certificate
    if certificate.unproved:
        return f"No proof: {certificate.unproved}."
    if certificate.proof is None or is_proved(solution) or solution.efficiency_bound == 0:
        return ""
    if (proved := _percent(solution.proved_bound)) == _percent(solution.efficiency_bound):
        return "That is proved to the digits shown; beyond them it rests on a search."
    return f"That rests on a search: the proof reached only {proved}."


def _rests_on_rule(solution: Solution) -> bool:
    """Say whether the criterion is an integral, over a prior or over the space."""
    try:
        return has_rule(solution.problem.objective)
    except UntraceableError:
        return solution.integration_error != 0


def efficiency_sentence(solution: Solution, runs: int | None, limit: str | None = None) -> str:
    """Put a bound in words. A `limit` on the points, if any, is what keeps it from 100%."""
    bound, proof = solution.efficiency_bound, solution.certificate.proof
    if solution.is_cut_short:
        what = "value and the bound" if solution.is_provisional else "bound"
        percent = _percent(bound)
        return (
            f"The search behind the {what} was cut short, so {percent} efficient may be too high."
        )
    rule = ", for the rule of integration used" if _rests_on_rule(solution) else ""
    sentence = f"The design is at least {_percent(bound)} efficient{rule}."
    if proof is not None and is_proved(solution):
        percent = _percent(solution.proved_bound)
        sentence = f"The design is proved to be at least {percent} efficient{rule}."
    if (runs is not None or limit) and 0 < bound < 0.9999:
        limit = limit or f"{runs} {solution.problem.regression.space.factors.run_noun}"
        yardstick = solution.certificate.problem.yardstick
        sentence += f" That is against {yardstick}; {limit} may be unable to reach 100%."
    return sentence


def used_noise(noise: float, model: Model) -> float:
    """Return the factor on the standard errors, and warn if the model has a noise already."""
    if noise == 1 or not model.has_known_noise():
        return noise
    if model.has_residuals:
        warnings.warn(
            f"the mean fixes this model's variance, so noise={noise:g} is taken as the root of a "
            "dispersion, and multiplies every standard error. Leave it out unless that is meant",
            DesignWarning,
            stacklevel=2,
        )
        return noise
    warnings.warn(
        f"noise={noise:g} is ignored: a Population has its own, as additive= and proportional=",
        DesignWarning,
        stacklevel=2,
    )
    return 1.0


class Claims:
    """What results and evaluations tell of their bound."""

    _solution: Solution
    _uses: tuple[Use, ...]

    @property
    def limits(self) -> "pd.DataFrame":
        """Each limit's use, and its price: the efficiency that a unit more would buy.

        Prices are those of the best weights. A negative one is a loss.
        """
        import pandas as pd

        columns = ["limit", "used", "relation", "bound", "met", "price"]
        return pd.DataFrame(list(self._uses), columns=columns).set_index("limit")

    def _limit_lines(self) -> list[str]:
        """Return a line for each limit; of many, for those that have the highest prices."""
        dearest = sorted(self._uses, key=lambda use: (use.is_met, -abs(use.price)))[:_PRINTED]
        lines = [
            f"Limit: {use.name} is {use.used:.6g}, for {use.relation} {use.bound:g}; "
            f"price {use.price:.3g}."
            for use in self._uses
            if use in dearest
        ]
        return lines + [f"... {len(self._uses) - len(lines)} more: see .limits"] * (
            len(self._uses) > len(lines)
        )

    @property
    def model(self) -> Model:
        """The model, as it was bound to the space."""
        return self._solution.problem.regression.model

    @property
    def proved_bound(self) -> float:
        """As much of `efficiency_bound` as has been proved; 0 if nothing has."""
        return self._solution.proved_bound

    @property
    def proof_note(self) -> str:
        """Why the bound has no proof, or only a weaker one. Empty if none was wanted."""
        return proof_note(self._solution)

    @property
    def bound_method(self) -> str:
        """How the bound's maximum was found: "proved", "enumerated", "searched" or "cut short"."""
        return bound_method(self._solution)
