"""Schedules of several lengths in one space."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..expressions.factors import Factors
from ..runtime.tensors import distinct, identity
from .arguments import takes_points
from .base import MAX_LISTED, Space
from .quadrature import Chart
from .times import Times


class Lengths(Space):
    """One of the `parts`. The last column counts the samples, and spare times rest at `end`."""

    convex, is_polytope = False, True

    def __init__(self, parts: Sequence[Times], count: str, end: float) -> None:
        self._parts, self._end, longest = parts, end, parts[-1]
        lengths = tuple(float(part.dim) for part in parts)
        start = min(float(part.low[0]) for part in parts)
        super().__init__(
            dict.fromkeys(longest.names, (start, end)) | {count: (lengths[0], lengths[-1])}
        )
        self.factors = Factors(self.names, levels={count: lengths})
        self.discrete = pad(longest.discrete, (0, 1), value=True)
        self.size = None if longest.size is None else sum(part.size or 0 for part in parts)

    def _padded(self, times: Tensor) -> Tensor:
        spare = self.dim - 1 - times.shape[1]
        return pad(pad(times, (0, spare), value=self._end), (0, 1), value=times.shape[1])

    def _split(self, points: Tensor) -> list[tuple[Times, Tensor]]:
        """Return each part that is nearest in length to some points, with their rows."""
        lengths = points.new_tensor([part.dim for part in self._parts])
        nearest = (points[:, -1:] - lengths).abs().argmin(1)
        rows = [(nearest == index).nonzero()[:, 0] for index in range(len(lengths))]
        return [pair for pair in zip(self._parts, rows, strict=True) if len(pair[1])]

    def _mapped(self, points: Tensor, method: Callable[[Times, Tensor], Tensor]) -> Tensor:
        moved = points.clone()
        for part, rows in self._split(points):
            moved[rows] = self._padded(method(part, points[rows, : part.dim]))
        return moved

    @takes_points
    def project(self, points: Tensor) -> Tensor:
        return self._mapped(points, lambda part, times: part.project(times))

    def slide_within(self, points: Tensor, step: Tensor) -> Tensor:
        step = step * ~self.discrete.to(points.device)
        return self._mapped(points + step, lambda part, times: part.ordered(times))

    def faces(self, points: Tensor) -> tuple[Tensor, Tensor]:
        times = self.dim - 1
        normals = points.new_zeros(len(points), 3 * times, self.dim)
        slack = torch.zeros_like(normals[..., 0])
        for part, rows in self._split(points):
            own, room = part.faces(points[rows, : part.dim])
            normals[rows, : own.shape[1], : part.dim] = own
            slack[rows, : own.shape[1]] = room * float(part.scale[0] / self.scale[0])
            spare = identity(self.dim, points)[part.dim : times]
            normals[rows, 3 * times - 2 * len(spare) :] = torch.cat([spare, -spare])
        return normals, slack

    def draw_points(self, count: int, generator: np.random.Generator) -> Tensor:
        drawn = torch.stack([self._padded(p.draw_points(count, generator)) for p in self._parts])
        return drawn[generator.integers(len(drawn), size=count).tolist(), range(count)]

    def listed_points(self) -> Tensor | None:
        if self.size is None or self.size > MAX_LISTED:
            return None
        return torch.cat(
            [self._padded(rows) for p in self._parts if (rows := p.listed_points()) is not None]
        )

    def lattice_size(self) -> int:
        return sum(part.lattice_size() for part in self._parts)

    def lattice_points(self, most: int, generator: np.random.Generator) -> Tensor:
        share = max(1, most // len(self._parts))
        return torch.cat([self._padded(p.lattice_points(share, generator)) for p in self._parts])

    def corner_points(self, most: int) -> Tensor | None:
        return None

    def cube_chart(self) -> Chart | None:
        return None if self.listed_points() is None else super().cube_chart()

    def coordinate_jumps(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """Move one sample; or take another length, by leaving out or repeating samples."""
        jumps, owners = [points[:0]], [points[:0, 0].long()]
        for part, rows in self._split(points):
            times = points[rows, : part.dim]
            moved, owner = part.coordinate_jumps(times)
            jumps, owners = [*jumps, self._padded(moved)], [*owners, rows[owner]]
            for other in self._parts:
                for turn in range(part.dim * (other is not part)):
                    kept = [(turn + place) % part.dim for place in range(other.dim)]
                    jumps.append(self._padded(other.ordered(times[:, sorted(kept)])))
                    owners.append(rows)
        both = distinct(torch.cat([torch.cat(owners)[:, None].to(points), torch.cat(jumps)], 1))[0]
        return both[:, 1:], both[:, 0].long()
