"""The things that a design has amounts of: runs, runs that may be left out, and shared settings."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...runtime.tensors import distinct
from ...spaces.base import Space
from ...spaces.levels import Levels

#: The factor that says whether a run is taken. No user's name can hold a backtick.
TAKEN = "`taken"


class Unit:
    """One run. A subclass is made of g runs, and its `space` has all the settings of one unit."""

    def __init__(self, space: Space) -> None:
        self.space = space
        #: The columns of a run that are set by the first columns of a unit.
        self.columns = list(range(space.dim))

    def runs(self, points: Tensor) -> Tensor:
        """Return the (n, g, d) runs of n units."""
        return points[:, None]

    def amounts(self, points: Tensor) -> Tensor:
        """Return the (n, g) weight of each of those runs."""
        return torch.ones_like(points[:, :1]).detach()

    def holding(self, runs: Tensor) -> Tensor:
        """Return units that have the settings of (n, d) runs."""
        return runs

    def covering(self, runs: Tensor) -> Tensor:
        """Return units that show as much of their space as these runs do of theirs."""
        return self.holding(runs)

    def rows(self, features: Tensor, points: Tensor) -> Tensor:
        """Return the (k, n, g r, m) vectors of n units, from the (k, n g, r, m) of their runs."""
        return features


class OptionalRun(Unit):
    """A run with a last factor that is 1 if it is taken, and 0 if its place stays empty."""

    def __init__(self, space: Space) -> None:
        super().__init__(space)
        self.space = space * Levels({TAKEN: [0, 1]})

    def runs(self, points: Tensor) -> Tensor:
        return points[:, None, :-1]

    def amounts(self, points: Tensor) -> Tensor:
        return points[:, -1:].detach()

    def holding(self, runs: Tensor) -> Tensor:
        return pad(runs, (0, 1), value=1.0)

    def covering(self, runs: Tensor) -> Tensor:
        return torch.cat([self.holding(runs), self.empty(runs)])

    def rows(self, features: Tensor, points: Tensor) -> Tensor:
        return features * self.amounts(points)[..., None]

    def empty(self, like: Tensor) -> Tensor:
        """Return the (1, d + 1) unit that stands for every place left empty."""
        return pad(self.space.sample(1)[:, :-1].to(like), (0, 1))


class SharedSettings(Unit):
    """Settings on a `shared` space, run by groups with (g, c) `values` of the other factors."""

    def __init__(self, whole: Space, shared: Space, values: Tensor, shares: Tensor) -> None:
        super().__init__(shared)
        self.columns = [whole.factors.index(name) for name in shared.names]
        self._values, self._shares = values, shares
        order = self.columns + [c for c in range(whole.dim) if c not in self.columns]
        self._places = [order.index(column) for column in range(whole.dim)]

    def runs(self, points: Tensor) -> Tensor:
        parts = [points[:, None], self._values.to(points)[None]]
        both = torch.cat([part.expand(len(points), len(self._values), -1) for part in parts], 2)
        return both[..., self._places]

    def amounts(self, points: Tensor) -> Tensor:
        return self._shares.to(points).expand(len(points), -1)

    def holding(self, runs: Tensor) -> Tensor:
        return runs[:, self.columns]

    def covering(self, runs: Tensor) -> Tensor:
        return distinct(self.holding(runs))[0]

    def rows(self, features: Tensor, points: Tensor) -> Tensor:
        roots = self._shares.to(features).sqrt()[:, None, None]
        return (features.unflatten(1, (len(points), len(roots))) * roots).flatten(2, 3)
