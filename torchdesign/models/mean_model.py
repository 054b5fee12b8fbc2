"""Models whose regression vector is the gradient of a mean, scaled by its noise."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..errors import ModelError, UntraceableError, listing
from ..expressions.algebra import add, call, fold, over, times
from ..expressions.derivatives import derivatives
from ..expressions.factors import Factors, default_names
from ..expressions.gradient_check import CURE, TRIED, lost_parameters
from ..expressions.names import in_order
from ..expressions.operations import Node
from ..runtime.tensors import CHUNK, row_jacobian
from ..spaces.base import Space
from ..tables.labelled import as_labelled
from . import means
from .base import Model, check_factor_gradients, check_points, describe_parameters, parameter_symbol
from .families import FAMILIES, choose
from .noise import Variance, decorrelator
from .weight_trees import deviation_tree

# Relative change of a parameter that tests whether the mean responds to it at all.
_NUDGE = 1e-3
# Where the variance has rounded to zero, a mean that moves less than this carries no information.
_SATURATED = 1e-9
# Checking the derivatives takes a call for each parameter; no solver takes more than this many.
_MAX_CHECKED = 200


class MeanModel(Model):
    """f = (d mu / d theta) / sd(mu), for a mean that subclasses make in `_make_mean`."""

    nominal: Tensor
    _is_checked = False
    _decorrelator: Tensor | None

    def __init__(
        self,
        names: tuple[str, ...],
        nominal: Tensor,
        family: str,
        variance: Any,
        covariance: Any,
        responses: Sequence[str] = (),
    ) -> None:
        super().__init__(nominal)
        self.parameter_names, self.responses = names, tuple(map(str, responses))
        self.family = choose(family, FAMILIES, "family")
        self.factors: Factors | None = None
        if (named := as_labelled(variance)) is not None:
            variance = in_order(named, responses, "response") if responses else list(named.values())
        self._variance_source = [variance]
        mixing = (
            None if covariance is None else decorrelator(covariance, responses).to(nominal.device)
        )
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
        twin._check_functions(space)
        return twin

    def _check_functions(self, space: Space) -> None:
        """Refuse a user's function that has cut a gradient."""
        if self._is_programmed() or callable(self._variance_source[0]):
            points = space.sample(TRIED).to(self.device)
            if self._is_programmed():
                self._check_parameters(points)
            check_factor_gradients(self, space, points)

    def _is_programmed(self) -> bool:
        """Say whether the mean runs a user's code."""
        return isinstance(self._mean, means.RowwiseMean)

    def _check_parameters(self, points: Tensor) -> None:
        """Refuse a mean that has cut the gradient in some parameter."""
        if len(self.nominal) > _MAX_CHECKED:
            return

        def mean(theta: Sequence[Tensor]) -> Tensor:
            return self._mean(points.repeat(len(theta[0]) // len(points), 1), theta)

        if lost := lost_parameters(mean, self.nominal.to(points), len(points), self.rounding_error):
            names = listing(self.parameter_names[index] for index in lost)
            raise ModelError(f"the mean has a wrong derivative in {names}. {CURE}")

    def forward(self, points: Tensor) -> Tensor:
        model = self
        if self.factors is None:
            model = self._copy()
            model._read(None, self._guess_factors(points.shape[-1]))
        vectors = model.vectors_at(points, None)[0].squeeze(1)
        if not self._is_checked and len(points) and model._is_programmed():
            model._check_parameters(points.detach().double()[:: 1 + len(points) // TRIED])
            self._is_checked = True
        return vectors

    def is_weighted(self) -> bool:
        scaled = self._variance_source[0] is not None or self._decorrelator is not None
        return scaled or FAMILIES[self.family].power > 0

    def has_known_noise(self) -> bool:
        return FAMILIES[self.family].power == 1

    def has_varying_noise(self) -> bool:
        is_constant = self._variance is None or self._variance.is_constant
        return FAMILIES[self.family].power > 0 or not is_constant

    def predictor(self, points: Tensor, values: Tensor | None) -> tuple[Tensor, Tensor]:
        if not self.has_varying_noise():
            return super().predictor(points, values)
        if self._decorrelator is not None:
            raise ModelError(
                "the effects of blocks are not defined for responses that are correlated and have "
                "a varying noise too: drop the covariance, or give the blocks ratio=0"
            )
        points, values = guarded(points), (self.nominal[None] if values is None else values)
        response, gradient = self.means_at(points, values.to(points))
        flat, (rows, theta) = response.flatten(0, 1), _paired(points, values.to(points))
        deviation = FAMILIES[self.family].deviation(flat) if FAMILIES[self.family].power else 1.0
        if self._variance is not None:
            named = means.Parameters(zip(self.parameter_names, theta, strict=True))
            deviation = deviation * self._variance(rows, named, flat).sqrt()
        # A variance that has rounded to zero belongs to a mean that no longer moves.
        scales = (torch.ones_like(flat) / deviation).nan_to_num(0.0, 0.0, 0.0)
        return gradient, scales.view(response.shape)

    def vectors_at(self, points: Tensor, values: Tensor | None, mean: bool = False) -> Tensor:
        assert self.factors is not None
        points = check_points(points, self.factors)
        values = (self.nominal[None] if values is None else values).to(points)
        most = CHUNK // 8
        if len(values) * len(points) > most:
            # The graph of the mean is kept for each row, and can be far larger than the result.
            if len(values) > 1:
                return torch.cat([self.vectors_at(points, part, mean) for part in values.chunk(2)])
            return torch.cat(
                [self.vectors_at(part, values, mean) for part in points.split(most)], 1
            )
        points = guarded(points)
        response, gradient = self.means_at(points, values)
        if mean or not self.is_weighted():
            return gradient
        flat = (gradient.flatten(0, 1), response.flatten(0, 1))
        return self._standardise(*flat, *_paired(points, values)).view(gradient.shape)

    def means_at(self, points: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
        """Return the (k, n, r) means at (k, m) parameters, and their (k, n, r, m) derivatives."""
        response, gradient = self._differentiate(points, values.detach())
        if not math.isfinite(gradient.detach().sum() + response.detach().sum()):
            gradient = self._mend(gradient, response, *_paired(points, values))
        shape = (len(values), len(points))
        return response.unflatten(0, shape), gradient.unflatten(0, shape)

    def trees(self, space: Space) -> list[list[Node]]:
        if not hasattr(self._mean, "trees"):
            raise UntraceableError(
                "is a differential equation, whose solver's error is an estimate"
            )
        points, symbols = (
            space.sample(TRIED).to(self.nominal),
            [*map(parameter_symbol, range(len(self.nominal)))],
        )
        examples = torch.cat([points, self.nominal.expand(TRIED, -1)], 1).double()
        responses = self._mean.trees(examples, symbols)
        spreads = [deviation_tree(FAMILIES[self.family], mean) for mean in responses]
        if self._variance is not None:
            named = dict(zip(self.parameter_names, symbols, strict=True))
            variances = self._variance.trees(examples, named, responses)
            spreads = [times(s, call("sqrt", v)) for s, v in zip(spreads, variances, strict=True)]
        columns = [list(map(over, derivatives(responses, name), spreads)) for name in symbols]
        if self._decorrelator is not None:
            mixing = self._decorrelator.tolist()
            columns = [[fold(add, list(map(times, row, c))) for row in mixing] for c in columns]
        return [list(row) for row in zip(*columns, strict=True)]

    def _differentiate(self, points: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
        """Return the (k n, r) means, and their (k n, r, m) derivatives in the parameters."""
        if hasattr(self._mean, "with_jacobian"):
            response, gradient = self._mean.with_jacobian(points, values)
            return response.flatten(0, 1), gradient.flatten(0, 1)
        keep_graph = points.requires_grad and torch.is_grad_enabled()
        with torch.inference_mode(False), torch.enable_grad():
            rows = (points if keep_graph else points.detach()).repeat(len(values), 1)
            theta = [v.repeat_interleave(len(points)).requires_grad_() for v in values.T]
            response = self._mean(rows, theta)
            gradient = row_jacobian(response, theta, keep_graph)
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


def _paired(points: Tensor, values: Tensor) -> tuple[Tensor, Sequence[Tensor]]:
    """Return a row for each scenario and point, and the columns of its parameters."""
    return points.repeat(len(values), 1), values.repeat_interleave(len(points), 0).unbind(1)


def guarded(points: Tensor) -> Tensor:
    """Return points whose gradient has its undefined entries set to zero."""
    if points.requires_grad and torch.is_grad_enabled():
        points = points.view_as(points)
        points.register_hook(_defined_part)
    return points


def _defined_part(gradient: Tensor | None) -> Tensor | None:
    return None if gradient is None else gradient.nan_to_num(0.0, 0.0, 0.0)
