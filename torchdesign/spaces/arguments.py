"""Points as users pass them to a space."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

from torch import Tensor

from ..tables.table import read_points

Owner = TypeVar("Owner")


def takes_points(method: Callable[[Owner, Tensor], Tensor]) -> Callable[[Owner, Tensor], Tensor]:
    """Let a space's method of (n, d) points take lists, arrays and tables too."""

    @functools.wraps(method)
    def converting(self: Any, points: Any) -> Tensor:
        is_ready = isinstance(points, Tensor) and points.is_floating_point()
        return method(self, points if is_ready else read_points(points, self.factors))

    return converting
