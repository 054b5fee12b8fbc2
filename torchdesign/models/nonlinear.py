"""Models given by their mean response."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from ..errors import ModelError
from ..factors import Factors, default_names
from ..spaces.base import Space, check_space
from ..tensors import CHUNK
from ..text.expression import Expression
from . import means
from .adapter import frozen_copy
from .base import Model, check_points, describe_parameters
from .families import FAMILIES, choose
from .noise import Variance, decorrelator

# Relative change of a parameter that tests whether the mean responds to it at all.
_NUDGE = 1e-3
# Where the variance has rounded to zero, a mean that moves less than this carries no information.
_SATURATED = 1e-9


class MeanModel(Model):
    """f = (d mu / d theta) / sd(mu), for a mean that subclasses make in `_make_mean`."""

    nominal: Tensor
    _decorrelator: Tensor | None

    def __init__(
        self, names: tuple[str, ...], nominal: Tensor, family: str, variance: Any, covariance: Any
    ) -> None:
        super().__init__(nominal)
        self.parameter_names = names
        self.family = choose(family, FAMILIES, "family")
        self.factors: Factors | None = None
        self._variance_source = [variance]
        mixing = None if covariance is None else decorrelator(covariance).to(nominal.device)
        self.register_buffer("_decorrelator", mixing)

    def _make_mean(self, space: Space | None, factors: Factors) -> means.Mean:
        raise NotImplementedError

    def _guess_factors(self, dim: int) -> Factors:
        return Factors(default_names(dim))

    def _read(self, space: Space | None, factors: Factors) -> None:
        (source,) = self._variance_source
        self._mean, self.factors = self._make_mean(space, factors), factors
        self._variance = None if source is None else Variance(source, factors, self.parameter_names)

    def on_space(self, space: Space) -> Model:
        twin = self._copy()
        twin._read(space, space.factors)
        return twin

    def forward(self, points: Tensor) -> Tensor:
        model = self
        if self.factors is None:
            model = self._copy()
            model._read(None, self._guess_factors(points.shape[-1]))
        return model.vectors_at(points, None)[0].squeeze(1)

    def is_weighted(self) -> bool:
        scaled = self._variance is not None or self._decorrelator is not None
        return scaled or FAMILIES[self.family].power > 0

    def has_known_noise(self) -> bool:
        return FAMILIES[self.family].power == 1

    def vectors_at(self, points: Tensor, values: Tensor | None, mean: bool = False) -> Tensor:
        assert self.factors is not None
        points = check_points(points, self.factors)
        values = (self.nominal[None] if values is None else values).to(points)
        most = CHUNK // (8 * self.relative_cost)
        if len(values) * len(points) > most:
            # The graph of the mean is kept for each row, and can be far larger than the result.
            if len(values) > 1:
                return torch.cat([self.vectors_at(points, part, mean) for part in values.chunk(2)])
            return torch.cat(
                [self.vectors_at(part, values, mean) for part in points.split(most)], 1
            )
        if points.requires_grad and torch.is_grad_enabled():
            points = points.view_as(points)
            points.register_hook(_defined_part)
        response, gradient = self._differentiate(points, values.detach().clone())
        is_defined = bool(torch.isfinite(gradient.detach().sum() + response.detach().sum()))
        if not is_defined or (self.is_weighted() and not mean):
            rows, theta = (
                points.repeat(len(values), 1),
                values.repeat_interleave(len(points), 0).unbind(1),
            )
            if not is_defined:
                gradient = self._mend(gradient, response, rows, theta)
            if not mean:
                gradient = self._standardise(gradient, response, rows, theta)
        return gradient.unflatten(0, (len(values), len(points)))

    def _differentiate(self, points: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
        """Return the (k n, r) means, and their (k n, r, m) derivatives in the parameters."""
        if isinstance(self._mean, means.TextMean):
            response, gradient = self._mean.with_jacobian(points, values)
            return response.flatten(0, 1), gradient.flatten(0, 1)
        keep_graph = points.requires_grad and torch.is_grad_enabled()
        with torch.inference_mode(False), torch.enable_grad():
            rows = (points if keep_graph else points.detach()).repeat(len(values), 1)
            theta = [v.repeat_interleave(len(points)).requires_grad_() for v in values.T]
            response = self._mean(rows, theta)
            gradient = _jacobian(response, theta, keep_graph)
        return response if keep_graph else response.detach(), gradient

    def _mend(
        self, gradient: Tensor, response: Tensor, rows: Tensor, theta: Sequence[Tensor]
    ) -> Tensor:
        """Set to zero the undefined derivatives of a mean that does not move.

        The chain rule gives 0 times infinity for (ed50 / dose)^h at dose 0, or after an overflow.
        """
        broken = ~torch.isfinite(gradient.detach())
        where = broken.flatten(1).any(1)
        flat = torch.zeros_like(broken)
        with torch.no_grad():
            own = [column[where] for column in theta]
            for index in broken.any(1).any(0).nonzero()[:, 0].tolist():
                nudged = own[index] + _NUDGE * torch.where(own[index] == 0, 1.0, own[index])
                moved = self._mean(rows[where], [*own[:index], nudged, *own[index + 1 :]])
                flat[where, :, index] = moved == response[where]
        gradient = gradient.masked_fill(broken & flat, 0.0)
        return torch.where(response.isfinite()[..., None], gradient, response[..., None].detach())

    def _standardise(
        self, gradient: Tensor, response: Tensor, rows: Tensor, theta: Sequence[Tensor]
    ) -> Tensor:
        family = FAMILIES[self.family]
        if family.power:
            self._require(family.admits(response), "mean", response, rows, theta, family.allowed)
            deviation = family.deviation(response)[..., None]
            if (deviation == 0).any():
                size = torch.stack(list(theta), 1).detach().abs()[:, None]
                still = (gradient.abs() * torch.where(size == 0, 1.0, size)).amax(
                    -1, True
                ) < _SATURATED
                deviation = deviation.masked_fill((deviation == 0) & still, torch.inf)
            gradient = gradient / deviation
        if self._variance is not None:
            named = means.Parameters(zip(self.parameter_names, theta, strict=True))
            variance = self._variance(rows, named, response)
            self._require(
                ~(variance <= 0), "variance", variance, rows, theta, "it must be positive"
            )
            gradient = gradient * variance.rsqrt()[..., None]
        if self._decorrelator is not None:
            if len(self._decorrelator) != response.shape[1]:
                raise ModelError(f"the covariance does not fit the {response.shape[1]} responses")
            gradient = self._decorrelator.to(gradient) @ gradient
        return gradient

    def _require(
        self,
        good: Tensor,
        what: str,
        found: Tensor,
        rows: Tensor,
        theta: Sequence[Tensor],
        rule: str,
    ) -> None:
        if not good.all():
            assert self.factors is not None
            row, column = (~good).nonzero()[0].tolist()
            values = torch.stack([column[row] for column in theta])
            raise ModelError(
                f"the {what} is {found[row, column].item():.6g} at "
                f"{self.factors.describe(rows[row].tolist())}"
                f"{describe_parameters(self.parameter_names, values, self.nominal)}, but {rule}"
            )


class Nonlinear(MeanModel):
    """A model given by its `mean`; autograd supplies the gradient in the parameters.

    `mean` is text such as "e0 + emax*dose/(ed50 + dose)", a list of texts for several responses,
    a function, or a module whose trainable parameters are the unknowns. A function names its
    arguments after factors and parameters, or takes `(x, theta)`. `parameters` maps each name to
    its guessed value.

    `variance` multiplies the family's variance: numbers, or text or a function of the factors,
    the parameters and `mu`. `covariance` is the (r, r) covariance of several responses.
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
        super().__init__(names, nominal, family, variance, covariance)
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
            return means.RowwiseMean(means.ModuleCall(self.mean, self._shapes))
        if callable(self.mean):
            call = means.FunctionCall(self.mean, factors, self.parameter_names, self._named)
            return means.RowwiseMean(call)
        return means.TextMean(self.mean, factors, self.parameter_names)


def _jacobian(response: Tensor, theta: Sequence[Tensor], keep_graph: bool) -> Tensor:
    """Return (n, r, m) derivatives of (n, r) means in their rows' own parameters."""
    if not response.requires_grad:
        raise ModelError("the mean does not depend on the parameters through torch operations")
    options: dict[str, Any] = {
        "create_graph": keep_graph,
        "retain_graph": True,
        "materialize_grads": True,
    }
    rows = [torch.autograd.grad(column.sum(), theta, **options) for column in response.unbind(1)]
    return torch.stack([torch.stack(row, 1) for row in rows], 1)


def _defined_part(gradient: Tensor) -> Tensor:
    return gradient.nan_to_num(0.0, 0.0, 0.0)
