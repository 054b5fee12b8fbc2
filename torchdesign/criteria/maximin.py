"""The worst case of a criterion over a box of parameters."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from .._tensors import distinct, identity
from ..errors import InputError
from ..information import moment_root
from ..spaces import Box
from ..spaces.climb import climb
from ..spaces.quadrature import cartesian, sobol
from .mixtures import Minimum
from .objective import Objective
from .priors import parameter_columns, scenarios
from .robust import Composite, inner_criterion
from .setting import LocalOptimum, Setting

# Points in the grid from which the search for the worst case starts, and in the coarser one on
# which local optima are solved for and interpolated.
_GRID, _COARSE_GRID = 400, 9
# Spacing of the central differences in the unit box of parameters.
_SPACING = 1e-5
# A new case must be worse than those listed by this much, in log information.
_WORSE = 1e-8
# A dip on the grid is followed if it is within this of the lowest, in log information.
_NEARLY_WORST = 0.1
# Cases kept at once; the worst ones stay.
_MAX_CASES = 48


class Maximin(Composite):
    """Optimise a criterion's worst value over `ranges`, a mapping of parameter to (low, high).

    With `standardized`, optimise the worst efficiency against each parameter value's own optimum,
    which keeps the values that are hard for every design from deciding the answer.
    """

    def __init__(
        self, criterion: Any, ranges: Mapping[str, Sequence[float]], standardized: bool = False
    ) -> None:
        if not isinstance(ranges, Mapping):
            raise InputError("ranges must map each uncertain parameter to (low, high)")
        self.criterion, self.standardized = inner_criterion(criterion, "Maximin"), standardized
        self._box = Box(ranges)
        self.name = f"{'standardized ' * standardized}maximin {self.criterion.name}"
        self.meaning = "worst efficiency" if standardized else f"worst {self.criterion.meaning}"
        self.maximized = standardized or self.criterion.maximized

    def _bind(self, setting: Setting) -> Objective:
        adversary = Adversary(self, setting)
        corners = adversary.grid(3 if self._box.dim < 3 else 2, 16)
        return WorstCase(adversary, corners)

    def __repr__(self) -> str:
        return f"Maximin({self.criterion!r}, ..., standardized={self.standardized})"


class Adversary:
    """Finds the parameters under which a design does worst. It works in the unit box."""

    def __init__(self, source: Maximin, setting: Setting) -> None:
        self.source, self.setting, self._box = source, setting, source._box
        self._columns = parameter_columns(setting.model, self._box.names, "Maximin")
        if source.standardized and setting.optimum is None:
            raise InputError(
                "a standardized criterion needs local optima, so use it with optimal_design, "
                "evaluate or particle_flow"
            )
        self._optima: dict[tuple[float, ...], LocalOptimum] = {}
        self._grid = self.grid(min(41, round(_GRID ** (1 / self._box.dim))), _GRID)
        if source.standardized:
            self.offsets(self.grid(max(3, round(_COARSE_GRID ** (1 / self._box.dim**0.5))), 32))

    def grid(self, side: int, most: int) -> Tensor:
        """Return a lattice on the unit box; if too large, about `most` corners and others."""
        dim, like = self._box.dim, self._box.low
        if max(side, 2) ** dim <= 1.5 * most:
            return cartesian([like.new_tensor(range(side))[:, None] / (side - 1)] * dim)
        inside = sobol(most // 2, dim, 0)
        return distinct(torch.cat([inside.round(), inside]))[0]

    def parameters(self, unit: Tensor) -> Tensor:
        """Map the unit box to the ranges, by ratios where a range spans more than a decade."""
        low, high = self._box.low, self._box.high
        ratios = (low * high > 0) & ((high / low).abs().log().abs() > 2.3)
        values = torch.where(ratios, low * (high / low) ** unit, torch.lerp(low, high, unit))
        return torch.where(unit == 1, high, values)

    def values(self, unit: Tensor) -> Tensor:
        """Return the model's whole (k, m) parameter vectors."""
        return scenarios(self.setting.model, self._columns, self.parameters(unit))

    def _optimum(self, unit: Tensor) -> LocalOptimum:
        key = tuple(unit.tolist())
        if key not in self._optima:
            assert self.setting.optimum is not None
            with torch.no_grad():
                values = self.values(unit.detach()[None])[0]
                self._optima[key] = self.setting.optimum(
                    self.setting, self.source.criterion, values
                )
        return self._optima[key]

    def offsets(self, unit: Tensor) -> Tensor:
        """Return what is subtracted from each case's log information."""
        return unit.new_tensor(
            [self._optimum(u).upper if self.source.standardized else 0 for u in unit]
        )

    def uncertainty(self, unit: Tensor) -> float:
        """Return the most by which those offsets can be too high."""
        optima = [self._optimum(u) for u in unit] if self.source.standardized else []
        return max((optimum.upper - optimum.lower for optimum in optima), default=0.0)

    def _levels(self, unit: Tensor, points: Tensor, weights: Tensor) -> Tensor:
        basis = self.setting.light_basis(self.values(unit), points)
        levels = self.source.criterion._objective(basis).score(
            moment_root(basis.features(points), weights)
        )
        return levels.to(unit).clamp_min(-1e6)

    def _slopes(self, unit: Tensor, points: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        """Return a design's log information at (b, p) cases, and its gradient there."""
        steps = _SPACING * identity(unit.shape[1], unit)
        ahead, behind = (unit[:, None] + steps).clamp(0, 1), (unit[:, None] - steps).clamp(0, 1)
        cases = torch.cat([unit[:, None], ahead, behind], 1)
        levels = self._levels(cases.flatten(0, 1), points, weights).view(cases.shape[:2])
        after, before = levels[:, 1:].chunk(2, 1)
        return levels[:, 0], (after - before) / (ahead - behind).sum(-1)

    def _interpolated_offsets(self, unit: Tensor) -> Tensor:
        if not self.source.standardized:
            return torch.zeros_like(unit[:, 0])
        from scipy.interpolate import RBFInterpolator

        known = unit.new_tensor(list(self._optima))
        spline = RBFInterpolator(
            known.numpy(), self.offsets(known).numpy(), smoothing=1e-9, kernel="cubic"
        )
        return torch.from_numpy(spline(unit.numpy()))

    def attack(self, known: Tensor, points: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        """Return the local minima of a design's standing over the box, and its standing there."""

        def badness(unit: Tensor) -> Tensor:
            here = unit.detach()
            with torch.no_grad():
                levels, slopes = self._slopes(here, points, weights)
                if self.source.standardized:
                    # An optimum's value changes, to first order, as if its design stayed put.
                    optima = [self._optimum(u) for u in here]
                    for row, optimum in enumerate(optima):
                        slopes[row] -= self._slopes(
                            here[row, None], optimum.points, optimum.weights
                        )[1][0]
            return self.offsets(here) - levels - (slopes * (unit - here)).sum(1)

        grid = distinct(torch.cat([self._grid, known]))[0]
        levels = self._levels(grid, points, weights) - self._interpolated_offsets(grid)
        apart = torch.cdist(grid, grid, p=torch.inf)
        reach = 1.01 * apart.masked_fill(apart == 0, 1).amin(1).max()
        dips = (levels <= levels.where(apart <= reach, torch.inf).amin(1)) & (
            levels < levels.min() + _NEARLY_WORST
        )
        starts = grid[dips][levels[dips].argsort()[: _MAX_CASES // 3]]
        box = Box([(0, 1)] * grid.shape[1])
        cases, heights, _ = climb(badness, starts, box, tolerance=_WORSE / 10, steps=30)
        return cases, -heights


class WorstCase(Minimum):
    """The minimum over the listed `cases`, which `sharpened` extends."""

    has_unlisted_cases = True

    def __init__(self, adversary: Adversary, cases: Tensor) -> None:
        self._adversary, self._cases = adversary, cases
        basis = adversary.setting.basis(adversary.values(cases))
        super().__init__(
            adversary.source.criterion._objective(basis), adversary.offsets(cases).to(basis.anchors)
        )
        if adversary.source.standardized:
            self.power = 1.0

    @property
    def margin(self) -> float:
        return super().margin + self._adversary.uncertainty(self._cases)

    def _standing(self, root: Tensor) -> Tensor:
        return (self.inner.score(root) - self.offsets).to(self._cases)

    def sharpened(self, points: Tensor, weights: Tensor) -> Objective:
        standing = self._standing(moment_root(self.features(points), weights))
        if not standing.isfinite().all():
            return self
        cases, levels = self._adversary.attack(self._cases, points, weights)
        cases = distinct(cases[levels < standing.min() - _WORSE])[0]
        if len(cases) == 0:
            return self
        kept = self._cases[standing.argsort()[: _MAX_CASES - len(cases)]]
        return WorstCase(self._adversary, torch.cat([kept, cases]))

    def worst_parameters(self, root: Tensor) -> list[dict[str, float]]:
        standing, order = self._standing(root).sort()
        cases = self._cases[order[standing <= standing[0] + 1e-5]]
        cases = cases[~(torch.cdist(cases, cases, p=torch.inf) < 0.02).tril(-1).any(1)]
        names = self._adversary.source._box.names
        return [
            dict(zip(names, row, strict=True)) for row in self._adversary.parameters(cases).tolist()
        ]
