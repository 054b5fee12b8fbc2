"""Models given by their mean response."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

from torch import nn

from ..errors import ModelError
from ..expressions.expression import Expression
from ..expressions.factors import Factors, default_names
from ..spaces.base import Space, check_space
from ..tables.labelled import as_labelled
from . import means
from .adapter import frozen_copy
from .mean_model import MeanModel


class Nonlinear(MeanModel):
    """A model given by its `mean`; autograd supplies the gradient in the parameters.

    `mean` is text such as "e0 + emax*dose/(ed50 + dose)", a list or mapping of texts for several
    responses, a function, or a module whose trainable parameters are the unknowns. A function
    names its arguments after factors and parameters, or takes `(x, theta)`. `parameters` maps each
    name to its guessed value.

    `variance` multiplies the family's variance: numbers, or text or a function of the factors,
    the parameters and `mu`. `covariance` is the (r, r) covariance of several responses.

    `space` names the factors, and can wait for the solver's. `family` is as for `GLM`. It maps (n,
    d) points to (n, m), or to (n, r, m) for r responses.

    >>> curve = td.Nonlinear("top*x/(half + x)", {"top": 1, "half": 2})
    >>> doses = td.Box({"x": (0, 10)})
    >>> td.optimal_design(curve, doses).design.points.numpy().round(3).ravel()
    array([ 1.429, 10.   ])
    """

    def __init__(
        self,
        mean: Any,
        parameters: Any = None,
        space: Space | None = None,
        *,
        family: str = "gaussian",
        variance: Any = None,
        covariance: Any = None,
    ) -> None:
        if isinstance(mean, nn.Module):
            if parameters is not None:
                raise ModelError("a module's trainable parameters are its unknowns: pass no others")
            shapes, names, nominal = means.module_parameters(mean)
        else:
            shapes, (names, nominal) = {}, means.read_parameters(parameters)
        named = as_labelled(mean)
        mean = mean if named is None else list(named.values())
        if not isinstance(parameters, Mapping) and _reads_by_position(mean, names):
            names = default_names(len(names), "theta")
        super().__init__(names, nominal, family, variance, covariance, list(named or ()))
        self._shapes, self._named = shapes, isinstance(parameters, Mapping)
        self.mean: Any = frozen_copy(mean) if shapes else [mean] if isinstance(mean, str) else mean
        if not (callable(self.mean) or (isinstance(self.mean, list | tuple) and self.mean)):
            raise ModelError(f"the mean must be text, a function or a module, not {mean!r}")
        if space is not None:
            self._read(space, check_space(space).factors)
        elif not callable(self.mean):
            self._guess_factors(0)

    def _guess_factors(self, dim: int) -> Factors:
        if callable(self.mean):
            return super()._guess_factors(dim)
        names = dict.fromkeys(name for text in self.mean for name in Expression(text).names)
        others = [name for name in names if name not in self.parameter_names]
        if set(others) <= set(default_names(dim)):
            return super()._guess_factors(dim)
        if dim > 1:
            raise ModelError("the order of the factors is unknown: pass the space to Nonlinear")
        return Factors(tuple(others))

    def _make_mean(self, space: Space | None, factors: Factors) -> means.Mean:
        if isinstance(self.mean, nn.Module):
            return means.RowwiseMean(means.ModuleCall(self.mean, factors, self._shapes))
        if callable(self.mean):
            call = means.FunctionCall(self.mean, factors, self.parameter_names, self._named)
            return means.RowwiseMean(call)
        return means.TextMean(self.mean, factors, self.parameter_names)


def _reads_by_position(mean: Any, names: Sequence[str]) -> bool:
    """Say whether a mean calls the parameters theta1, theta2, ... and not by their labels."""
    if callable(mean) and not isinstance(mean, nn.Module):
        used = getattr(getattr(mean, "__code__", None), "co_varnames", ())
    else:
        used = re.findall(r"\w+", str(mean)) if isinstance(mean, str | list | tuple) else ()
    return "theta1" in used and "theta1" not in names
