"""One search for the best sheet of a layout: exchanges in a population, and then flows."""

import functools
import math

import numpy as np
import torch
from torch import Tensor

from ...errors import InputError
from ...runtime import clock
from ...runtime.progress import Listener, ignore
from ...runtime.tensors import indices
from ..sheets.gains import TIE
from ..sheets.restrictions import Rules
from .exchange import STEP_COST, Exchange
from .flow import flow
from .held import redrawn, settled
from .held_exchange import improve_held
from .problem import SheetProblem, matrices
from .scores import Information
from .sections import Sections
from .settings import Settings

# Work for the population, in rough nanoseconds, and for polishing its best.
_WORK, _POLISH_WORK = 1.8e9, 6e8
# The population is as large as leaves so many legs of tabu search, each of at least so many steps.
_WALKERS, _LEGS, _LEG = 48, 9, 40
# After each leg, this share of the walkers gives way to copies of the best; and this share of every
# walker's runs is drawn afresh.
_CULLED, _KICKED = 0.25, 0.05
# The search ends after one leg without a gain for so many entries of X, and after two at least. A
# gain is so much log information.
_PATIENCE, _GAIN = 150, 1e-4
# Tries at random sheets that are feasible.
_TRIES = 8
# Sheets that flow at first, and later on, and the steps of those flows.
_FLOWING, _FINISHING, _FLOW_STEPS, _LAST_STEPS = 24, 4, 20, 150
# Polishing ends after so many rounds in vain, in each of which so many runs are drawn afresh.
_HOPS, _HOPPED = 2, 3.0
# Kinks are rounded off by each of these in turn.
_SMOOTHINGS = (1e-2, 1e-3, 1e-4)
# Settings this near a mark, in unit coordinates, go onto it if that costs next to nothing.
_RADII, _NOTHING = (1e-2, 1e-3, 1e-5), 1e-7


class BlockSearch:
    """`best` always holds the best (n, d) sheet so far. `template` has the given settings."""

    def __init__(
        self,
        problem: SheetProblem,
        rules: Rules,
        template: Tensor,
        generator: np.random.Generator,
        listener: Listener = ignore,
    ) -> None:
        self._problem, self._structure, self._listener = problem, problem.structure, listener
        self._settings = Settings(problem, rules, generator)
        self._unsnapped = Sections(problem.space, Rules(problem.space), template, generator)
        self._exchange = Exchange(problem, self._structure, self._settings)
        self._score, self._is_snapped = Information(problem, len(template)), rules.steps is not None
        self._leg = max(_LEG, len(template) // 2)
        affordable = (_WORK / (_LEGS * self._leg) - STEP_COST) / self._exchange.cost
        self._count = max(1, min(_WALKERS, self._exchange.most_designs, int(affordable)))
        self._walkers = self._structure.tied(template[None])
        self._template = self._walkers[0]
        self.best, self._level, self._began = template, math.nan, 0.0

    def random_sheets(self, count: int = _WALKERS) -> Tensor:
        """Return at most `count` feasible sheets, and at least one."""
        starts = self._template.repeat(max(count, _TRIES), 1, 1)
        for _ in range(_TRIES):
            everything = torch.ones_like(starts[..., 0], dtype=torch.bool)
            sheets, good = redrawn(self._settings, self._structure, starts, everything)
            if good.any():
                return sheets[good][:count]
        layout = self._structure.layout
        causes = ["the held factors equal in each block"] * bool(self._structure.tiers)
        causes += ["these covariates"] * bool(layout.covariates)
        causes += ["settings on the steps given by snap"] * self._is_snapped
        raise InputError(
            f"no sheet was found that lies in the space and has {' and '.join(causes)}"
        )

    def begin(self) -> None:
        """Draw the population, and let it climb."""
        self._began, sheets = clock.current().work, self.random_sheets(self._count)
        self._walkers = sheets[indices(self._count, sheets) % len(sheets)]
        self._offer(self._walkers)
        for _ in range(1 + bool(self._structure.tiers)):
            self._walkers = self._descended(self._walkers, self._exchange, self._leg // 4)
            self._offer(self._walkers)

    def run(self) -> None:
        """Improve the population until it agrees, stays, or has spent its work; then polish."""
        walkers, levels = self._walkers, self._levels(self._walkers)
        patience, idle = max(2, len(self.best) * self._problem.size // _PATIENCE), 0
        met, is_first = [], True
        while not clock.should_stop():
            trials = walkers if is_first else self._held(self._kicked(walkers))
            trials, reached = self._exchange.improve(self._score, trials, self._leg)
            idle = (idle + 1) * bool(reached.max() < levels.max() + _GAIN)
            is_kept = reached >= levels - TIE
            walkers, levels = (
                trials.where(is_kept[:, None, None], walkers),
                reached.where(is_kept, levels),
            )
            met.append(trials)
            self._offer(trials)
            agree = is_first and int((levels > levels.max() - 10 * TIE).sum()) > max(
                3, len(levels) // 3
            )
            if agree or idle >= patience or clock.current().work > self._began + _WORK:
                break
            order, culled = levels.argsort(descending=True, stable=True), int(_CULLED * len(levels))
            order = torch.cat([order[: len(order) - culled], order[:culled]])
            walkers, levels, is_first = walkers[order], levels[order], False
        self._polish(torch.cat([self.best[None], self._walkers, *met]))

    def polished(self, sheet: Tensor) -> Tensor:
        """Return a sheet after polishing alone."""
        self._offer(sheet[None])
        self._polish(sheet[None])
        return self.best

    def _levels(self, designs: Tensor) -> Tensor:
        parts = designs.split(self._count)
        return torch.cat(
            [self._score.levels(matrices(self._problem, self._structure, p)) for p in parts]
        )

    def _leaders(self, designs: Tensor, count: int) -> Tensor:
        """Return the best designs, one of each level."""
        levels, order = (
            self._levels(designs).nan_to_num(-1e9, 1e9, -1e9).sort(descending=True, stable=True)
        )
        return designs[order[levels.diff(prepend=levels[:1] + 1).abs() > 10 * TIE][:count]]

    def _offer(self, designs: Tensor, slack: float = -TIE) -> None:
        # The quick level is smoothed at kinks, and flatters a singular sheet.
        for sheet in self._leaders(designs, 1 if self._problem.objective.is_smooth else 8):
            level = self._problem.level_of(sheet)
            if not level <= self._level - slack:
                self.best, self._level = sheet.clone(), level
                if level > -math.inf:
                    self._listener(self._problem.value(level))

    def _held(self, designs: Tensor, settings: Settings | None = None) -> Tensor:
        return improve_held(
            self._problem, self._structure, settings or self._settings, self._score, designs
        )

    def _descended(self, designs: Tensor, exchange: Exchange, steps: int) -> Tensor:
        return exchange.improve(
            self._score, self._held(designs, exchange.settings), steps, tabu=False
        )[0]

    def _kicked(self, designs: Tensor, least: float = 0.0) -> Tensor:
        """Redraw a few runs, at `least` so many on average; in some designs, a whole group too."""
        random, runs = self._settings.random, len(self.best)
        chosen = random(len(designs), runs) < max(min(_KICKED, self._leg / 16 / runs), least / runs)
        for tier in self._structure.tiers:
            group = (random(len(designs), 1) * len(tier.leaders) / _CULLED).long()
            chosen |= tier.group == group
        drawn, good = redrawn(self._settings, self._structure, designs, chosen)
        return drawn.where(good[:, None, None], designs)

    def _polish(self, designs: Tensor) -> None:
        """Alternate flows with descents by finer changes, and let the best flow to the end."""
        end = clock.current().work + _POLISH_WORK
        fine = Exchange(self._problem, self._structure, self._settings.finer())
        designs = self._leaders(designs, min(_FLOWING, max(self._count, _FINISHING)))
        designs = self._flowed(designs, _FLOW_STEPS, _SMOOTHINGS[:1])
        designs, idle = self._leaders(designs, min(2 * _FINISHING, fine.most_designs)), 0
        moves = self._problem.space.size is None
        while idle <= moves * _HOPS and clock.current().work < end and not clock.should_stop():
            before, trials = self._levels(designs).max(), designs
            if idle:
                # The best sheet off the grid may lie over one that is second best on it.
                copies = indices(min(_FLOWING, self._count, fine.most_designs), designs) % len(
                    designs
                )
                trials = self._kicked(designs[copies], _HOPPED)
            trials = self._flowed(
                self._descended(trials, fine, self._leg), _FLOW_STEPS, _SMOOTHINGS[:1]
            )
            designs = self._leaders(torch.cat([trials, designs]), _FINISHING)
            idle = (idle + 1) * bool(self._levels(designs).max() < before + _GAIN)
        designs = self._leaders(designs, 1 if self._problem.objective.is_smooth else _FINISHING)
        self._flowed(designs, _LAST_STEPS, _SMOOTHINGS[1:])
        if self._settings.has_sites and not clock.should_stop():
            complete = Exchange(self._problem, self._structure, self._settings.finer(complete=True))
            designs = self._descended(self.best[None], complete, self._leg)
            if self._levels(designs) > self._levels(self.best[None]) + 10 * TIE:
                self._flowed(designs, _LAST_STEPS, _SMOOTHINGS[1:])
        for radius in _RADII * (self._problem.space.size is None):
            near = self._settings.at_marks(self.best, radius)[None]
            near, good = settled(self._settings.sections, self._structure, near, self._template)
            if good.all():
                self._offer(near, _NOTHING)

    def _flowed(self, designs: Tensor, steps: int, smoothings: tuple[float, ...]) -> Tensor:
        """Offer the designs before and after a flow, and return the better of each pair."""
        self._offer(designs)
        if self._problem.space.size is not None or clock.should_stop():
            return designs
        moved = self._flow(designs, self._unsnapped, steps, smoothings)
        if self._is_snapped:
            moved, good = settled(self._settings.sections, self._structure, moved, self._template)
            fine = Exchange(self._problem, self._structure, self._settings.finer())
            moved = self._descended(moved.where(good[:, None, None], designs), fine, self._leg)
            moved = self._flow(moved, self._settings.sections, steps, smoothings)
        self._offer(moved)
        return moved.where((self._levels(moved) >= self._levels(designs))[:, None, None], designs)

    def _flow(
        self, designs: Tensor, sections: Sections, steps: int, smoothings: tuple[float, ...]
    ) -> Tensor:
        for smoothing in smoothings[-1:] if self._problem.objective.is_smooth else smoothings:
            level = functools.partial(self._smooth_level, smoothing)
            designs = flow(level, designs, sections, self._structure, 1e-6 * smoothing, steps)[0]
        return designs

    def _smooth_level(self, smoothing: float, designs: Tensor) -> Tensor:
        """Return the smoothed log information, with its gradient for autograd."""
        problem = self._problem
        matrix = matrices(problem, self._structure, designs)
        clock.spend(STEP_COST / 2 + 50 * designs[..., 0].numel() * problem.cost)
        whole = matrix if problem.base is None else matrix + problem.base
        return problem.objective.smoothed(whole, smoothing)
