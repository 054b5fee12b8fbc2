"""A criterion less an exact penalty for each limit that a design breaks.

Each penalty is the minimum of two pieces, which the interior-point method rounds off like any other
kink. The pieces' shares are then the multipliers, and the sensitivity is psi(x) - lambda'load(x).
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...criteria.objectives.correlation import Weighing
from ...criteria.objectives.directions import Directions
from ...criteria.objectives.protocol import Blend, Curvature, Expansion, Lagrangian, Objective
from ...criteria.objectives.smoothing import SoftMinimum
from ...criteria.objectives.weighted_sum import WeightedSum
from ...errors import UntraceableError
from .feasibility import Floor
from .loads import LoadBlocks

# Where limits are broken the sensitivity is lifted to a mean of 1, and the ceiling lowered to
# match. That holds only to first order, so it goes no further than this.
_MOST_LOWERED = 0.5


class Terms(NamedTuple):
    """The loads' `blocks`; and the `floors`, whose log information must reach their `levels`.

    The new runs have a `share` of M, to which existing ones add `old` mean loads.
    """

    blocks: LoadBlocks
    is_equality: Tensor
    old: Tensor
    share: float
    floors: Sequence[Floor]
    levels: Tensor


class Limited(WeightedSum):
    """`penalties` has the price of a unit of excess for each row, and then for each floor."""

    def __init__(self, main: Objective, terms: Terms, penalties: Tensor) -> None:
        self._criteria = [main, *(floor.problem.objective for floor in terms.floors)]
        super().__init__([*self._criteria, terms.blocks], [1.0] * (len(self._criteria) + 1))
        self.main, self.terms, self.penalties = main, terms, penalties
        self.is_smooth, self.allows_singular = False, main.allows_singular
        self.power, self.multiple, self.limits = main.power, main.multiple, len(penalties)
        self._is_equality = pad(terms.is_equality, (0, len(terms.floors)))

    def form(self) -> Blend:
        raise UntraceableError("has limits, whose multipliers the proof does not cover")

    def lagrangian(self, matrix: Tensor, gradient: Tensor) -> Lagrangian:
        prices = self.multipliers(matrix, gradient)[: len(self.terms.old)]
        prices = prices.where(self.terms.is_equality, prices.clamp_min(0))
        floors = [(floor.problem, floor.best, floor.at_least) for floor in self.terms.floors]
        blocks = list(zip(self._cut(matrix), self._cut(gradient), strict=True))[:-1]
        return Lagrangian(self.main, blocks, floors, self.terms.blocks.loads, prices)

    def rebuilt(self, parts: list[Objective]) -> Objective:
        # The floors keep the rules of integration under which their levels were set.
        return self if parts[0] is self.main else Limited(parts[0], self.terms, self.penalties)

    def sharpened(self, points: Tensor, weights: Weighing, thorough: bool = True) -> Objective:
        sharp = [part.sharpened(points, weights, thorough) for part in self._criteria]
        if sharp == self._criteria:
            return self
        floors = [f.under(own) for f, own in zip(self.terms.floors, sharp[1:], strict=True)]
        return Limited(sharp[0], self.terms._replace(floors=floors), self.penalties)

    def _cut(self, matrix: Tensor) -> list[Tensor]:
        return [matrix[..., k, :m, :m] for _, _, k, m in self.blocks()]

    def _signed(self, loads: Tensor, floors: Sequence[Tensor]) -> Tensor:
        """Return what must be at most 0, or be 0, from the loads' blocks and the floors."""
        terms = self.terms
        means = (terms.blocks.means(loads) - terms.old) / terms.share
        levels = torch.cat([means[..., :0], *floors], -1).clamp_min(-1e6)
        return torch.cat([means, terms.levels - levels], -1)

    def _penalised(self, level: Tensor, signed: Tensor) -> Tensor:
        excess = signed.abs().where(self._is_equality, signed.clamp_min(0))
        return level - (excess * self.penalties).sum(-1, keepdim=True)

    def log_information(self, matrix: Tensor) -> Tensor:
        *blocks, loads = self._cut(matrix)
        main, *floors = (p.log_information(b) for p, b in zip(self._criteria, blocks, strict=True))
        return self._penalised(main, self._signed(loads, floors))

    def score(self, root: Tensor) -> Tensor:
        *blocks, loads = self._cut(root)
        main, *floors = (p.score(b) for p, b in zip(self._criteria, blocks, strict=True))
        return self._penalised(main, self._signed(loads.mT @ loads, floors))

    def own_part(
        self, matrix: Tensor, gradient: Tensor, ceiling: float
    ) -> tuple[Objective, Tensor, Tensor, float]:
        ceiling += self.lowered(gradient)
        return self.main, self._cut(matrix)[0], self._cut(gradient)[0], ceiling

    def lowered(self, gradient: Tensor) -> float:
        """Return what the ceiling of this H was lowered by."""
        return min(self.lift(gradient), _MOST_LOWERED)

    def lift(self, gradient: Tensor) -> float:
        """Return what was added to the sensitivity of this H."""
        return float(self._cut(gradient)[-1][-1, 0, 0])

    def multipliers(self, matrix: Tensor, gradient: Tensor) -> Tensor:
        """Read the multipliers off a supporting matrix that was taken at `matrix`."""
        _, *floors, loads = zip(self._cut(matrix), self._cut(gradient), strict=True)
        linear = -2 * self.terms.share * self.terms.blocks.means(loads[1])
        return torch.cat([linear, *((m * h).sum().view(1) for m, h in floors)])

    def expand(self, matrix: Tensor, smoothing: float) -> Expansion:
        terms, size, count = self.terms, matrix.shape[-1], len(self.terms.old)
        *blocks, loads = self._cut(matrix)
        parts = [p.expand(b, smoothing / 2) for p, b in zip(self._criteria, blocks, strict=True)]
        main, *floors = parts
        signed = self._signed(loads, [floor.smooth for floor in floors])
        rates = torch.stack([self.penalties * self._is_equality, -self.penalties], -1)
        soft = SoftMinimum.of(signed[..., None] * rates, max(smoothing, 1e-14) / 2 / self.limits)
        multipliers = -(soft.shares * rates).sum(-1)

        def support(dual: Any) -> tuple[Tensor, Tensor]:
            own, shares = dual or ([None] * len(parts), None)
            prices = multipliers if shares is None else -(soft.mixture(shares) * rates).sum(-1)
            (gradient, ceiling), *others = (e.supported(d) for e, d in zip(parts, own, strict=True))
            linear = prices[..., :count]
            gradients, constant = [gradient], linear @ terms.old / terms.share
            # What the limits add to the mean sensitivity. It is negative where they are broken.
            added = -(linear * signed[..., :count]).sum(-1)
            for j, ((floor, top), block) in enumerate(zip(others, blocks[1:], strict=True)):
                # Every design that keeps a floor has a mean sensitivity of at least `needed` there.
                price, needed = (
                    prices[..., count + j],
                    (terms.levels[j] - top[..., 0]).clamp_max(50).exp(),
                )
                gradients.append(price[..., None, None, None] * floor)
                constant = constant - price * needed
                added = added + price * ((floor * block).sum((-3, -2, -1)) - needed)
            lift = (-added).clamp_min(0)
            gradients.append(terms.blocks.pairing(-linear / terms.share, constant, lift))
            padded = [pad(g, (0, size - g.shape[-1]) * 2) for g in gradients]
            return torch.cat(padded, -3), ceiling - lift.clamp_max(_MOST_LOWERED)[..., None]

        def curvature(directions: Directions, weight: Tensor, dual: Any) -> Curvature:
            own, shares = dual or ([None] * len(parts), None)
            *cuts, last = (directions.part(k, m) for _, _, k, m in self.blocks())
            factors = [weight, *(weight * price for price in multipliers[count:])]
            each = [
                e.curvature(c, f, d) for e, c, f, d in zip(parts, cuts, factors, own, strict=True)
            ]
            left, right = (side[:, :, 0] for side in last)
            rows = (left[..., :1] * right + right[..., :1] * left).transpose(0, 1)[:, :, None] / 2
            slopes = [terms.blocks.means(rows).T / terms.share]
            slopes += [
                -d.pair(e.gradient).sum(0, True) for e, d in zip(floors, cuts[1:], strict=True)
            ]
            form = torch.stack([part.form for part in each]).sum(0)
            pieces = torch.cat(slopes)[:, None] * rates[..., None]
            next_shares: Callable[[Tensor], Tensor] = soft.bend(
                form, pieces, weight.expand(self.limits), shares
            )

            def advance(change: Tensor) -> Any:
                *changes, shift = self._cut(change)
                falls = [
                    -(e.gradient * c).sum().view(1)
                    for e, c in zip(floors, changes[1:], strict=True)
                ]
                moved = torch.cat([terms.blocks.means(shift) / terms.share, *falls])
                duals = [part.advance(c) for part, c in zip(each, changes, strict=True)]
                return duals, next_shares(moved[:, None] * rates)

            return Curvature(form, advance)

        exact = self._penalised(main.exact, self._signed(loads, [floor.exact for floor in floors]))
        smooth = main.smooth + soft.value.sum(-1, keepdim=True)
        return Expansion(exact, smooth, *support(None), curvature, support)
