"""The changes that one step of the exchange can make, and what each does to M.

With W = V^-1 / n and G = W X, adding d to row i of X adds (g + w d)(g + w d)' / w - g g' / w to M,
where g is row i of G and w = W_ii. So the rank-one updates of independent runs still serve. A swap
of runs i and j has the same form, with g = g_i - g_j and w = W_ii + W_jj - 2 W_ij.
"""

import functools
from typing import NamedTuple

import torch
from torch import Tensor

from ...runtime.tensors import distinct, indices, row_sums
from ..sheets.gains import Forms
from .structure import Structure

#: A run that weighs less than this share of an independent one is alone in a fixed block.
WEIGHTLESS = 1e-9


class Swaps(NamedTuple):
    """For each design, p pairs of runs in a `window`. They follow the n q neighbours as changes."""

    window: Tensor | slice
    #: The two runs of each change, (2, b, n q + p), and its w. A neighbour names its run twice.
    touched: Tensor
    weights: Tensor
    is_void: Tensor
    #: The places ii, jj, ij and ji of each pair in a matrix over the window, (b, 4 p).
    entries: Tensor

    @classmethod
    def within(
        cls, window: Tensor, structure: Structure, designs: Tensor, width: int, is_additive: bool
    ) -> "Swaps":
        """List the pairs in a sorted window that can swap their free settings to some effect.

        Unless the model `is_additive` in those and the others, the others must be equal.
        """
        size, weights = len(window), structure.precision[window[:, None], window]
        places = torch.triu_indices(size, size, 1, device=window.device)
        first, second = places
        weights = weights[first, first] + weights[second, second] - 2 * weights[first, second]
        others = (designs[:, window] * ~structure.free).flatten(0, 1)
        kinds = (
            distinct(others)[1].view(len(designs), size) if size else window.expand(len(designs), 0)
        )
        is_alike = kinds[:, first] == kinds[:, second]
        is_together = (weights * structure.total - 2).abs() < WEIGHTLESS
        is_void = (is_alike & is_together) | ~(is_alike | is_additive)
        order = is_void.long().argsort(dim=1, stable=True)[:, : int((~is_void).sum(1).max())]
        i, j = places = places[:, order]
        own = indices(structure.runs, window).repeat_interleave(width).expand(2, len(designs), -1)
        weights = torch.cat([structure.precision.diagonal()[own[0]], weights[order]], 1)
        return cls(
            slice(None) if size == structure.runs else window,
            torch.cat([own, window[places]], 2),
            weights.clamp_min(WEIGHTLESS / structure.total),
            is_void.gather(1, order),
            torch.cat([size * a + b for a, b in ((i, i), (j, j), (i, j), (j, i))], 1),
        )


class Changes:
    """The changes of b designs: first the q neighbours of each of n runs, and then the `swaps`.

    `pulls` is G, and `rows` the part of X that moves in a swap; both are (b, k, r, n, m). `steps`
    (b, k, r, n, q, m) is what each neighbour adds to its row. Writing the largest product into the
    (b, k, n q, m) `scratch` saves a third of the time.
    """

    def __init__(
        self, steps: Tensor, pulls: Tensor, rows: Tensor, swaps: Swaps, scratch: Tensor
    ) -> None:
        self._scratch, self._weights = scratch, swaps.weights
        self._steps, self._pulls, self._rows, self._swaps = steps, pulls, rows, swaps

    def forms(self) -> list[Forms]:
        """Return the quadratic forms of each response, which are (b, k, 1, n q + p)."""
        return [functools.partial(self._forms, r) for r in range(self._rows.shape[2])]

    def _forms(self, response: int, matrix: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        steps, pulls = self._steps[:, :, response], self._pulls[:, :, response]
        pulled, flat = pulls @ matrix, steps.flatten(2, 3)
        mixed = pulled[..., None, :] @ steps.mT
        new = row_sums(torch.matmul(flat, matrix, out=self._scratch).mul_(flat))
        old = row_sums(pulled * pulls)[..., None].expand(steps.shape[:4])
        parts = [old.flatten(2), mixed.flatten(2), new]
        if self._swaps.entries.shape[1]:
            pairs = zip(parts, self._swapped(response, matrix, pulled), strict=True)
            parts = [torch.cat(pair, 2) for pair in pairs]
        old, mixed, new = (part[:, :, None] for part in parts)
        weights = self._weights[:, None, None]
        leaving = old / weights
        cross = leaving + mixed
        return cross, leaving, mixed.add_(cross).addcmul_(new, weights)

    def _swapped(self, response: int, matrix: Tensor, pulled: Tensor) -> tuple[Tensor, ...]:
        """Return g'Ag, g'Ad and d'Ad for each swap."""
        window, entries = self._swaps.window, self._swaps.entries
        pulls, rows = (part[:, :, response, window] for part in (self._pulls, self._rows))
        pulled, entries = pulled[:, :, window], entries[:, None].expand(-1, rows.shape[1], -1)
        gg, gx, xx = (
            (left @ right.mT).flatten(2).gather(2, entries).chunk(4, 2)
            for left, right in ((pulled, pulls), (pulled, rows), (rows @ matrix, rows))
        )
        return (
            (gg[0] + gg[1]).sub_(gg[2], alpha=2),
            (gx[2] + gx[3]).sub_(gx[0]).sub_(gx[1]),
            (xx[0] + xx[1]).sub_(xx[2], alpha=2),
        )

    def matrices(self, choices: Tensor) -> Tensor:
        """Return the (b, s, k, m, m) changes of M under (b, s) `choices`."""
        first, second = self._swaps.touched.gather(2, choices.expand(2, -1, -1))
        every, steps = indices(len(choices), choices)[:, None], self._steps.flatten(3, 4)
        step = steps[every, :, :, choices.clamp_max(steps.shape[3] - 1)]
        is_swap = (first != second)[..., None, None, None]
        apart = self._rows[every, :, :, second] - self._rows[every, :, :, first]
        step = apart.where(is_swap, step)
        pull = self._pulls[every, :, :, first] - is_swap * self._pulls[every, :, :, second]
        half = step.mT @ (pull + self._weights[every, choices][..., None, None, None] / 2 * step)
        return half + half.mT
