"""Setting held factors, which moves a whole group of runs at once."""

import torch
from torch import Tensor

from ..problem.structure import Structure, Tier
from .sections import Sections
from .settings import Settings

# Fresh draws for a group of runs that has no feasible settings yet.
_DRAWS = 24


def with_held(
    sections: Sections, structure: Structure, tier: Tier, targets: Tensor, loose: Tensor
) -> tuple[Tensor, Tensor]:
    """Place (b, n, d) `targets`, which agree within each group on the tier's factors.

    The `loose` factors give way. Where that is not enough, the held ones do too, as far as the
    group's first run needs. Also says, for each run, whether its whole group is feasible.
    """

    def placed(wanted: Tensor) -> tuple[Tensor, Tensor]:
        points, good = sections.place(wanted.flatten(0, 1), loose, tier.columns | loose)
        is_good = tier.everywhere(good.view(wanted.shape[:2]) | ~structure.is_new)
        return points.view(wanted.shape), is_good

    points, is_good = placed(sections.rounded(targets, tier.columns))
    if not (failed := ~is_good.all(1)).any():
        return points, is_good
    leaders, both = targets[failed][:, tier.leaders], tier.columns | loose
    leaders = sections.place(leaders.flatten(0, 1), both, both)[0].view(leaders.shape)
    wanted = torch.where(
        tier.columns & tier.is_open[:, None], leaders, targets[failed][:, tier.leaders]
    )
    wanted = torch.where(
        tier.columns, sections.rounded(wanted, tier.columns)[:, tier.group], targets[failed]
    )
    again, is_mended = placed(wanted)
    points[failed] = torch.where(is_good[failed, :, None], points[failed], again)
    is_good[failed] |= is_mended
    return points, is_good


def settled(
    sections: Sections, structure: Structure, targets: Tensor, fallback: Tensor
) -> tuple[Tensor, Tensor]:
    """Make (b, n, d) `targets` feasible, tier by tier. Also says for which designs that worked.

    Covariates and runs made already come from the `fallback` designs.
    """
    is_given = structure.pinned | ~structure.is_new[:, None]
    designs = structure.tied(torch.where(is_given, fallback, targets))
    loose = ~structure.pinned
    for tier in structure.tiers:
        loose = loose & ~tier.columns
        points = with_held(sections, structure, tier, designs, loose)[0]
        designs = structure.tied(torch.where(is_given, fallback, points))
    points, good = sections.place(designs.flatten(0, 1), structure.free, ~structure.pinned)
    is_good = (good.view(designs.shape[:2]) | ~structure.is_new).all(1)
    return torch.where(is_given, fallback, points.view(designs.shape)), is_good


def redrawn(
    settings: Settings, structure: Structure, designs: Tensor, chosen: Tensor
) -> tuple[Tensor, Tensor]:
    """Give the `chosen` (b, n) runs random settings, and a group whose runs all are, held ones.

    Also says which designs are feasible. The other runs must be so already.
    """
    sections, loose = settings.sections, ~structure.pinned
    chosen = chosen & structure.is_new
    for tier in [*structure.tiers, None]:
        columns = loose if tier is None else tier.columns
        loose = loose & ~columns
        waiting = chosen if tier is None else tier.everywhere(chosen)
        for _ in range(_DRAWS):
            if not waiting.any():
                break
            drawn = settings.starts(*designs.shape[:2])
            if tier is None:
                targets = torch.where(columns, drawn, designs).flatten(0, 1)
                points, good = sections.place(targets, columns, ~structure.pinned)
                points, good = points.view(designs.shape), good.view(chosen.shape)
            else:
                targets = torch.where(columns, drawn[:, tier.leaders[tier.group]], designs)
                targets = torch.where(loose, drawn, targets)
                points, good = with_held(sections, structure, tier, targets, loose)
                # Factors of the later tiers gave way only to show that they can.
                points = torch.where(loose & ~structure.free, designs, points)
            designs = torch.where((waiting & good)[..., None], points, designs)
            waiting = waiting & ~good
    return designs, ~waiting.any(1)
