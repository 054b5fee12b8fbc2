"""The steps that a sheet may take off the grid, with each held factor moving as one."""

import torch
from torch import Tensor

from ...spaces.base import Space
from ...spaces.polyhedron import section_step
from ..problem.structure import Structure
from .held import with_held
from .sections import Sections

# A velocity that leaves a face by less than this share of its length stays on it.
_PRESSED = 1e-9


class TiedRuns(Space):
    """The steps that a sheet may take, for the rows of b designs one after another."""

    def __init__(self, sections: Sections, structure: Structure) -> None:
        self._sections, self._structure, self._space = sections, structure, sections.space
        self.scale = self._space.scale.to(structure.correlation.indicators)
        is_set = self._space.discrete.to(self.scale.device) | sections.stepped | structure.pinned
        #: The (n, d) settings that may move.
        self.moving = ~is_set & structure.is_new[:, None]
        for tier in structure.tiers:
            self.moving &= ~tier.columns | tier.is_open[tier.group, None]
        self._free, self._held = structure.free & ~is_set, ~structure.free & ~is_set
        kinds = [self._free, *(tier.columns & ~is_set for tier in structure.tiers)]
        stiff = sections.stepped | structure.pinned
        self._is_separable = all(map(sections.separates, kinds)) or (
            not (stiff | self._held).any() or (self._space.discrete.all().item() is True)
        )

    def _sheets(self, rows: Tensor) -> Tensor:
        return rows.view(-1, *self.moving.shape)

    def _pooled(self, velocity: Tensor, masses: Tensor) -> Tensor:
        """Return the velocity that each group of runs can share."""
        velocity, masses = self._sheets(velocity), self._sheets(masses)
        for tier in self._structure.tiers:
            shared = (tier.total(velocity) / tier.total(masses))[:, tier.group]
            velocity = torch.where(tier.columns, shared, velocity)
        return (velocity * self.moving).flatten(0, 1)

    def tangent(self, points: Tensor, velocity: Tensor) -> Tensor:
        if self._is_separable:
            velocity = self._space.tangent(points, self._pooled(velocity, torch.ones_like(points)))
            return (self._sheets(velocity) * self.moving).flatten(0, 1)
        normals, slack = self._space.faces(points)
        normals = normals * self._space.touches_face(points, slack)[..., None]
        wish, nothing = velocity / self.scale, torch.zeros_like(slack)
        free = section_step(wish, normals, nothing, self._free)
        # Runs that press on a face follow it when their held factors move.
        pressed = (normals @ free[..., None]).abs() <= _PRESSED * wish.norm(dim=1)[:, None, None]
        follow = -torch.linalg.pinv(normals * pressed * self._free, atol=1e-6) @ (
            normals * self._held
        )
        pull = (wish + (wish[:, None] @ follow)[:, 0]) * self._held
        held = self._pooled(pull, 1 + follow.square().sum(1))
        own_faces = normals * ~(normals * self._free).any(2, keepdim=True)
        held = self._sheets(section_step(held, own_faces, nothing, self._held))
        held = (self._structure.tied(held) * self.moving).flatten(0, 1)
        velocity = self._sheets(free + held + (follow @ held[..., None])[..., 0]) * self.moving
        return velocity.flatten(0, 1) * self.scale

    def press_on_faces(self, ascent: Tensor, gradient: Tensor) -> Tensor:
        if not self._is_separable:
            return ascent
        return self._space.press_on_faces(ascent, self._pooled(gradient, torch.ones_like(gradient)))

    def slide_within(self, points: Tensor, step: Tensor) -> Tensor:
        structure, start = self._structure, self._sheets(points)
        if self._is_separable:
            moved = self._sheets(self._space.slide_within(points, step))
            return structure.tied(torch.where(self.moving, moved, start)).flatten(0, 1)
        targets = self._sheets(points + step)
        for tier in structure.tiers:
            wanted = torch.where(tier.columns | self._free, targets, start)
            moved, good = with_held(self._sections, structure, tier, wanted, self._free)
            start = torch.where(good[..., None] & self.moving, moved, start)
        wanted = torch.where(self._free, targets, start).flatten(0, 1)
        moved, good = self._sections.place(wanted, self._free, self._free)
        is_taken = good.view(*start.shape[:2], 1) & self.moving
        return torch.where(is_taken, self._sheets(moved), start).flatten(0, 1)
