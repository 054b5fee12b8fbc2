"""The moves of the exchange: replace a run, change a factor, swap two runs, or shift repeats.

Each kind offers q moves for each of the p places in a window, in all b chains at once. It gives the
quadratic forms from which their gains follow, and says what a chosen move would change.
"""

from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from ...criteria.objectives.units import OptionalRun
from ...runtime.tensors import indices, row_keys, row_sums
from .information import Conditional, Rows, Sheets
from .judge import Judge
from .scores import Forms
from .settings import Settings
from .tuning import TUNING

# A swap that weighs less than this share of an independent run changes nothing.
_WEIGHTLESS = 1e-9


class Chains(NamedTuple):
    """Sheets that an exchange changes in place, with their points' `rows`, `loads` and `keys`."""

    sheets: Sheets
    rows: Rows
    loads: Tensor
    keys: Tensor


class Window(NamedTuple):
    """The (p,) `places` whose moves are tried, and what their sheets tell of them.

    `shares` is what each adds to M for a unit of its vector's square, (b, 1, 1, p, 1) or less.
    """

    places: Tensor
    conditional: Conditional
    shares: Tensor


class Trials(NamedTuple):
    """Moves, whose shapes broadcast to (b, p, q). Those that are `void` may not be made.

    A move of one run gives its new `points` and `loads`, and the `weights` that go there.
    """

    forms: Forms
    is_void: Tensor
    points: Tensor | None = None
    loads: Tensor | None = None
    weights: Tensor | None = None


class Changes(NamedTuple):
    """The new (b, s, t, d) `points` and (b, s, t) `weights` of the `places` that s moves touch."""

    places: Tensor
    points: Tensor
    weights: Tensor


class Moves(Protocol):
    """One kind of move."""

    #: The moves of one place, and the arithmetic for one of them in one scenario and response.
    count: int
    work: float
    #: Whether a move touches two places.
    has_pairs: bool

    def start(self, chains: Chains) -> None:
        """Prepare for these chains."""

    def propose(self, chains: Chains, window: Window) -> Trials:
        """Return the moves of the places in a window."""

    def changes(self, chains: Chains, window: Window, rows: Tensor, options: Tensor) -> Changes:
        """Say what some moves do, given their (b, s) rows of the window and options."""

    def note(self, chains: Chains, chain: Tensor, place: Tensor, left: Tensor) -> None:
        """Take note that these places of these chains have moved, from points with keys `left`."""


def _one_run_forms(window: Window, vectors: Tensor, scales: Tensor | None, shares: Tensor) -> Forms:
    """Return the forms of moves to (..., r, p or 1, q, m) `vectors`, which have these `scales`."""
    own, centre, variance = window.conditional[:3]

    def along(pulled: Tensor) -> Tensor:
        if vectors.shape[-3] == 1:
            return pulled @ vectors[..., 0, :, :].mT
        return (vectors @ pulled[..., None])[..., 0]

    def forms(matrix: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        matrix = matrix[:, :, None]
        flat, pulled = vectors.flatten(-3, -2), (own @ matrix) * shares
        entering = row_sums((flat @ matrix).mul_(flat)).unflatten(-1, vectors.shape[-3:-1])
        cross, leaving = along(pulled), (pulled * own).sum(-1, keepdim=True)
        if centre is not None and variance is not None:
            s, towards = 1.0 if scales is None else scales, centre @ matrix
            shrink = 1 / (1 + s * s * variance)
            cross = cross.sub_(s * (pulled * centre).sum(-1, keepdim=True)).mul_(shrink.sqrt())
            distance = along(-2 * towards).mul_(s).add_(entering)
            entering = distance.add_(s * s * (towards * centre).sum(-1, keepdim=True)).mul_(shrink)
        return cross, leaving, entering * shares

    return forms


def _moved_to(chains: Chains, places: Tensor, points: Tensor) -> Changes:
    """Return the changes that put (b, s, d) `points` in (b, s) `places`."""
    weights = chains.sheets.weights.gather(1, places)
    return Changes(places[..., None], points[:, :, None], weights[..., None])


class Replacements:
    """A run moves to one of the (c, d) `sites`, unless its chain has just left that."""

    has_pairs = False

    def __init__(self, judge: Judge, sites: Tensor) -> None:
        self._sites, self._keys, self._loads = sites, row_keys(sites), judge.loads(sites)
        vectors, scales = judge.information.short_rows(sites)
        self._vectors = vectors[:, :, None].contiguous()
        self._scales = None if scales is None else scales[:, :, None]
        self.count, self.work = len(sites), 2 + vectors.shape[-1] / 20

    def start(self, chains: Chains) -> None:
        self._left = chains.keys.new_zeros(len(chains.keys), min(TUNING.memory, self.count // 4))

    def propose(self, chains: Chains, window: Window) -> Trials:
        is_recent = (self._left[..., None] == self._keys).any(1, keepdim=True)
        return Trials(
            _one_run_forms(window, self._vectors, self._scales, window.shares),
            (chains.keys[:, window.places, None] == self._keys) | is_recent,
            self._sites[None, None],
            self._loads[None, None],
            chains.sheets.weights[:, window.places],
        )

    def changes(self, chains: Chains, window: Window, rows: Tensor, options: Tensor) -> Changes:
        return _moved_to(chains, window.places[rows], self._sites[options])

    def note(self, chains: Chains, chain: Tensor, place: Tensor, left: Tensor) -> None:
        self._left = self._left.roll(1, 1)
        self._left[chain, :1] = left[:, None]


class FactorChanges:
    """A run takes other `settings`: of one free factor, of all of them, or of its unit.

    The neighbours of each run are kept until it moves. Those of a sheet have so many `entries`.
    """

    has_pairs = False

    def __init__(self, judge: Judge, settings: Settings, entries: int) -> None:
        self._judge, self._settings, structure = judge, settings, judge.structure
        problem, offered = judge.score.problem, self._targets(settings.sites[:1]).shape[1]
        self.count = max(1, min(offered, entries // (structure.runs * problem.width)))
        self.work = problem.size * (1 + problem.size / 20)

    def _targets(self, points: Tensor) -> Tensor:
        structure, settings = self._judge.structure, self._settings
        targets = settings.changes(points, structure.free)
        if structure.choices is not None:
            units = settings.some_of(structure.choices, len(points))
            others = points[:, None].repeat(1, units.shape[1], 1)
            others[..., structure.pinned] = units
            targets = torch.cat([targets, others], 1)
        if isinstance(self._judge.score.problem.unit, OptionalRun) and structure.free[-1]:
            # Other settings in an empty place would change nothing.
            targets[..., -1] = targets[..., -1].where(points[:, -1:] > 0, 1.0)
        return targets

    def _neighbours(self, points: Tensor) -> tuple[Tensor, Rows, Tensor, Tensor]:
        """Return the (p, q, d) neighbours of p points, their rows and loads, and which are void."""
        structure, settings, targets = self._judge.structure, self._settings, self._targets(points)
        if targets.shape[1] > self.count:
            picks = settings.random(*targets.shape[:2]).topk(self.count).indices
            targets = targets.take_along_dim(picks[..., None], 1)
        targets = targets if targets.shape[1] else points[:, None]
        changed = structure.free if structure.choices is None else structure.free | structure.pinned
        near, is_placed = settings.sections.place(targets.flatten(0, 1), structure.free, changed)
        near, is_placed = near.view(targets.shape), is_placed.view(targets.shape[:2])
        is_void = ~is_placed | (near == points[:, None]).all(2)
        near = torch.where(is_void[..., None], points[:, None], near)
        return near, self._judge.information.short_rows(near), self._judge.loads(near), is_void

    def start(self, chains: Chains) -> None:
        shape = chains.keys.shape
        near, (vectors, scales), loads, is_void = self._neighbours(
            chains.sheets.points.flatten(0, 1)
        )
        self._near, self._loads, self._is_void = (
            t.unflatten(0, shape) for t in (near, loads, is_void)
        )
        self._vectors = vectors.unflatten(0, shape).movedim(1, 3).contiguous()
        self._scales = None if scales is None else scales.unflatten(0, shape).movedim(1, 3).clone()

    def propose(self, chains: Chains, window: Window) -> Trials:
        is_whole = len(window.places) == chains.keys.shape[1]
        places = slice(None) if is_whole else window.places
        scales = None if self._scales is None else self._scales[..., places, :]
        return Trials(
            _one_run_forms(window, self._vectors[..., places, :, :], scales, window.shares),
            self._is_void[:, places],
            self._near[:, places],
            self._loads[:, places],
            chains.sheets.weights[:, places],
        )

    def changes(self, chains: Chains, window: Window, rows: Tensor, options: Tensor) -> Changes:
        places, every = window.places[rows], indices(len(rows), rows)[:, None]
        return _moved_to(chains, places, self._near[every, places, options])

    def note(self, chains: Chains, chain: Tensor, place: Tensor, left: Tensor) -> None:
        near, (vectors, scales), loads, is_void = self._neighbours(
            chains.sheets.points[chain, place]
        )
        self._near[chain, place], self._loads[chain, place] = near, loads
        self._vectors[chain, :, :, place], self._is_void[chain, place] = vectors, is_void
        if self._scales is not None and scales is not None:
            self._scales[chain, :, :, place] = scales


class Swaps:
    """Two runs exchange their free settings, which moves those to another block or unit.

    Adding d to row i of F and taking it from row j adds (g + w d)(g + w d)' / w - g g' / w to n M,
    where g is the difference of those rows of V^-1 F, and w = V^-1_ii + V^-1_jj - 2 V^-1_ij. That
    holds if the runs' other settings are equal, or if the model adds up in the two kinds.
    """

    has_pairs, work = True, 10.0

    def __init__(self, judge: Judge, settings: Settings) -> None:
        self._judge, self._free, self._rest = judge, judge.structure.free, settings.sites[0]
        self.count, self._is_additive = judge.structure.runs, self._adds_up(settings)

    def _adds_up(self, settings: Settings) -> bool:
        free, (one, two) = self._free, settings.drawn(2, 64)
        is_shortened = self._judge.information.responses < self._judge.score.problem.responses
        if is_shortened or not settings.sections.separates(free):
            return False
        crossed = torch.stack([one, two, one.where(free, two), two.where(free, one)])
        rows = self._judge.information.rows(crossed).vectors
        return bool((rows[0] + rows[1] - rows[2] - rows[3]).abs().max() < 1e-9 * rows.abs().max())

    def start(self, chains: Chains) -> None:
        points = chains.sheets.points
        #: The part of each row that a swap leaves in its place.
        self._staying = None
        if self._is_additive and not self._free.all():
            others = torch.where(self._free, self._rest, points)
            self._staying = self._judge.information.rows(others).vectors.clone()

    def propose(self, chains: Chains, window: Window) -> Trials:
        places, (*_, pulls, precision) = window.places, window.conditional
        assert pulls is not None and precision is not None
        rows = chains.rows.vectors[..., places, :]
        rows = rows if self._staying is None else rows - self._staying[..., places, :]
        weights = _differenced(precision).clamp_min(_WEIGHTLESS)

        def forms(matrix: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            matrix = matrix[:, :, None] * window.shares
            pulled = pulls @ matrix
            leaving, mixed = (
                _differenced(pulled @ pulls.mT) / weights,
                -_differenced(pulled @ rows.mT),
            )
            cross = leaving + mixed
            return cross, leaving, cross + mixed + weights * _differenced(rows @ matrix @ rows.mT)

        points = chains.sheets.points[:, places]
        free, others = (row_keys(points[..., columns]) for columns in (self._free, ~self._free))
        is_alike = others[..., None] == others[:, None]
        # Two runs that share all their blocks have the w of independent ones.
        is_together = ((weights - 2).abs() < _WEIGHTLESS).reshape(-1, *is_alike.shape[1:]).all(0)
        is_void = (free[..., None] == free[:, None]) | (is_alike & is_together)
        is_void |= places[:, None] >= places
        return Trials(forms, is_void if self._is_additive else is_void | ~is_alike)

    def changes(self, chains: Chains, window: Window, rows: Tensor, options: Tensor) -> Changes:
        places = window.places[torch.stack([rows, options], -1)]
        every = indices(len(rows), rows)[:, None, None]
        points, weights = (part[every, places] for part in chains.sheets)
        return Changes(places, points.flip(2).where(self._free, points), weights)

    def note(self, chains: Chains, chain: Tensor, place: Tensor, left: Tensor) -> None:
        if self._staying is not None and self._judge.structure.choices is not None:
            self.start(chains)


def _differenced(products: Tensor) -> Tensor:
    """From (..., p, p) products x_i'y_j to the products (x_i - x_j)'(y_i - y_j)."""
    own = products.diagonal(dim1=-2, dim2=-1)
    return own[..., None] + own[..., None, :] - products - products.mT


class Shifts:
    """Some repeats of one place go to another. Weights stay whole multiples of a `step`."""

    has_pairs = True

    def __init__(self, judge: Judge, step: float, generator: np.random.Generator) -> None:
        self._step, self._generator, self._share = step, generator, judge.score.problem.share
        self.count, self.work = judge.structure.runs, 2 + judge.score.problem.size / 10

    def start(self, chains: Chains) -> None:
        pass

    def propose(self, chains: Chains, window: Window) -> Trials:
        weights, places = chains.sheets.weights, window.places
        # Sizes are drawn on a log scale, up to all the repeats that a place can spare.
        spare = (weights[:, places] / self._step).round() - 1
        chance = torch.from_numpy(self._generator.uniform(-1, 1, tuple(spare.shape))).to(spare)
        self._amounts = (spare.clamp_min(1) ** chance.clamp_min(0)).round() * self._step
        shares = self._share * self._amounts[:, None, None, :, None]
        is_same = chains.keys[:, places, None] == chains.keys[:, None]
        return Trials(
            _one_run_forms(window, chains.rows.vectors[:, :, :, None], None, shares),
            is_same | (spare < 1)[..., None],
            None,
            chains.loads[:, None],
            self._amounts,
        )

    def changes(self, chains: Chains, window: Window, rows: Tensor, options: Tensor) -> Changes:
        places = torch.stack([window.places[rows], options], -1)
        every, amounts = indices(len(rows), rows)[:, None, None], self._amounts.gather(1, rows)
        points, weights = (part[every, places] for part in chains.sheets)
        return Changes(places, points, weights + torch.stack([-amounts, amounts], -1))

    def note(self, chains: Chains, chain: Tensor, place: Tensor, left: Tensor) -> None:
        pass
