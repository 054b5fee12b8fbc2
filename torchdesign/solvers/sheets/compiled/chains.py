"""One chain of the annealing, driven from Python a few milliseconds at a time."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .arrays import BEST_LEVEL, LEVEL, TURNS, UPDATES, VISITS, WEAR, Chain, Orders, Workspace
from .encoding import Encoded

# With this much wear, V and G still have six digits, and are recomputed.
_MOST_WEAR = 1e10
# The work of one call, in rough nanoseconds. Compiled code sees neither the clock nor Ctrl-C.
_CALL_WORK = 5e6
# The sweeps of a descent. It seldom needs a tenth of them.
_MOST_SWEEPS = 100


class Runner:
    """Holds the arrays of one chain, which starts from a random sheet."""

    def __init__(self, problem: Encoded, generator: np.random.Generator) -> None:
        #: The seed of this chain, or of the one whose sheet it has taken over.
        self.ancestor = int(generator.integers(2**63))
        self._problem, self.workspace = problem, _workspace(problem)
        self.chain = _chain(problem, problem.random_options(generator), self.ancestor)
        #: The visits in one sweep, and the work of a usual one.
        self.sweep = len(self.chain.options) + len(problem.menu.group_axes)
        self._costs = _costs(problem)
        self.sweep_work = self.sweep * (self._costs.visit + self._costs.update / 4)

    @property
    def level(self) -> float:
        """The log information, up to a constant, less the price of any excess."""
        limits, totals = self._problem.limits, self.chain.totals
        excess = (np.where(limits.is_equality, abs(totals), totals) - limits.slack).clip(0)
        return float(self.chain.figures[LEVEL] - excess @ self.chain.prices)

    @property
    def best_level(self) -> float:
        """The highest log information of a sheet that kept all limits."""
        return float(self.chain.figures[BEST_LEVEL])

    @property
    def best_options(self) -> np.ndarray:
        """The options of that sheet or, if there was none, of the present one."""
        return self.chain.best_options if self.best_level > -math.inf else self.chain.options

    def arguments(self, visits: int, temperature: float, leniency: float) -> tuple[Any, ...]:
        """Return what the kernel is called with."""
        orders = Orders(int(visits), float(temperature), float(leniency), _MOST_WEAR)
        return *self._problem[:4], self.chain, self.workspace, orders

    def run(
        self,
        kernel: Callable[..., Any],
        work: float,
        temperature: float,
        leniency: float,
        should_stop: Callable[[], bool],
    ) -> float:
        """Spend so much work, and return how far a run turned in the average visit."""
        chain, spent = self.chain, 0.0
        turns, visits = chain.figures[TURNS], chain.counts[VISITS]
        while spent < work and not should_stop():
            count = math.ceil(min(work - spent, _CALL_WORK) / self.sweep_work * self.sweep)
            spent += self._advance(kernel, count, temperature, leniency)
        return float((chain.figures[TURNS] - turns) / max(chain.counts[VISITS] - visits, 1))

    def _advance(
        self, kernel: Callable[..., Any], visits: int, temperature: float, leniency: float
    ) -> float:
        """Make up to so many visits, and return the work of that."""
        chain, costs, work = self.chain, self._costs, 0.0
        if chain.figures[WEAR] > _MOST_WEAR:
            kernel(*self.arguments(0, temperature, leniency))
            self._problem.pieces.refresh(chain, self._problem.listed)
            work = costs.refresh
        before = chain.counts.copy()
        kernel(*self.arguments(visits, temperature, leniency))
        done = chain.counts - before
        return work + done[VISITS] * costs.visit + done[UPDATES] * costs.update

    def follow(self, other: "Runner") -> None:
        """Go on from the sheet of another chain."""
        self.ancestor, self.chain.prices[:] = other.ancestor, other.chain.prices
        self.chain.best_options[:] = other.chain.best_options
        self.chain.figures[BEST_LEVEL] = other.best_level
        self._move_to(other.chain.options)

    def _move_to(self, options: np.ndarray) -> None:
        self.chain.options[:], self.chain.figures[WEAR] = options, math.inf

    def quench(self, kernel: Callable[..., Any], should_stop: Callable[[], bool]) -> None:
        """Make only moves that gain and break no limit: from here, and from the best sheet met."""
        self.chain.prices[:] = self._problem.limits.most_price
        for _ in range(2):
            for _ in range(_MOST_SWEEPS):
                before = self.chain.counts.copy()
                while self.chain.counts[VISITS] <= before[VISITS] + self.sweep:
                    if should_stop():
                        return
                    count = min(self.sweep + 1, math.ceil(_CALL_WORK / self._costs.visit))
                    self._advance(kernel, count, 0.0, 0.0)
                if self.chain.counts[UPDATES] == before[UPDATES]:
                    break
            self._move_to(self.best_options)


class _Costs(NamedTuple):
    """Rough nanoseconds for a visit, for replacing one row, and for computing V and G afresh."""

    visit: float
    update: float
    refresh: float


def _costs(problem: Encoded) -> _Costs:
    menu, products, pieces = problem.menu, problem.products, len(problem.pieces.weights)
    _, _, responses, width = _shape(problem)
    matrices, options = 1 if problem.pieces.targets is None else 2, np.diff(menu.starts)[menu.free]
    # Scoring a row costs a product with each matrix, and an update four times as much.
    row = 100 + matrices * width**2 / 8
    rows = (
        1 + (menu.swaps_runs or menu.swaps_options) * 3 + 2 * len(menu.members) / len(menu.blocks)
    )
    visit, update = rows * responses * row, 4 * row
    # The rows of a group are scored together, through a square matrix.
    slots = 2.0 * responses * np.diff(menu.group_starts)
    visit += (slots**2 * (matrices * width / 4 + slots)).sum() / len(menu.blocks)
    refresh = 10 * width**3 / 8 + 50 * width**2
    if products is not None:
        uses = np.diff(products.use_starts[products.atom_starts].astype(float))[menu.free]
        atoms = np.diff(products.atom_starts)[menu.free]
        each = 15 + atoms**2 + 10 * (len(products.scales) > 0)
        visit += (50 + uses**2 + options * each).sum()
    if problem.listed is not None:
        entries = matrices * problem.listed.vectors[0].size / 4
        visit += entries / problem.listed.vectors.shape[2] + 10 * responses * options.sum()
        update, refresh = update + 2 * entries, refresh + entries * width / 2
    choosing = 50 * len(options) + options.sum() * (2 + 2 * len(problem.prices))
    return _Costs(float(pieces * visit + choosing), pieces * update, 1e5 + pieces * refresh)


def _shape(problem: Encoded) -> tuple[int, int, int, int]:
    """Return the scenarios, those that have vectors of their own, the responses, and p."""
    scenarios, width = int(problem.pieces.scenarios.max()) + 1, problem.pieces.frames.shape[1]
    if problem.listed is None:
        return scenarios, 1, 1, width
    return scenarios, scenarios, problem.listed.vectors.shape[1], width


def _chain(problem: Encoded, options: np.ndarray, seed: int) -> Chain:
    pieces, rows = problem.pieces, len(problem.prices)
    scenarios, distinct, responses, width = _shape(problem)
    count = len(pieces.weights)
    with_targets = 0 if pieces.targets is None else count
    listed = (0, 0, 0) if problem.listed is None else problem.listed.scales.shape[1:]
    figures = np.zeros(5)
    figures[BEST_LEVEL], figures[WEAR] = -math.inf, math.inf
    return Chain(
        options=options.copy(),
        best_options=options.copy(),
        scenarios=pieces.scenarios,
        weights=pieces.weights,
        inverses=np.zeros((count, width, width)),
        gradients=np.zeros((with_targets, width, width)),
        listed_variances=np.zeros((count, *listed)),
        listed_falls=np.zeros((with_targets, *listed)),
        totals=np.zeros(rows),
        prices=problem.prices.copy(),
        keys=np.zeros(len(options), np.int64),
        figures=figures,
        counts=np.zeros(2, np.int64),
        random_state=np.array([seed], np.uint64),
        vectors=np.zeros((distinct, len(options) * responses, width)),
        scales=np.zeros((scenarios, len(options) * responses)),
    )


def _workspace(problem: Encoded) -> Workspace:
    menu, products, count = problem.menu, problem.products, len(problem.pieces.weights)
    scenarios, distinct, responses, width = _shape(problem)
    members = np.diff(menu.group_starts).max(initial=2)
    slots, options = 2 * members * responses, np.diff(menu.starts).max()
    atoms, uses, most = 0, 0, 0
    if products is not None:
        atoms, uses = products.atom_starts[-1], len(products.use_entries)
        most = products.values.shape[1]
    return Workspace(
        places=np.zeros(members, np.int64),
        options=np.zeros((members, len(menu.starts) - 1), np.int64),
        vectors=np.zeros((distinct, slots, width)),
        scales=np.zeros((scenarios, slots)),
        predictors=np.zeros((scenarios, slots)),
        atoms=np.zeros((2, atoms + 1)),
        by_inverse=np.zeros((count, slots, width)),
        by_gradient=np.zeros((count, slots, width)),
        own_forms=np.zeros((count, slots, 2)),
        cores=np.zeros((count, slots, slots)),
        gradient_forms=np.zeros((count, slots, slots)),
        totals=np.zeros(len(problem.prices)),
        loads=np.zeros(len(problem.prices)),
        gains=np.zeros(options),
        spare=np.zeros((slots + 2, max(width, options, uses))),
        squares=np.zeros((2, most, most + 1)),
        positions=np.zeros(max(width, slots), np.uint32),
    )
