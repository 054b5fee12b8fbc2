"""What the moves of an exchange would gain, less the prices of what they would break."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...criteria.objectives.units import OptionalRun
from ...runtime import clock
from ...runtime.tensors import CHUNK, indices
from .information import Rows, Sums
from .judge import Judge
from .moves import Chains, Changes, Moves, Trials, Window
from .scores import Gains
from .tuning import TIE, TUNING


class Standing(NamedTuple):
    """Where the chains stand: their sums and M, its values, their mean loads and their excess."""

    sums: Sums
    matrix: Tensor
    values: Tensor
    gains: Gains
    means: Tensor
    excess: Tensor


class _Offers(NamedTuple):
    """The (b, s) best moves: their `changes`, their `gains`, and the `fines` that those include."""

    changes: Changes
    gains: Tensor
    fines: Tensor


class Appraiser:
    """Finds the best of some kinds of `moves`, in the eyes of a `judge`."""

    def __init__(
        self, judge: Judge, moves: Sequence[Moves], generator: np.random.Generator
    ) -> None:
        self._judge, self._moves, self._generator = judge, moves, generator
        # A swap changes the scales of its runs too, which its estimate leaves out.
        has_scales = judge.information.rows(judge.score.problem.anchors[:1]).scales is not None
        #: Whether the predicted gains are the true ones.
        self.is_exact = judge.score.is_exact and not has_scales
        self._touched = 2 if any(kind.has_pairs for kind in moves) else 1

    def random(self, *shape: int) -> Tensor:
        """Return uniform numbers."""
        return self._judge.score.problem.here(torch.from_numpy(self._generator.random(shape)))

    def standing(self, chains: Chains) -> Standing:
        """Return where the chains stand."""
        judge, (points, weights) = self._judge, chains.sheets
        sums = judge.information.sums(chains.rows, weights)
        matrix, means = judge.information.matrix(sums), judge.means(chains.loads, weights)
        values, gains = judge.score.near(matrix)
        return Standing(sums, matrix, values, gains, means, judge.excess(points, means, values))

    def window(self, chains: Chains, standing: Standing, places: Tensor) -> Window:
        """Return what the moves of some `places` need to know."""
        judge, weights = self._judge, chains.sheets.weights
        weights = weights[:1, :1] if (weights == weights[0, 0]).all() else weights[:, places]
        shares = judge.score.problem.share * weights[:, None, None, :, None]
        return Window(
            places, judge.information.conditional(chains.rows, standing.sums, places), shares
        )

    def best(
        self,
        chains: Chains,
        standing: Standing,
        window: Window,
        prices: Tensor,
        is_resting: Tensor,
        needed: Tensor,
        smoothing: float,
    ) -> tuple[Changes, Tensor]:
        """Return each chain's best move, and its gain. A resting run must gain what is `needed`."""
        offers = self._offers(chains, standing, window, prices, is_resting, needed)
        gains, choice = self._checked(offers, chains, standing, prices, smoothing)[0].max(1)
        every = indices(len(gains), gains)
        return Changes(*(part[every, choice] for part in offers.changes)), gains

    def any_gain(
        self, chains: Chains, standing: Standing, window: Window, prices: Tensor
    ) -> tuple[Changes, Tensor] | None:
        """Return a move of a single chain that gains, if there is any, and its gain.

        Concavity rules out most moves unseen, and each one that is tried in vain rules out more.
        """
        score, level = self._judge.score, standing.values[0, 0]
        size = max(1, min(TUNING.long_list, CHUNK // standing.matrix.numel()))
        for kind in self._moves:
            trials, probes = kind.propose(chains, window), standing.matrix
            gains, fines = self._fined_gains(trials, chains, standing, window, prices)
            fines = torch.zeros_like(gains) if fines is None else fines
            gains.masked_fill_(fines > 1, -torch.inf)
            while not clock.should_stop():
                ceilings = score.ceilings(probes, standing.matrix, trials.forms)
                gains.masked_fill_(ceilings < level + TIE / 10, -torch.inf)
                heights, picks = gains.flatten(1).topk(min(size, int((gains > -torch.inf).sum())))
                if picks.numel() == 0:
                    break
                changes = kind.changes(
                    chains, window, picks // gains.shape[2], picks % gains.shape[2]
                )
                offers = _Offers(changes, heights, fines.flatten(1).gather(1, picks))
                rises, matrices = self._checked(offers, chains, standing, prices, 0.0)
                rises, order = rises[0].sort(descending=True, stable=True)
                if rises[0] > TIE / 10:
                    return Changes(*(part[:, order[0]] for part in changes)), rises[:1]
                clock.spend(TUNING.step_work + 20 * gains.numel() + 40 * matrices.numel())
                gains.view(-1)[picks[0]], probes = -torch.inf, matrices[0, order[:2]]
        return None

    def _offers(
        self,
        chains: Chains,
        standing: Standing,
        window: Window,
        prices: Tensor,
        is_resting: Tensor,
        needed: Tensor,
    ) -> _Offers:
        """Return the best moves by their predicted gains: one if those are exact, else a few."""
        wanted, found = 1 if self.is_exact else TUNING.shortlist, []
        is_resting, is_twin = is_resting[:, window.places], None
        if not self._judge.structure.layout:
            # Repeats of one point have the same moves, and rest together.
            keys, weights = chains.keys[:, window.places], chains.sheets.weights[:, window.places]
            is_same = (keys[..., None] == keys[:, None]) & (weights[..., None] == weights[:, None])
            is_resting, is_twin = (is_same & is_resting[:, None]).any(2), is_same.tril(-1).any(2)
        for kind in self._moves:
            trials = kind.propose(chains, window)
            gains, fines = self._fined_gains(trials, chains, standing, window, prices)
            if kind.has_pairs and trials.loads is None:
                is_barred = is_resting[:, None] & (gains < needed[:, None, None])
                gains.masked_fill_(is_barred, -torch.inf)
            each = min(math.ceil(wanted / len(window.places)), gains.shape[2])
            heights, options = gains.max(2, keepdim=True) if each == 1 else gains.topk(each)
            is_barred = is_resting[..., None] & (heights < needed[:, None, None])
            if is_twin is not None:
                is_barred |= is_twin[..., None]
            heights = heights + TIE / 100 * self.random(*heights.shape)
            heights = heights.masked_fill(is_barred, -torch.inf).flatten(1)
            heights, picks = heights.topk(min(wanted, heights.shape[1]))
            rows, options = picks // each, options.flatten(1).gather(1, picks)
            changes = self._padded(kind.changes(chains, window, rows, options), chains)
            every = indices(len(rows), rows)[:, None]
            paid = torch.zeros_like(heights) if fines is None else fines[every, rows, options]
            found.append((*changes, heights, paid))
        places, points, weights, gains, fines = (
            torch.cat(part, 1) for part in zip(*found, strict=True)
        )
        return _Offers(Changes(places, points, weights), gains, fines)

    def _fined_gains(
        self, trials: Trials, chains: Chains, standing: Standing, window: Window, prices: Tensor
    ) -> tuple[Tensor, Tensor | None]:
        """Return the (b, p, q) gains less all prices, and the part that loads and rules pay."""
        judge = self._judge
        gains, *rises = standing.gains(trials.forms)
        short = judge.floors - standing.values[:, 1:]
        for rise, own, price in zip(rises, short.T, prices[:, judge.of_floors].T, strict=True):
            own, price = own[:, None, None], price[:, None, None]
            gains -= price * ((own - rise).clamp_min(0) - own.clamp_min(0))
        fines = self._fines(trials, chains, standing, window, prices, gains)
        gains = gains if fines is None else gains.sub_(fines)
        gains = gains.add_(TIE / 100 * self.random(len(gains), 1, gains.shape[2]))
        is_void = trials.is_void
        if isinstance(judge.score.problem.unit, OptionalRun) and trials.points is not None:
            is_empty = chains.sheets.points[:, window.places, -1:] == 0
            is_void = is_void | (is_empty & (trials.points[..., -1] == 0))
        return gains.nan_to_num_(-torch.inf, 1e9, -torch.inf).masked_fill_(
            is_void, -torch.inf
        ), fines

    def _fines(
        self,
        trials: Trials,
        chains: Chains,
        standing: Standing,
        window: Window,
        prices: Tensor,
        like: Tensor,
    ) -> Tensor | None:
        """Return the rise of what each move pays for loads and rules, if there are any."""
        judge, old = self._judge, self._judge.structure.old
        if trials.loads is None or not (judge.rows or judge.demands.rules):
            return None
        assert trials.weights is not None
        fines = torch.zeros_like(like)
        weights = (trials.weights / judge.new_share)[..., None, None]
        rest = standing.means[:, None, None] - weights * chains.loads[:, window.places, None]
        width = max(1, CHUNK // like.numel())
        for rows in (slice(j, min(j + width, judge.rows)) for j in range(0, judge.rows, width)):
            after = judge.load_excess(rest[..., rows] + weights * trials.loads[..., rows], rows)
            fines += (after.flatten(1, 2) @ prices[:, rows, None]).view_as(like)
            fines -= (standing.excess[:, rows] * prices[:, rows]).sum(1)[:, None, None]
        for rule, price in zip(judge.demands.rules, prices.T[judge.of_floors.stop :], strict=True):
            if trials.points is not None:
                new = chains.sheets.points[:, old:]
                fines += price[:, None, None] * rule.changes(
                    new, window.places - old, trials.points
                )
        return fines

    def _padded(self, changes: Changes, chains: Chains) -> Changes:
        """Let a move of one place name a second, which it leaves as it is, if others touch two."""
        if changes.places.shape[2] == self._touched:
            return changes
        places = (changes.places + 1) % chains.keys.shape[1]
        every = indices(len(places), places)[:, None, None]
        others = (places, *(part[every, places] for part in chains.sheets))
        return Changes(*(torch.cat(pair, 2) for pair in zip(changes, others, strict=True)))

    def _checked(
        self, offers: _Offers, chains: Chains, standing: Standing, prices: Tensor, smoothing: float
    ) -> tuple[Tensor, Tensor]:
        """Return the true (b, s) gains, and the matrices that it took to find them."""
        gains, judge, now = offers.gains, self._judge, standing.matrix[:, None]
        if self.is_exact:
            return gains, now
        matrices = self._after(offers.changes, chains, standing)
        values = judge.score.values(torch.cat([now, matrices], 1), smoothing)
        short = (judge.floors - values[..., 1:]).clamp_min(0)
        merits = values[..., 0] - (short * prices[:, None, judge.of_floors]).sum(2)
        rises = merits[:, 1:] - merits[:, :1] - offers.fines
        return rises.where(gains > -torch.inf, gains), matrices

    def _after(self, changes: Changes, chains: Chains, standing: Standing) -> Tensor:
        """Return the (b, s, k, m, m) matrices that some changes would give."""
        information, places = self._judge.information, changes.places
        every = indices(len(places), places)[:, None, None]
        vectors, scales = chains.rows
        old = Rows(
            vectors[every, :, :, places].movedim(2, 4),
            None if scales is None else scales[every, :, :, places].movedim(2, 4),
        )
        taken = information.sums(old, chains.sheets.weights[every, places], places)
        given = information.sums(information.rows(changes.points), changes.weights, places)
        return information.matrix(standing.sums.changed(given, taken))
