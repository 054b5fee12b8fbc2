"""A report on any design: its value, its efficiency, and what its estimates will be like."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, cast

from torch import Tensor

from ..bounds.solution import Score, Solution
from ..criteria.base import Criterion
from ..designs.design import Design, as_design
from ..errors import DesignError, InputError, listing
from ..models.base import Model, Units
from ..models.formula import Formula
from ..models.terms import Terms
from ..runtime.tensors import own_grad_mode
from ..solvers.problem.uses import Use
from ..spaces.base import Space
from ..tables.markup import html_page, html_table, text_table
from .claims import Claims, efficiency_sentence, used_noise, value_text
from .deferred import DeferredBound
from .estimates import Estimates
from .power import powers
from .result import Result
from .strata import Freedom
from .windows import window_efficiencies

if TYPE_CHECKING:
    import pandas as pd

# Estimates that a printed report shows.
_PRINTED = 30


@dataclass(frozen=True)
class Evaluation(Claims):
    """A design's `value` and a tight lower bound on its efficiency; see `evaluate`.

    Its members describe the m estimates: `standard_errors` is a series of m, and `correlations` an
    (m, m) frame.

    >>> report = td.evaluate([-1, 0, 0, 1], "x + x^2", td.Box({"x": (-1, 1)}))
    >>> report.standard_errors.round(3).tolist()
    [0.707, 0.707, 1.0]
    """

    design: Design
    value: float
    #: What is wrong with the design, if anything.
    explanation: str
    #: The standard deviation of one run's noise.
    noise: float
    worst_parameters: list[dict[str, float]]
    _score: Score = field(repr=False, compare=False)
    _bound: DeferredBound = field(repr=False, compare=False)
    #: The criterion under which the design was scored.
    criterion: Criterion = field(repr=False, compare=False)
    _is_coded: bool = field(default=False, repr=False)
    _uses: tuple[Use, ...] = field(default=(), repr=False)

    @property
    def _solution(self) -> Solution:  # type: ignore[override]
        return self._bound.solution()

    @property
    def efficiency_bound(self) -> float:
        """A lower bound on the efficiency. The first use may have to solve for the optimum."""
        return self._solution.efficiency_bound

    @property
    def model(self) -> Model:
        """The model, as it was bound to the space."""
        return self._score.problem.regression.model

    @property
    def space(self) -> Space:
        """The space whose designs this one is compared with."""
        return self._score.problem.space

    @property
    def coded(self) -> "Evaluation":
        """This report with the estimates of a formula's numeric factors scaled to [-1, 1].

        The model, the design, the value and the bound stay as they are.
        """
        return replace(self, _is_coded=True)

    @property
    def units(self) -> str:
        """The units of the estimates, in words."""
        units = self._units()
        if units is None:
            return "in the factors' own units"
        space = self.space
        is_odd = (space.low + space.high != 0) & (space.low.new_tensor(units.centre) == 0)
        odd = [
            n
            for n, o in zip(space.names, is_odd, strict=True)
            if o and n not in space.factors.labels
        ]
        rest = f", except {listing(odd)}: centring would change the model" * bool(odd)
        return f"in coded units, with each range as [-1, 1]{rest}"

    @property
    def has_known_noise(self) -> bool:
        """Whether the mean fixes the variance, as for counts, so that tests need no spare run."""
        return self._score.problem.regression.model.has_known_noise()

    def _units(self) -> Units | None:
        """Return the coded units, if they are wanted and differ from the factors' own."""
        model = self._score.problem.regression.model
        units = model.coded_units(self.space) if self._is_coded else None
        return units if units and (any(units.centre) or set(units.scale) != {1}) else None

    def _estimates(self, from_data: bool = False, is_averaged: bool = False) -> Estimates:
        with own_grad_mode():
            variance = self.noise**2 / (self.design.runs or 1)
            return Estimates(self._score, variance, self._units(), from_data, is_averaged)

    @property
    def standard_errors(self) -> "pd.Series":
        """Each estimate's standard error, infinite if it is not estimable.

        For a design with weights and no number of runs, divide by the root of that number.
        """
        estimates = self._estimates()
        return _series(estimates.errors.tolist(), estimates.names, "standard error")

    @property
    def correlations(self) -> "pd.DataFrame":
        """The correlations between the estimates."""
        import pandas as pd

        estimates = self._estimates()
        return pd.DataFrame(estimates.correlations.cpu().numpy(), estimates.names, estimates.names)

    @property
    def relative_standard_errors(self) -> "pd.Series":
        """The standard errors in percent of the guessed parameters."""
        estimates = self._estimates()
        if estimates.guess is None:
            raise InputError("relative standard errors need a model with guessed parameters")
        errors = 100 * estimates.errors / estimates.guess.to(estimates.errors).abs()
        return _series(errors.tolist(), estimates.names, "relative standard error, %")

    @property
    def variance_inflation(self) -> "pd.Series":
        """Each estimate's variance over what it would be if its column were orthogonal."""
        estimates = self._estimates(from_data=True)
        with own_grad_mode():
            factors = _series(estimates.inflation().tolist(), estimates.names, "variance inflation")
        return factors.drop("Intercept", errors="ignore")

    @property
    def degrees_of_freedom(self) -> "pd.Series":
        """Those of the model, of any blocks, and of the residual: pure error and lack of fit."""
        if self.design.runs is None:
            raise InputError(
                "degrees of freedom need a number of runs: evaluate design.round(runs)"
            )
        counts = self._freedom(self._estimates(from_data=True)).counts
        return _series(list(counts.values()), list(counts), "degrees of freedom")

    @property
    def strata(self) -> "pd.Series":
        """The entry of `degrees_of_freedom` against which each parameter is tested."""
        if self.design.runs is None:
            raise InputError("strata need a number of runs: evaluate design.round(runs)")
        estimates = self._estimates(from_data=True)
        return _series(self._freedom(estimates).sources, estimates.names, "stratum")

    def _freedom(self, estimates: Estimates) -> Freedom:
        if not self.model.has_residuals:
            raise InputError(
                "a population has no degrees of freedom to count: its tests are Wald's"
            )
        with own_grad_mode():
            return Freedom(estimates, self.design)

    def aliases(self, larger: Any = "interaction") -> "pd.DataFrame":
        """Return the bias of each estimate for a unit of each term that a `larger` formula adds."""
        import pandas as pd

        larger = Formula(larger, self.space) if isinstance(larger, str) else larger
        if not isinstance(larger, Terms):
            raise InputError("the larger model must be a formula, such as 'interaction'")
        larger, estimates = larger.on_space(self.space), self._estimates(from_data=True)
        with own_grad_mode():
            table, names = estimates.aliases(cast(Terms, larger))
        return pd.DataFrame(table.cpu().numpy(), estimates.names, names)

    def power(self, effects: Any, *, alpha: float = 0.05) -> "pd.Series":
        """Return the chance that a two-sided test at level `alpha` finds each of the `effects`.

        `effects` is one size for all parameters, a list, or a mapping by name. The name of a whole
        term, such as a factor with text levels, takes an effect for each of its parameters, or one
        difference that some two levels have. The test is F, or Student's t, if the noise must be
        estimated, and Wald's for counts and proportions.

        In the `coded` report, an effect is averaged over the levels of the text factors that it
        interacts with, and a mixture is in proportions. Where the information depends on the
        parameters, it is taken at the effect, with the other parameters as guessed.
        """
        if self.design.runs is None:
            raise InputError("power needs a number of runs: evaluate design.round(runs)")
        is_formula = self.model.coded_units(self.space) is not None
        estimates = self._estimates(from_data=True, is_averaged=self._is_coded and is_formula)
        errors = None
        if not self.has_known_noise:
            freedom = self._freedom(estimates)
            errors = [(source, freedom.counts[source]) for source in freedom.sources]
        with own_grad_mode():
            found = powers(estimates, effects, alpha, errors)
        return _series(list(found.values()), list(found), "power")

    def window_efficiency(self, within: Any) -> "pd.Series":
        """Return the efficiency left if each sample may be early or late by up to `within`.

        That is a number, one for each sample, or a function of the planned times. The result is
        against this design as planned: "typical" has the times uniform in their windows, and
        "worst" is the least that a search finds.
        """
        with own_grad_mode():
            found = window_efficiencies(self._score, within)
        return _series(list(found.values()), list(found), "efficiency")

    def prediction_variance(self, points: Any) -> Tensor:
        """Return the (n,) variance of the predicted mean at points or rows of a frame."""
        estimates = self._estimates()
        with own_grad_mode():
            return estimates.prediction_variance(as_design(points, estimates.basis.space).points)

    def _bound_lines(self) -> list[str]:
        try:
            solution = self._bound.if_cheap()
        except DesignError as error:
            return [f"There is no bound on the efficiency: {error}."]
        if solution is None:
            return ["The bound on the efficiency takes longer: ask for .efficiency_bound."]
        return [efficiency_sentence(solution, self.design.runs), self.proof_note]

    def _summary(self) -> tuple[list[str], list[str], list[list[str]], list[str]]:
        """Return the lines above the table of estimates, its header and rows, and those below."""
        criterion, runs, coded = self.criterion, self.design.runs, self.coded
        regression, errors = self._score.problem.regression, coded.standard_errors
        columns = {"error": errors}
        is_formula = regression.model.coded_units(self.space) is not None
        if is_formula:
            columns["inflation"] = coded.variance_inflation.reindex(errors.index)
        elif regression.model.nominal is not None:
            columns["error, %"] = self.relative_standard_errors
        if coded._units() is not None and not self._is_coded:
            columns["error in own units"] = self.standard_errors
        title = "Standard errors" + " with the prior" * (regression.prior is not None)
        title += ", times the root of the number of runs" * (runs is None)
        before = [
            f"Value under the {criterion.name} criterion: "
            + value_text(self.value, criterion, self._score),
            *self._bound_lines(),
            self.explanation,
            *self._score.problem.notes,
            *self._limit_lines(),
            title
            + f", for noise {self.noise:g}" * (self.model.has_residuals or self.noise != 1)
            + f", {coded.units}" * is_formula
            + ":",
        ]
        cells = (["" if math.isnan(v) else f"{v:.5g}" for v in c] for c in columns.values())
        rows = [list(row) for row in zip(errors.index, *cells, strict=True)]
        header, after = ["", *columns], []
        if self.model.has_residuals and any(
            not stratum.is_fixed for stratum in self.design.layout.strata
        ):
            header.append("stratum")
            rows = [[*row, name] for row, name in zip(rows, coded.strata, strict=True)]
        texts = {self.space.factors.index(name) for name in self.space.factors.labels}
        if any(columns & texts for columns in self.model.interactions()):
            after.append(
                "An effect that interacts with a text factor is shown at that factor's first "
                "level. `.coded.power` averages it over the levels."
            )
        if runs is not None and self.model.has_residuals:
            _, *between, residual, pure, lack = self.degrees_of_freedom
            after += [
                f"Degrees of freedom between {stratum.described()}: {count}."
                for stratum, count in zip(self.design.layout.strata, between, strict=True)
            ]
            after.append(
                f"Residual degrees of freedom: {residual}, of which {pure} for pure error and "
                f"{lack} for lack of fit."
            )
        return list(filter(None, before)), header, rows, after

    def __str__(self) -> str:
        before, header, rows, after = self._summary()
        if len(rows) > _PRINTED:
            after.insert(0, f"... {len(rows) - _PRINTED} more: see .standard_errors")
        return "\n".join([*before, text_table(header, rows[:_PRINTED]), *after])

    __repr__ = __str__

    def _repr_html_(self) -> str:
        before, header, rows, after = self._summary()
        return html_page(before, html_table(header, rows), after)


def _series(values: list[Any], names: list[str], title: str) -> "pd.Series":
    import pandas as pd

    return pd.Series(values, names, name=title)


def make_evaluation(
    design: Design,
    solution: Score,
    bound: DeferredBound,
    criterion: Criterion,
    noise: float,
    flaws: Sequence[str] = (),
) -> Evaluation:
    """Put the `solution` that scores `design` in the user's terms."""
    problem = solution.problem
    notes = list(flaws)
    if solution.level == -math.inf:
        estimates = Estimates(solution, 1.0)
        lost = [
            name
            for name, gone in zip(estimates.names, estimates.lost.tolist(), strict=True)
            if gone
        ]
        notes.append(
            f"The design is singular: its {len(design.merged().points)} distinct points cannot "
            f"estimate {listing(lost) or 'the model in every scenario'}"
            f"{' in these blocks' * bool(design.layout.strata)}."
        )
    outside = int((~problem.space.contains(solution.design.points)).sum())
    if outside:
        notes.append(
            f"{outside} of its points lie outside the space; the bound is against designs inside."
        )
    return Evaluation(
        design,
        solution.problem.value(solution.level),
        " ".join(notes),
        used_noise(noise, problem.regression.model),
        solution.worst_parameters,
        solution,
        bound,
        criterion,
    )


def report_on(result: Result, noise: float) -> Evaluation:
    """Return the report on a result's runs, old and new, without solving again."""
    solution = result._solution
    problem = solution.problem
    everything = replace(
        solution, problem=problem.of_runs(), design=problem.all_runs(solution.design)
    )
    return Evaluation(
        result.combined,
        result.value,
        "",
        used_noise(noise, solution.problem.regression.model),
        result.worst_parameters,
        everything,
        DeferredBound(solution),
        result.criterion,
    )
