"""The constraints of `Space.where`, read from text or a function."""

import math
import re
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..errors import InputError, SpaceError
from ..expressions.callables import ByName, Fallbacks
from ..expressions.expression import Expression, check_length
from ..expressions.factors import Factors
from ..expressions.gradient_check import CURE
from ..expressions.labelled_levels import by_levels, named_columns, named_points, plain
from ..expressions.logic import Limit, limits
from ..expressions.operations import Call, Node
from ..expressions.program import Program
from ..expressions.tracing.trace import trace
from ..expressions.trees import is_affine, is_condition
from ..runtime.tensors import TINY, row_gradient

# One factor compared with one level needs no backticks, and the level may hold quotes.
_ONE_LEVEL = re.compile(r"""\s*`?([^`'"=!]+?)`?\s*(==|!=|=)\s*(['"])(.*)\3\s*""")


# A g above this many times its usual size, for each unit of distance, may lie beside a pole. Such a
# point counts as at least so far from the face, which is further than one that touches it.
_STEEP, _OFF_FACE = 1e3, 1e-8


class Constraint:
    """A condition g(x) <= 0, or g(x) = 0 if `equality`; `text` names it in errors."""

    text: str
    equality = False
    affine = False
    #: Whether it leaves some part of the region without volume, so that no draw lands there.
    is_thin = False
    #: The usual size of g, which is set once the space is known.
    usual = math.inf

    def __call__(self, points: Tensor) -> Tensor:
        """Return g, (n,), at (n, d) points."""
        raise NotImplementedError

    def tree(self, examples: Tensor) -> Node:
        """Return g as a tree, which holds at the (n, d) `examples` at least."""
        raise NotImplementedError

    def linearise(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """Return g (n,) and its gradient (n, d). Where g is undefined it counts as violated."""
        with torch.inference_mode(False), torch.enable_grad():
            leaf = points.detach().clone().requires_grad_()
            values = self(leaf)
            return values.detach().nan_to_num(1e100, 1e100, -1e100), row_gradient(values, leaf)

    def calibrate(self, points: Tensor) -> None:
        """Learn the usual size of g from (n, d) points all over the space."""
        sizes = self.linearise(points)[0].abs()
        sizes = sizes[(sizes > 0) & (sizes < 1e100)]
        self.usual = float(sizes.median()) if len(sizes) else math.inf

    def face(self, points: Tensor, scale: Tensor) -> tuple[Tensor, Tensor]:
        """Return the face's (n, d) outward normals and (n,) distances, in units of `scale`.

        Beside a pole, as for a/b at a tiny b, the tangent puts the face within rounding however
        large g is. So g itself must be small too.
        """
        values, gradient = self.linearise(points)
        gradient = gradient * scale
        length = gradient.norm(dim=-1).clamp_min(TINY)
        distances = (values.abs() / length).clamp_max(1e6)
        if not self.affine:
            distances = distances.maximum((values.abs() / _STEEP / self.usual).clamp_max(_OFF_FACE))
        return gradient / length[:, None], distances.copysign(-values)


class _Written(Constraint):
    def __init__(self, text: str, limit: Limit, factors: Factors) -> None:
        self.text, self._factors, self._program = text, factors, Program([limit.tree])
        self.equality, self.is_thin, self.affine = (
            limit.equality,
            limit.is_thin,
            is_affine(limit.tree),
        )
        self._slopes: Tensor | None = None
        self._tree = limit.tree

    def tree(self, examples: Tensor) -> Node:
        return self._tree

    def __call__(self, points: Tensor) -> Tensor:
        (values,) = self._program(self._factors.columns(points))
        return values if isinstance(values, Tensor) else points.new_full((len(points),), values)

    def linearise(self, points: Tensor) -> tuple[Tensor, Tensor]:
        if not self.affine:
            return super().linearise(points)
        if self._slopes is None:
            self._slopes = super().linearise(points.new_zeros(1, points.shape[1]).double())[1]
        return self(points), self._slopes.to(points).expand_as(points)


class Programmed(Constraint):
    """A user's function: on all points at once if it can be, else for each level or each point."""

    def __init__(
        self, function: Callable[..., Tensor], factors: Factors, text: str, counts: bool = False
    ) -> None:
        """A true condition is 0, as a constraint that holds is. If it `counts`, it is 1."""
        self.text, self._counts = text, counts
        self._function = ByName(function, text if counts else "a constraint", factors.names)
        self._factors, self._fallbacks = factors, Fallbacks()

    def __call__(self, points: Tensor) -> Tensor:
        if len(points) == 0:
            return points.sum(1)

        def on_rows(rows: Tensor, fixed: dict[str, Tensor]) -> Tensor:
            return self._on(points[rows], fixed)

        ways = [
            lambda: self._on(points, {}),
            lambda: by_levels(on_rows, points, self._factors, self._function.named),
            lambda: torch.cat([self._on(point, {}) for point in points.split(1)]),
        ]
        return self._fallbacks(ways, self._failure)

    def _failure(self, error: Exception) -> SpaceError:
        # Torch's own advice, to detach, would cut the gradient.
        cause = f"it calls numpy. {CURE}" if "detach().numpy()" in str(error) else error
        return SpaceError(f"{self.text} failed: {cause}")

    def tree(self, examples: Tensor) -> Node:
        factors, held = self._factors, self._function.named
        return trace(
            lambda x, fixed: self._on(x[None], fixed),
            factors.names,
            examples,
            factors,
            held,
            branches=False,
        )[0]

    def _on(self, points: Tensor, fixed: dict[str, Tensor]) -> Tensor:
        columns = named_columns(self._factors.columns(points) | fixed, self._factors)
        values = plain(self._function(columns, named_points(points, self._factors)))
        if isinstance(values, bool | int | float | np.ndarray | np.generic) and (
            fixed or len(points) == 1
        ):
            values = torch.from_numpy(np.array(values)).to(points.device)
        if not isinstance(values, Tensor) or values.numel() not in (
            len(points),
            1 if fixed else -1,
        ):
            raise TypeError("it must return a tensor with one value for each point")
        values = ~values if values.dtype == torch.bool and not self._counts else values
        return values.reshape(-1).to(points.dtype).expand(len(points))


def read_constraints(
    source: Any, factors: Factors, discrete: Tensor, number: int
) -> list[Constraint]:
    """Read one argument of `where`. A chain such as "0 <= a + b <= 1" gives two constraints."""
    if callable(source):
        text = f"{getattr(source, '__name__', 'function')} (constraint {number})"
        return [Programmed(source, factors, text)]
    check_length(source)
    tree = _one_level(source, factors)
    try:
        tree = tree or Expression(source, factors.names, factors).tree
    except InputError as error:
        raise SpaceError(str(error)) from None
    if not is_condition(tree) and not (isinstance(tree, float) and re.search("[<>=]", source)):
        raise SpaceError(f"the constraint {source!r} needs a comparison: <=, >= or ==")
    moving = {
        name for name, fixed in zip(factors.names, discrete.tolist(), strict=True) if not fixed
    }
    return [_Written(source, limit, factors) for limit in limits(tree, moving, source)]


def _one_level(source: str, factors: Factors) -> Node | None:
    match = _ONE_LEVEL.fullmatch(source)
    if match is None or match[4] not in factors.labels.get(match[1], ()):
        return None
    code = float(factors.labels[match[1]].index(match[4]))
    return Call("NotEq" if match[2] == "!=" else "Eq", (match[1], code))
