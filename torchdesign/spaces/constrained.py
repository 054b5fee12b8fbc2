"""A space cut down by constraints."""

import copy
import functools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..errors import SpaceError, listing
from ..expressions.algebra import negative, substituted
from ..expressions.gradient_check import CURE, TRIED, lost_factors
from ..runtime import clock
from ..runtime.tensors import TINY, distinct, in_chunks, indices
from .arguments import takes_points
from .base import Space
from .constraint import Constraint, Programmed, read_constraints
from .mixtures import summing_columns
from .polyhedron import project_polyhedron
from .polytope import Polytope, is_empty
from .quadrature import Chart, Rule
from .region import Region
from .rims import along_rim

# Feasible points kept to stand in wherever a projection fails, and to test convexity.
_ANCHORS = 512
# Relinearisations in a projection: the first seek the nearest point, the rest only a feasible one.
_NEAREST_STEPS, _FEASIBLE_STEPS = 6, 12
# Steps for each factor after which a chain has forgotten its start.
_STIRS = 25
# A projection is finished when it breaks no constraint by more than this, in unit coordinates.
_MET = 1e-12
# A user's constraint may compute in float32.
_ROUNDING = 1e-7
# Points that are projected at once in making a lattice.
_BLOCK = 1024


class Constrained(Space):
    """The result of `base.where(*constraints)`.

    Projection is exact if the base is a polytope and the constraints are linear. Otherwise it
    returns a nearby feasible point, which tends to the nearest as the distance shrinks.
    """

    def __init__(self, base: Space, sources: Sequence[Any]) -> None:
        self.constraints: list[Constraint] = []
        if isinstance(base, Constrained):
            self.constraints, base = list(base.constraints), base.base
        self.base: Space = base
        self.factors, self.size, self.discrete = base.factors, base.size, base.discrete
        self.low, self.high, self.scale = base.low, base.high, base.scale
        self._has_levels = bool(base.discrete.any())
        for number, source in enumerate(sources, 1):
            self.constraints += read_constraints(source, base.factors, base.discrete, number)
        if not self.constraints:
            raise SpaceError("where() needs at least one constraint")
        self.is_polytope = base.is_polytope and all(c.affine for c in self.constraints)
        self._refuse_cut_gradients()
        for constraint in self.constraints:
            if not constraint.affine and constraint.usual == math.inf:
                constraint.calibrate(base.sample(_ANCHORS))
        self._anchors = self._find_anchors()
        if len(self._anchors) == 0:
            raise self._explain_emptiness()
        self._refuse_yes_or_no()
        halfway = (self._anchors + self._anchors.roll(1, 0)) / 2
        self.convex = base.convex and bool(self.contains(halfway).all())

    @takes_points
    def contains(self, points: Tensor) -> Tensor:
        return self.base.contains(points) & self._meets(points)

    @takes_points
    def project(self, points: Tensor) -> Tensor:
        moved, feasible = self._descend(points, self.base.project(points), _NEAREST_STEPS)
        if not feasible.all():
            anchors, scale = self._anchors.to(points), self.scale.to(points)
            nearest = torch.cdist(points[~feasible] / scale, anchors / scale).argmin(1)
            moved = moved.index_put((~feasible,), anchors[nearest])
        return moved

    def faces(self, points: Tensor) -> tuple[Tensor, Tensor]:
        return self._with_base(points, *self._own_faces(points))

    def _with_base(self, points: Tensor, normals: Tensor, slack: Tensor) -> tuple[Tensor, Tensor]:
        if self._has_levels:
            normals = normals * ~self.discrete.to(points.device)
            length = normals.norm(dim=-1)
            normals = normals / length.clamp_min(TINY)[..., None]
            slack = slack / length.clamp_min(TINY) * (length > 0)
        base_normals, base_slack = self.base.faces(points)
        return torch.cat([base_normals, normals], 1), torch.cat([base_slack, slack], 1)

    def _own_faces(self, points: Tensor) -> tuple[Tensor, Tensor]:
        sides, scale = [], self.scale.to(points)
        for constraint in self.constraints:
            normals, slack = constraint.face(points, scale)
            sides += [(normals, slack), *[(-normals, -slack)] * constraint.equality]
        normals, slack = (torch.stack(column, 1) for column in zip(*sides, strict=True))
        return normals, slack

    def _meets(self, points: Tensor) -> Tensor:
        def block(rows: Tensor) -> Tensor:
            return self.touches_face(rows, -self._own_faces(rows)[1]).all(1)

        return in_chunks(block, points, 8 * self.dim * len(self.constraints))

    def _descend(self, targets: Tensor, points: Tensor, pulls: int = 1) -> tuple[Tensor, Tensor]:
        """Move `points` of the base into the region; say which arrived.

        The first `pulls` steps aim at the point nearest to `targets`, the rest at any feasible one.
        """
        if self.size is not None:
            return points, self._meets(points)
        scale, movable = self.scale.to(points), ~self.discrete.to(points.device)
        pulls = 1 if self.is_polytope or clock.should_stop() else pulls
        points, rows, current = points.clone(), indices(len(points), points), points
        feasible = torch.ones_like(rows, dtype=torch.bool)
        for count in range(pulls + (2 if self.is_polytope else _FEASIBLE_STEPS)):
            normals, slack = self._own_faces(current)
            if not 0 < count < pulls:
                outside = (slack < -_MET).any(1)
                feasible[rows] = self.touches_face(current, -slack).all(1)
                if not outside.any() or (count > pulls and clock.should_stop()):
                    break
                rows, current, normals, slack = (
                    t[outside] for t in (rows, current, normals, slack)
                )
            pull = (targets[rows] - current) * (movable * (count < pulls) / scale)
            step = project_polyhedron(pull, *self._with_base(current, normals, slack))
            points[rows] = current = self.base.slide_within(
                current, step.nan_to_num(0.0).clamp(-4, 4) * movable * scale
            )
        else:
            feasible[rows] = self._meets(current)
        return points, feasible

    def slide_within(self, points: Tensor, step: Tensor) -> Tensor:
        if self.is_polytope or self.size is not None:
            landed = self.base.slide_within(points, step)
        else:
            landed = along_rim(self, self.base, points, step)
        moved, feasible = self._descend(points + step, landed)
        return torch.where(feasible[:, None], moved, points)

    def _inequalities(self) -> tuple[Tensor, Tensor]:
        normals, limits = self.faces(self.low[None])
        return normals[0], limits[0]

    @functools.cached_property
    def _polytope(self) -> Polytope | None:
        usable = self.is_polytope and not self.discrete.any()
        return Polytope(*self._inequalities()) if usable else None

    @functools.cached_property
    def _rows(self) -> Tensor | None:
        rows = self.base.listed_points()
        return None if rows is None else rows[self._meets(rows)]

    def mixture_columns(self) -> tuple[int, ...]:
        points = self._anchors if self._rows is None else self._rows
        return self.base.mixture_columns() or summing_columns(points, self.factors)

    def listed_points(self) -> Tensor | None:
        return self._rows

    def _find_anchors(self) -> Tensor:
        generator = np.random.default_rng(0)
        if self._rows is not None:
            return self._rows[:: max(1, len(self._rows) // (8 * _ANCHORS))]
        if self.is_polytope and not self.discrete.any() and is_empty(*self._inequalities()):
            return self.low.new_zeros(0, self.dim)
        return self._pushed_in(_ANCHORS, generator)

    def _pushed_in(self, count: int, generator: np.random.Generator) -> Tensor:
        """Return at most `count` feasible points, made by moving draws from the base."""
        kept = []
        for _ in range(32):
            draws = self.base.draw_points(max(count, _ANCHORS), generator)
            moved, feasible = self._descend(draws, draws)
            kept.append(moved[feasible])
            if sum(map(len, kept)) >= count or (len(kept[-1]) and clock.should_stop()):
                break
        return torch.cat(kept)[:count]

    def _explain_emptiness(self) -> SpaceError:
        """Drop every constraint without which the region is still empty, and name the rest."""
        for constraint in list(self.constraints):
            everything = self.constraints
            self.constraints = [other for other in everything if other is not constraint]
            self.__dict__.pop("_rows", None)
            if not self.constraints or len(self._find_anchors()):
                self.constraints = everything
        texts = list(dict.fromkeys(repr(constraint.text) for constraint in self.constraints))
        draws = self.base.sample(_ANCHORS)
        if self.size is None and any(
            isinstance(c, Programmed) and not c.linearise(draws)[1].any() for c in self.constraints
        ):
            return SpaceError(
                f"{listing(texts)} has no gradient to follow, and no random point meets it. To "
                "limit the number of nonzero factors, use space.at_most(k)"
            )
        together = " together" if len(texts) > 1 else ""
        is_sure = self.base.listed_points() is not None or (
            self.is_polytope and not self.discrete.any()
        )
        return SpaceError(
            f"the region is empty{'' if is_sure else ', or too small for a search to find'}: no "
            f"point of {self.base} was found that meets {listing(texts)}{together}"
        )

    def _refuse_cut_gradients(self) -> None:
        """A search follows a boundary by its gradient, and would miss optima under a wrong one."""
        for constraint in self.constraints:
            if isinstance(constraint, Programmed) and self.size is None:
                points = self.base.sample(TRIED)
                if lost := lost_factors(constraint, points, self.inward(points), _ROUNDING):
                    names = listing(self.names[column] for column in lost)
                    raise SpaceError(f"{constraint.text} has a wrong gradient in {names}. {CURE}")

    def _refuse_yes_or_no(self) -> None:
        """A search cannot follow a boundary that has no gradient, and would miss optima on it."""
        if self.size is not None:
            return
        draws = self.base.sample(_ANCHORS)
        mixed = torch.where(self.discrete, draws, draws.roll(1, 0))
        for constraint in self.constraints:
            values, gradient = constraint.linearise(draws)
            if not gradient.any() and ((values > 0) != (constraint(mixed) > 0)).any():
                raise SpaceError(
                    f"{constraint.text} has no gradient in the continuous factors. Return g(x) "
                    "for the constraint g(x) <= 0, computed with torch, rather than True or False"
                )

    def draw_points(self, count: int, generator: np.random.Generator) -> Tensor:
        points = self._rows
        if points is None:
            points = self.low.new_zeros(0, self.dim)
            if not any(c.is_thin for c in self.constraints) or self.size is not None:
                points = self._reject(count, lambda size: self.base.draw_points(size, generator))
            if len(points) < count and self._polytope is not None:
                points = self.project(
                    self.low + self.scale * self._polytope.sample(count, generator)
                )
            if len(points) < count:
                points = self._stirred(count, generator)
            if len(points) == count:
                return points
        return points[torch.from_numpy(generator.integers(len(points), size=count))]

    def _stirred(self, count: int, generator: np.random.Generator) -> Tensor:
        """Spread points of the boundary through a region too small to hit by chance.

        Each proposes a step along the difference of two anchors. That is symmetric and has the
        region's own size, so the points tend to the uniform law. On a curved equality no step stays
        inside, and the points remain where they were pushed in.
        """
        points = torch.cat([self._pushed_in(count, generator), self._anchors])[:count]
        if self.size is not None or any(c.is_thin and not c.affine for c in self.constraints):
            return points
        for _ in range(_STIRS * self.dim):
            if clock.should_stop():
                break
            pairs = torch.from_numpy(generator.integers(len(self._anchors), size=(2, len(points))))
            lengths = torch.from_numpy(generator.random((len(points), 1))) / self.dim
            trial = points + lengths * self._anchors[pairs].diff(dim=0)[0] * ~self.discrete
            points = torch.where(self.contains(trial)[:, None], trial, points)
        return points

    def lattice_size(self) -> int:
        return self.base.lattice_size()

    def lattice_points(self, most: int, generator: np.random.Generator) -> Tensor:
        # Projecting onto curved constraints is slow, so the clock is asked after each block.
        blocks = []
        points = self.base.lattice_points(most, generator)
        parts = math.ceil(len(points) / _BLOCK)
        for first in range(parts):
            blocks.append(self.project(points[first::parts]))
            if clock.should_stop():
                break
        return distinct(torch.cat(blocks))[0]

    def corner_points(self, most: int) -> Tensor | None:
        """Return the base's corners that remain. Climbs find those that the constraints make."""
        corners = self.base.corner_points(most // len(self.constraints))
        return None if corners is None else corners[self._meets(corners)]

    def face_centres(self, most: int) -> Iterator[Tensor]:
        for block in self.base.face_centres(most // len(self.constraints)):
            yield block[self._meets(block)]

    def region(self, names: Sequence[str]) -> Region:
        if self._rows is not None:
            return Region(choices={tuple(names): self._rows})
        trees = [constraint.tree(self.base.sample(TRIED)) for constraint in self.constraints]
        trees += [negative(t) for t, c in zip(trees, self.constraints, strict=True) if c.equality]
        limits = substituted(trees, dict(zip(self.names, names, strict=True)))
        return self.base.region(names).within(Region(tuple(limits)))

    @property
    def has_coordinates(self) -> bool:
        return self.base.has_coordinates

    def rounded(self) -> Space:
        twin = copy.copy(self)
        twin.base = self.base.rounded()
        twin.scale = twin.base.scale
        vars(twin).pop("_polytope", None)
        return self if twin.base is self.base else twin

    def coordinate_jumps(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """A jump that crosses a constraint is both pushed back inside, and stopped where it does.

        The second finds the far end of an edge, which no gradient need lead to.
        """
        jumps, owner = self.base.coordinate_jumps(points)
        if self.size is None and len(jumps):
            (normals, slack), steps = self._own_faces(points), jumps - points[owner]
            rates = (normals[owner] @ (steps / self.scale.to(points))[..., None])[..., 0]
            share = (slack[owner] / rates).where(rates > 0, 1.0).amin(1)
            keeps_levels = (steps[:, self.discrete.to(points.device)] == 0).all(1)
            cut = ((share > _ROUNDING) & (share < 1) & keeps_levels).nonzero()[:, 0]
            stopped = self.base.slide_within(points[owner[cut]], share[cut, None] * steps[cut])
            jumps, owner = torch.cat([jumps, stopped]), torch.cat([owner, owner[cut]])
        moved, feasible = self._descend(jumps, jumps)
        return moved[feasible], owner[feasible]

    def cube_chart(self) -> Chart | None:
        if self._rows is not None:
            return super().cube_chart()
        if self._polytope is not None:
            return self._polytope.chart(self.low, self.scale)
        chart = None if any(c.is_thin for c in self.constraints) else self.base.cube_chart()
        return chart and chart.where(self._meets)

    def quadrature_rule(self, order: int, most: int) -> Rule | None:
        if self._polytope is None:
            return super().quadrature_rule(order, most)
        rule = self._polytope.rule(order, most) if order**2 <= most else None
        return rule and Rule(self.low + self.scale * rule.nodes, rule.weights)

    def __repr__(self) -> str:
        return f"{self.base}.where({', '.join(repr(c.text) for c in self.constraints)})"
