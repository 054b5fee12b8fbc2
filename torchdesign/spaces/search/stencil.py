"""First and second derivatives of a function along the faces on which points sit."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...runtime.tensors import indices
from ..base import ON_FACE, Space

# A point whose ascent leaves a face by less than this share of its gradient stays on the face.
_PRESSED = 1e-7
# A Newton step moves a point at most about this far, in unit coordinates.
_TRUST = 0.25


def uphill(space: Space, points: Tensor, gradient: Tensor) -> Tensor:
    """Return the feasible part of an (n, d) `gradient`, in unit coordinates."""
    scale = space.scale.to(points)
    return space.tangent(points, gradient * scale * scale) / scale


class Stencil(NamedTuple):
    """A probe along each of the q directions in which a set of points is free to move.

    Direction j belongs to point `owner[j]`, and is column `axis[j]` of that point's frame.
    """

    owner: Tensor
    axis: Tensor
    frames: Tensor
    probes: Tensor
    lengths: Tensor
    #: How fast each direction nears each face of its point, (q, c), and their distances, (n, c).
    rates: Tensor
    slack: Tensor

    @classmethod
    def around(cls, space: Space, points: Tensor, gradient: Tensor, spacing: float) -> "Stencil":
        """Probe at `spacing` from (n, d) `points`, keeping to the faces that `gradient` presses."""
        scale = space.scale.to(points)
        normals, slack = space.faces(points)
        leaving = -(normals @ uphill(space, points, gradient)[..., None])[..., 0]
        size = (gradient * scale).norm(dim=-1, keepdim=True)
        touching = space.touches_face(points, slack)
        binding = normals * (touching & (leaving <= _PRESSED * size))[..., None]
        blocked, frames = torch.linalg.eigh(binding.mT @ binding + space.discrete.to(points).diag())
        owner, axis = (blocked < 1e-4).nonzero().unbind(1)
        directions, origins = frames[owner, :, axis], points[owner]
        # Features near the end of a range are often as small as their distance from it.
        rates = (normals[owner] @ directions[..., None])[..., 0]
        rates = rates * (rates.abs() > 1e-7)
        room = (slack[owner] / rates.abs()).masked_fill(touching[owner] | (rates == 0), 1.0)
        rounding = torch.finfo(points.dtype).eps * (origins / scale * directions).abs().sum(1)
        least = torch.maximum((1e7 * rounding).clamp_max(1e-4), 16 * rounding)
        steps = torch.maximum(spacing * room.amin(1).clamp(1e-12, 1) ** 0.75, least)[:, None]
        steps = steps * directions * scale
        both = space.slide_within(origins.repeat(2, 1), torch.cat([steps, -steps])).unflatten(
            0, (2, -1)
        )
        lengths = ((both - origins) / scale * directions).sum(-1)
        side = (lengths[0].abs() < 0.9 * lengths[1].abs()).long()
        rows = indices(len(owner), points)
        probes, lengths = both[side, rows], lengths[side, rows]
        moved = lengths != 0
        return cls(
            owner[moved],
            axis[moved],
            frames,
            probes[moved],
            lengths[moved],
            rates[moved],
            slack.clamp_min(0),
        )

    def slopes(self, ascent: Tensor) -> Tensor:
        """Return the (q,) components of an (n, d) unit-coordinate gradient."""
        return (ascent[:, None] @ self.frames)[self.owner, 0, self.axis]

    def curvature(self, ascent: Tensor, probed: Tensor) -> Tensor:
        """Return minus each point's (d, d) Hessian in its frame.

        `ascent` (n, d) and `probed` (q, d) are the feasible gradients at the points and probes.
        """
        change = (probed - ascent[self.owner]) / self.lengths[:, None]
        hessian = torch.zeros_like(self.frames)
        hessian[self.owner, self.axis] = (change[:, None] @ self.frames[self.owner])[:, 0]
        free = self.spread(torch.ones_like(self.lengths))
        hessian = hessian * free[:, None]
        return (hessian + hessian.mT) / -2

    def stiffness(self, ascent: Tensor, curvature: Tensor) -> Tensor:
        """Return the `curvature`, made positive for a Newton ascent."""
        values, vectors = torch.linalg.eigh(curvature)
        pull = (self.spread(self.slopes(ascent))[:, None] @ vectors)[:, 0].abs()
        return (vectors * torch.maximum(values.abs(), pull / _TRUST)[:, None]) @ vectors.mT

    def _approach(self, components: Tensor) -> Tensor:
        return torch.zeros_like(self.slack).index_add_(
            0, self.owner, self.rates * components[:, None]
        )

    def room(self, components: Tensor) -> Tensor:
        """Return the (n,) shares of a step, at most 1, after which each point meets a new face."""
        approach = self._approach(components)
        crossed = (approach > self.slack) & (self.slack > ON_FACE)
        return (self.slack / approach).where(crossed, 1.0).amin(1)

    def first_faces(self, components: Tensor) -> tuple[Tensor, Tensor]:
        """Return the first face that each point would cross: rates (q, j) and distances (j,)."""
        approach = self._approach(components)
        crossed = approach > self.slack * (1 + 1e-9) + 1e-14
        face = torch.where(crossed, self.slack / approach, 1.0).argmin(1)
        point = crossed.any(1).nonzero()[:, 0]
        return self.rates[:, face[point]] * (self.owner[:, None] == point), self.slack[
            point, face[point]
        ]

    def spread(self, components: Tensor) -> Tensor:
        """Lay (q,) components out as (n, d), in each point's frame."""
        return self.frames.new_zeros(self.frames.shape[:2]).index_put_(
            (self.owner, self.axis), components
        )

    def displacement(self, components: Tensor) -> Tensor:
        """Return the (n, d) unit-coordinate steps that have these (q,) components."""
        return (self.frames @ self.spread(components)[..., None])[..., 0]
