"""What every space offers, with defaults that need only a projection."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence, Sized
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from ..errors import SpaceError, UntraceableError
from ..expressions.callables import inherit, is_overridden
from ..expressions.factors import Factors, default_names
from ..runtime.tensors import (
    EPSILON,
    TINY,
    as_count,
    as_tensor,
    distinct,
    identity,
    outside_inference,
)
from ..tables.labelled import as_ranges
from .arguments import takes_points
from .polyhedron import project_polyhedron
from .quadrature import Chart, Rule, cartesian, sobol
from .region import Region

# A point this close to a face, in unit coordinates, lies on it: well above a projection's rounding.
ON_FACE = 1e-9
# Length of the probes that find a user's faces: rounding and curvature each cost about 1e-8.
_PROBE = 1e-7
# A step presses on its faces by at most so many times its length, or projections would lose digits.
_PRESSURE = 100.0
# Finite spaces up to this size are listed, which makes their bound exact; larger ones are searched.
MAX_LISTED = 2**17
# A search costs the cube of the number of factors, and a model has at most 200 parameters.
MAX_FACTORS = 300
# Coordinates that `sample` draws at once (2 GB).
_MAX_DRAWN = 2**28
# Rejection sampling gives up after this many draws for each point wanted.
_REJECTION_BUDGET = 64
# What built-in spaces state in closed form, and the defaults derive from `project`.
_SHORTCUTS = (
    *("contains", "tangent", "faces", "is_polytope", "touches_face", "confine_step", "rounded"),
    *("draw_points", "corner_points", "face_centres", "coordinate_jumps"),
    *("quadrature_rule", "polynomial_rule", "cube_chart", "region", "fills_its_box"),
)


class Space:
    """A compact region of R^d. To define one, pass its bounding `ranges` and write `project`.

    Distances are measured in unit coordinates, x / `scale`, in which each range has length 2.
    The methods from `touches_face` on are what solvers ask of a space. Each has a default.

    `project` maps (n, d) points to the nearest (n, d) points of the region.

    >>> class Disc(td.Space):
    ...     def project(self, points):
    ...         return points / points.norm(dim=1, keepdim=True).clamp_min(1)
    >>> Disc([(-1, 1), (-1, 1)]).contains([[0.6, 0.6], [0.8, 0.8]]).tolist()
    [True, False]
    """

    convex = True
    #: The number of points of a finite space.
    size: int | None = None
    #: Whether the continuous factors range over a polytope.
    is_polytope = False
    #: Whether every point of the bounding box lies in the space.
    fills_its_box = False
    # Whether the region is given by its points, whatever `project` does; and whether by a table.
    _is_listed = _is_table = False
    # The spaces that `where`, `at_most` and `*` make are subclasses, and put themselves here.
    _constrained: ClassVar[Callable[["Space", Sequence[Any]], "Space"]]
    _sparse: ClassVar[Callable[["Space", int, Any], "Space"]]
    _product: ClassVar[Callable[["Space", "Space"], "Space"]]

    def __init_subclass__(cls) -> None:
        """A new `project` or `sample` makes a built-in parent's shortcuts wrong."""
        super().__init_subclass__()
        outside_inference(cls)
        if is_overridden(cls, "project") and not cls._is_listed:
            inherit(cls, {name: vars(Space)[name] for name in _SHORTCUTS})
        if is_overridden(cls, "sample") and not cls._is_listed:
            inherit(cls, _BY_SAMPLES)

    def __init__(self, ranges: Mapping[str, Sequence[float]] | Sequence[Sequence[float]]) -> None:
        ranges = as_ranges(ranges)
        named = isinstance(ranges, Mapping)
        if isinstance(ranges, Sized) and not self._is_table:
            check_factors(len(ranges))
        bounds = as_tensor(
            list(ranges.values()) if isinstance(ranges, Mapping) else ranges, "ranges"
        )
        if bounds.ndim != 2 or bounds.shape[1] != 2:
            raise SpaceError(
                "give one (low, high) pair for each factor, as in {'dose': (0, 150)}; "
                "for a list of values, use Levels"
            )
        names: Any = tuple(ranges) if named else default_names(len(bounds))
        for name, (low, high) in zip(names, bounds.tolist(), strict=True):
            if low > high:
                raise SpaceError(f"the range of {name} has low {low:g} above high {high:g}")
        self.factors = Factors(names)
        self.low, self.high = bounds.T.contiguous()
        self.scale = torch.where(self.high > self.low, (self.high - self.low) / 2, 1.0)
        self.discrete = torch.zeros_like(self.low, dtype=torch.bool)

    @property
    def names(self) -> tuple[str, ...]:
        """The factors' names, in column order."""
        return self.factors.names

    @property
    def dim(self) -> int:
        """The number of factors."""
        return len(self.names)

    @takes_points
    def project(self, points: Tensor) -> Tensor:
        """Return the nearest point of the space to each row of (n, d) `points`."""
        raise SpaceError(f"{type(self).__name__} must define project(points)")

    def sample(self, count: int, seed: int = 0) -> Tensor:
        """Return (count, d) points drawn uniformly, as a float64 CPU tensor."""
        generator = np.random.default_rng(as_count(seed, "seed", 0))
        return self.draw_points(as_count(count, "count", most=_MAX_DRAWN // self.dim), generator)

    @takes_points
    def contains(self, points: Tensor) -> Tensor:
        """Say which rows of (n, d) `points` lie in the space, up to rounding."""
        error = (self.project(points) - points).abs()
        return (error <= ON_FACE * self.scale.to(points) + _rounding(points)).all(-1)

    def tangent(self, points: Tensor, velocity: Tensor) -> Tensor:
        """Project each row of `velocity` onto the tangent cone at its point."""
        scale = self.scale.to(points)
        normals, slack = self.faces(points)
        normals = normals * self.touches_face(points, slack)[..., None]
        free = velocity / scale * ~self.discrete.to(points.device)
        return project_polyhedron(free, normals, torch.zeros_like(slack)) * scale

    def press_on_faces(self, ascent: Tensor, gradient: Tensor) -> Tensor:
        """Add to an `ascent` some of the `gradient` that flat faces hold back, in unit coordinates.

        A step across a new face is projected, which lifts it off the old ones unless it presses on
        them. The next steps would then shrink to the width of that crack.
        """
        if self.fills_its_box or not self.is_polytope:
            return ascent
        held = gradient * ~self.discrete.to(ascent.device) - ascent
        most = _PRESSURE * ascent.norm(dim=1)
        return ascent + (most / held.norm(dim=1).clamp_min(TINY)).clamp_max(1)[:, None] * held

    def faces(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """Return outward unit normals (n, c, d) and distances (n, c) of the nearby faces.

        Both are in unit coordinates: a step s stays inside, to first order, if normals s <=
        distances. A zero normal stands for no face. The default probes `project`.
        """
        scale = self.scale.to(points)
        axes = identity(self.dim, points)
        probes = (points[:, None] + _PROBE * scale * torch.cat([axes, -axes])).flatten(0, 1)
        outward = ((probes - self.project(probes)) / scale).view(len(points), -1, self.dim)
        length = outward.norm(dim=-1, keepdim=True)
        normals = outward / length.clamp_min(TINY) * (length > 0.1 * _PROBE / self.dim)
        return normals, normals.new_zeros(normals.shape[:2])

    def where(self, *constraints: str | Callable[..., Tensor]) -> "Space":
        """Keep the points that meet every constraint.

        A constraint is text such as "x1 + 2*x2 <= 1", or a function whose value must be <= 0.
        """
        listed = [
            c
            for given in constraints
            for c in (given if isinstance(given, list | tuple) else [given])
        ]
        return Space._constrained(self, listed)

    def at_most(self, k: int, factors: str | Iterable[str] | None = None) -> "Space":
        """Keep the points at which at most `k` of the `factors` are nonzero.

        By default those are the components of a mixture, or else all numeric factors.

        >>> td.Simplex(3).at_most(2).contains([[0.5, 0.5, 0], [0.2, 0.3, 0.5]]).tolist()
        [True, False]
        """
        return Space._sparse(self, k, factors)

    def __mul__(self, other: "Space") -> "Space":
        return Space._product(self, other) if isinstance(other, Space) else NotImplemented

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(self.names)})"

    def touches_face(self, points: Tensor, slack: Tensor) -> Tensor:
        """Say which of the (n, c) distances to faces are zero, up to rounding."""
        return slack <= ON_FACE + (_rounding(points) / self.scale.to(points)).amax(-1, True)

    def slide_within(self, points: Tensor, step: Tensor) -> Tensor:
        """Move feasible points by `step` in their continuous factors, staying feasible."""
        return points if self.size is not None else self.project(points + step)

    def confine_step(self, points: Tensor, step: Tensor) -> Tensor:
        """Project `step` onto the steps that the faces at `points`, taken as flat, allow."""
        normals, slack = self.faces(points)
        scale = self.scale.to(points)
        return project_polyhedron(step / scale, normals, slack.clamp_min(0)) * scale

    def draw_points(self, count: int, generator: np.random.Generator) -> Tensor:
        """Return (count, d) uniform points."""
        if type(self).sample is not Space.sample:
            return self.sample(count, int(generator.integers(2**31))).to(self.low)
        kept = self._reject(count, lambda n: self.in_bounding_box(generator.random((n, self.dim))))
        rest = self.in_bounding_box(generator.random((count, self.dim)))
        return torch.cat([kept, self.project(rest)])[:count]

    def _reject(self, count: int, propose: Callable[[int], Tensor]) -> Tensor:
        """Return at most `count` proposals that lie in the space."""
        kept, batch = [], max(2 * count, 256)
        tries = _REJECTION_BUDGET // 2
        for done in range(1, tries + 1):
            proposals = propose(batch)
            kept.append(proposals[self.contains(proposals)])
            found = sum(map(len, kept))
            # At under half the rate that is needed, the remaining tries cannot succeed.
            if found >= count or (2 * found + 8) * tries < count * done:
                break
        return torch.cat(kept)[:count]

    def in_bounding_box(self, fractions: np.ndarray | Tensor) -> Tensor:
        """Map [0, 1]^d onto the bounding box."""
        tensor = fractions if isinstance(fractions, Tensor) else torch.from_numpy(fractions)
        return torch.lerp(self.low, self.high, tensor)

    def inward(self, points: Tensor) -> Tensor:
        """Return the (n, d) way to the farther end of each range; zero for factors with levels."""
        low, high = self.low.to(points), self.high.to(points)
        return (torch.where(2 * points > low + high, low, high) - points) * ~self.discrete.to(
            points.device
        )

    def region(self, names: Sequence[str]) -> Region:
        """Return the space as trees, in which the factors have these `names`."""
        raise UntraceableError("is given by its own projection")

    @property
    def has_coordinates(self) -> bool:
        """Whether factors are set one by one, as they are not in a table."""
        return not self._is_table

    def rounded(self) -> "Space":
        """Return the same points with a `scale` under which no direction is thin, for climbing."""
        return self

    def mixture_columns(self) -> tuple[int, ...]:
        """Return the columns that form a mixture, if any do."""
        return ()

    def listed_points(self) -> Tensor | None:
        """Return every point of a finite space that is small enough to list."""
        return None

    def _marks(self) -> list[Tensor]:
        """Return the values of each factor at which optimal designs most often put points."""
        return list(torch.stack([self.low, (self.low + self.high) / 2, self.high], 1))

    def lattice_size(self) -> int:
        """Return the number of points in the whole lattice, before repeats are dropped."""
        return math.prod(map(len, self._marks()))

    def lattice_points(self, most: int, generator: np.random.Generator) -> Tensor:
        """Return the projected lattice of marks: all of it, or `most` random points."""
        marks = self._marks()
        if self.lattice_size() <= most:
            return distinct(self.project(cartesian([m[:, None] for m in marks])))[0]
        picks = [m[torch.from_numpy(generator.integers(len(m), size=most))] for m in marks]
        centre = torch.stack([m[len(m) // 2] for m in marks])
        return distinct(self.project(torch.cat([torch.stack(picks, 1), centre[None]])))[0]

    def corner_points(self, most: int) -> Tensor | None:
        """Return the corners of a polytope, if there are at most `most`."""
        if not self.is_polytope or 2**self.dim > most:
            return None
        return cartesian([ends[:, None] for ends in torch.stack([self.low, self.high], 1)])

    def face_centres(self, most: int) -> Iterator[Tensor]:
        """Yield blocks with a point amid each face, if the lattice lacks them and `most` do."""
        yield from ()

    def coordinate_jumps(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """Return (q, d) feasible points that each set one factor of a point to one of its marks.

        Also returns the (q,) rows of `points` that they came from.
        """
        marks = self._marks()
        axes = torch.cat([torch.full_like(m, axis) for axis, m in enumerate(marks)]).long()
        axes, values = axes.to(points.device), torch.cat(marks).to(points)
        owner, mark = (points[:, axes] != values).nonzero().unbind(1)
        return self.project(points[owner].scatter_(1, axes[mark, None], values[mark, None])), owner

    def quadrature_rule(self, order: int, most: int) -> Rule | None:
        """Return a rule for the uniform measure, exact to degree 2 order - 1, of `most` nodes."""
        listed = self.listed_points()
        return None if listed is None else Rule.equal(listed)

    def polynomial_rule(self, order: int, most: int) -> Rule | None:
        """Return a rule as exact as `quadrature_rule`, whose weights may be negative."""
        return self.quadrature_rule(order, most)

    def cube_chart(self) -> Chart | None:
        """Return the space as the image of unit cubes, which an adaptive rule can subdivide."""
        listed = self.listed_points()
        if listed is not None:
            return Chart(
                len(listed),
                0,
                lambda piece, _: Rule(listed[piece], torch.ones_like(listed[piece, 0])),
            )
        if self.discrete.any():
            return None
        box = Chart(
            1,
            self.dim,
            lambda _, unit: Rule(self.in_bounding_box(unit), torch.ones_like(unit[:, 0])),
        )
        return box.where(self.contains)

    def _without_repeats(self, points: Tensor) -> Tensor:
        """Drop points that differ from an earlier one by rounding, as two ways to a corner do."""
        labels = distinct((points / self.scale / ON_FACE).round())[1]
        return points[torch.from_numpy(np.unique(labels.numpy(), return_index=True)[1])]

    def even_points(self, count: int, seed: int) -> Tensor:
        """Return about `count` evenly spread uniform points, for integrals that have no rule."""
        if self.discrete.any():
            return self.sample(count, seed)
        points = self.in_bounding_box(sobol(2 * count, self.dim, seed))
        points = points[self.contains(points)]
        return points if len(points) >= count // 16 else self.sample(count, seed)


outside_inference(Space)

# Averages over a space that has a `sample` of its own.
_BY_SAMPLES: dict[str, Callable[..., Any]] = {
    "quadrature_rule": lambda self, order, most: None,
    "polynomial_rule": lambda self, order, most: None,
    "cube_chart": lambda self: None,
    "even_points": lambda self, count, seed: self.sample(count, seed).to(self.low),
}


def _rounding(points: Tensor) -> Tensor:
    return 4 * max(EPSILON, torch.finfo(points.dtype).eps) * points.abs()


def check_factors(count: int) -> int:
    """Return the number of factors, if a search can take that many."""
    if count > MAX_FACTORS:
        raise SpaceError(f"the space has {count:,} factors; the limit is {MAX_FACTORS}")
    return count


def check_space(space: Any) -> Space:
    """Return `space` if it is one."""
    if not isinstance(space, Space):
        raise SpaceError(f"expected a space such as Box({{'x': (0, 1)}}), not {space!r}")
    if is_overridden(type(space), "contains") or is_overridden(type(space), "project"):
        _check_agreement(space)
    return space


def _check_agreement(space: Space) -> None:
    """Refuse a subclass whose `contains` or `project` denies points that solvers would use."""
    points = space.listed_points()
    if points is None:
        fractions = np.random.default_rng(0).uniform(-0.2, 1.2, (256, space.dim))
        points = space.project(space.in_bounding_box(fractions))
        # A test without slack may fail on the boundary, so there it is asked of inner points.
        points = space.project(points.lerp(points.roll(1, 0), 1e-6)) if space.convex else points[:0]
    if not (space.contains(points) & Space.contains(space, points)).all():
        raise SpaceError(
            f"contains and project of {type(space).__name__} disagree on the points of the space. "
            "To keep a part of a space, use where(...)"
        )
