"""The maximum of a sensitivity by branch and bound: the highest boxes are divided first."""

import math
from collections.abc import Callable

import numpy as np

from ...runtime import clock
from ...runtime.tensors import CHUNK
from ...spaces.search.peaks import Peaks
from .bounding import Bounder, Bounds
from .boxes import Boxes, by_cases

# Boxes in one pass, at most.
_BATCH = 4096
# Numbers that the waiting boxes may hold (0.25 GB). Beyond that, the lower half is given up.
_MEMORY = 2**25
# Centres of one pass that are tried as higher points, and that are kept for a check.
_TRIED = 8
# Once a point beats the known maximum, the rest need only be within this share of its excess.
_ROUGHLY = 0.1
# A side is peeled once it has at most this share of its factor's range.
_NARROW = 0.25
# The blame of a whole range where a slope is not known, so that no cut of it is thought enough.
_BLIND = 1e300


class BranchAndBound:
    """Shows that nothing is `slack` above the `known` maximum, or finds higher `peaks`.

    `climb` takes (n, d) rows of the free factors to the true peaks near them.
    """

    def __init__(
        self,
        bounder: Bounder,
        known: float,
        slack: float,
        climb: Callable[[np.ndarray, float], Peaks | None],
    ) -> None:
        self._bounder, self._cover, self._climb = bounder, bounder.cover, climb
        self._known, self._best, self._enough = known, known, known + slack
        self.peaks: list[Peaks] = []
        #: What has been proved of the maximum so far, and the work that it took.
        self.upper, self.work, self.boxes = math.inf, 0.0, 0
        self._settled, self._batch = 0.0, max(8, min(_BATCH, 4 * CHUNK // bounder.cost))
        #: Some centres of the boxes of each pass, as (n, d) rows of the free factors.
        self.examined: list[np.ndarray] = []
        self._waiting: list[tuple[Boxes, Bounds]] = []

    def run(self, budget: float) -> None:
        """Go on until all boxes are low enough, the `budget` of work is spent, or time is up."""
        while self.work < budget and self.step():
            pass

    def step(self) -> bool:
        """Make one pass, and say whether there is more to do and time for it."""
        if (self.boxes and not self._waiting) or clock.should_stop():
            return False
        if self.boxes:
            return self._examine(self._divided(*self._highest()))
        first = self._bounder.start()
        # An interval needs no pass to show which side to cut.
        is_interval = first.low.shape == (1, 1)
        return self._examine(self._halved(first, np.full((1, 1), _BLIND)) if is_interval else first)

    def _examine(self, boxes: Boxes) -> bool:
        """Bound the boxes, and keep those that are too high. Say whether there was time."""
        for start in range(0, len(boxes.low), self._batch):
            if start and clock.should_stop():
                self._settled, self._waiting = self.upper, []
                return False
            part = boxes.take(slice(start, start + self._batch))
            self.work += self._bounder.work(part)
            bounds = self._bounder(part)
            self.boxes += len(part.low)
            self.examined.append(bounds.centres[:: 1 + len(part.low) // _TRIED].copy())
            self._try(bounds)
            can_divide = (
                (bounds.blame != 0).any(1)
                | (part.low < part.high).any(1)
                | ~np.isnan(bounds.cases[:, 0])
            )
            self._keep(part, bounds, (bounds.upper > self._enough) & can_divide)
        self.upper = min(
            self.upper, max([self._settled, *(bounds.upper.max() for _, bounds in self._waiting)])
        )
        return True

    def _keep(self, boxes: Boxes, bounds: Bounds, kept: np.ndarray) -> None:
        self._settled = max(self._settled, bounds.upper[~kept].max(initial=0))
        # No box need be shown to lie below one that was given up.
        self._enough = max(self._enough, min(self._settled, 1e300))
        if kept.any():
            self._waiting.append((boxes.take(kept), Bounds(*(part[kept] for part in bounds))))

    def _try(self, bounds: Bounds) -> None:
        hopeful = np.flatnonzero(bounds.reached > (self._best + self._enough) / 2)
        if len(hopeful):
            # The highest centres may all lie outside the region, or beyond a jump.
            order = hopeful[np.argsort(-bounds.reached[hopeful])]
            rows = np.r_[order[:_TRIED], order[_TRIED :: 1 + len(order) // (8 * _TRIED)]]
            if (
                found := self._climb(bounds.centres[rows], (self._best + self._enough) / 2)
            ) is not None:
                self.peaks.append(found)
                self._best = float(found.values[0])
                self._enough = max(self._enough, self._best + _ROUGHLY * (self._best - self._known))

    def _highest(self) -> tuple[Boxes, Bounds]:
        """Take the highest boxes from those that wait. Many are taken at once from a long list."""
        boxes = Boxes.joined([boxes for boxes, _ in self._waiting])
        bounds = Bounds(*map(np.concatenate, zip(*(b for _, b in self._waiting), strict=True)))
        count, self._waiting = len(bounds.upper), []
        if count * (4 * boxes.low.shape[1] + 12) > _MEMORY:
            self._enough = max(self._enough, min(float(np.median(bounds.upper)), 1e300))
        wanted = min(count, max(self._batch // 2, count // 16))
        chosen = np.zeros(count, bool)
        chosen[np.argpartition(-bounds.upper, wanted - 1)[:wanted]] = True
        is_high = bounds.upper > self._enough
        self._settled = max(self._settled, bounds.upper[~is_high].max(initial=0))
        if (rest := is_high & ~chosen).any():
            self._waiting.append((boxes.take(rest), Bounds(*(part[rest] for part in bounds))))
        return boxes.take(chosen & is_high), Bounds(*(part[chosen & is_high] for part in bounds))

    def _divided(self, boxes: Boxes, bounds: Bounds) -> Boxes:
        """Divide each box: by cases, at a singular edge, or across the side most to blame."""
        cover, blame = self._cover, bounds.blame
        shares = (boxes.high - boxes.low) / cover.widths
        is_open = boxes.high > boxes.low
        is_blind = ~np.isfinite(blame.sum(1))
        has_levels = (is_open & cover.is_discrete).any(1)
        has_cases = ~np.isnan(bounds.cases[:, 0]) & ~has_levels
        peelable = ~np.isfinite(blame) & ~np.isnan(cover.edges(boxes)) & (shares <= _NARROW)
        is_peeled = peelable.any(1) & ~has_cases & ~has_levels
        is_flat = (blame < 0).any(1) & ~is_open.any(1) & ~has_cases
        edges, beside, axis = cover.peeled(
            boxes.take(is_peeled), peelable[is_peeled].argmax(1), bounds.upper[is_peeled] < math.inf
        )
        parts = [
            by_cases(boxes.take(has_cases), bounds.cases[has_cases]),
            edges,
            boxes.take(is_flat),
        ]
        rest = ~(has_cases | is_peeled | is_flat)
        # A side that only a limit depends on must be cut at last, too.
        blame = np.maximum(blame, 0)
        blame += 1e-3 * blame.max(1, keepdims=True) * shares / shares.max(1, keepdims=True)
        blame = np.where(is_blind[:, None], _BLIND * (shares + cover.is_discrete), blame + 1e-300)
        blame = np.concatenate([blame[rest], _BLIND * np.eye(len(cover.names))[axis]])
        return Boxes.joined([*parts, self._halved(Boxes.joined([boxes.take(rest), beside]), blame)])

    def _halved(self, boxes: Boxes, blame: np.ndarray) -> Boxes:
        """Cut boxes across the sides most to blame.

        A few boxes are cut again, until they cost as much as a pass or their blame is spent.
        """
        parts, slack = [], self._enough - self._best
        affordable = min(self._batch, self._bounder.overhead / self._bounder.cost)
        for cuts in range(max(1, int(math.log2(affordable / max(len(blame), 1))))):
            blame = np.where(boxes.high > boxes.low, blame, -1)
            if (done := blame.max(1) < (slack / blame.shape[1] if cuts > 1 else 0)).any():
                parts.append(boxes.take(done))
                boxes, blame = boxes.take(~done), blame[~done]
            axis = blame.argmax(1)
            blame[np.arange(len(axis)), axis] /= 3
            boxes, blame = self._cover.halved(boxes, axis), np.concatenate([blame, blame])
        return Boxes.joined([*parts, boxes])
