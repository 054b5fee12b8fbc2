"""A space whose points are subjects."""

import numbers
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from torch import Tensor

from ..errors import SpaceError, UntraceableError
from ..expressions.factors import Sampling
from ..runtime.tensors import as_count, as_number, as_tensor
from .base import Space, check_space
from .candidates import Candidates
from .lengths import Lengths
from .region import Region
from .slices import is_separable, without
from .times import ListedTimes, Times

# A subject's vectors grow with the square of its samples.
MAX_SAMPLES = 48
# Times that show whether a range has holes.
_PROBES = 1025
# What a schedule leaves to the product of its times and its other factors.
_FORWARDED = (
    *("project", "contains", "tangent", "faces", "slide_within", "confine_step", "draw_points"),
    *("listed_points", "lattice_size", "lattice_points", "corner_points", "coordinate_jumps"),
    *("mixture_columns", "quadrature_rule", "cube_chart", "even_points"),
)


class Schedule(Space):
    """One subject: the times `t_1` to `t_k` in order, and the other factors of `space` once.

    `samples` is a count, or a (low, high) window for each sample in turn. A list of counts lets
    subjects differ in length, which the factor `samples` then gives. Instead of `samples`,
    `choices` lists the only schedules allowed. Samples lie at least `gap` apart. Where the factor
    `time` has levels, those are the times allowed.

    Its points are (n, k + j), for k samples and j other factors.

    >>> td.Schedule(td.Box({"t": (0.25, 120)}), 3, gap=0.5).names
    ('t_1', 't_2', 't_3')
    """

    def __init__(
        self,
        space: Space,
        samples: Any = None,
        *,
        time: str = "t",
        gap: float = 0,
        choices: Iterable[Iterable[float]] | None = None,
    ) -> None:
        space, self.time, self.gap = check_space(space), time, as_number(gap, "gap")
        if self.gap < 0:
            raise SpaceError(f"gap cannot be negative, as {gap} is")
        if (samples is None) == (choices is None):
            raise SpaceError("give either samples, as a count or as windows, or else choices")
        self._range = tuple(
            float(end[space.factors.index(time)]) for end in (space.low, space.high)
        )
        self._levels = _levels_of(space, time)
        times = self._read_samples(samples) if choices is None else self._read_choices(choices)
        others = without(space, [time])
        has_lengths = times.names[-1] == Sampling.COUNT
        sampling = Sampling(time, times.dim - has_lengths, has_lengths, self._range[1], space)
        times.factors = replace(times.factors, sampling=sampling)
        if self._levels is not None:
            listed = dict.fromkeys(sampling.names, tuple(self._levels.tolist()))
            times.factors = replace(times.factors, levels={**times.factors.levels, **listed})
        self.whole = times if others is None else times * others
        self.factors = self.whole.factors
        for name in ("low", "high", "scale", "discrete", "convex", "is_polytope", "size"):
            setattr(self, name, getattr(self.whole, name))

    def _read_samples(self, samples: Any) -> Space:
        if isinstance(samples, numbers.Number) or getattr(samples, "shape", None) == ():
            samples = [samples]
        given = as_tensor(list(samples) if isinstance(samples, set | range) else samples, "samples")
        if given.ndim == 2 and given.shape[1] == 2:
            as_count(len(given), "the number of samples", most=MAX_SAMPLES)
            return self._times(self._checked(given))
        if given.ndim != 1 or len(given) == 0:
            raise SpaceError("samples must be a count, a list of counts, or (low, high) windows")
        hint = "the number of samples (for times of your own, use choices=)"
        counts = sorted({as_count(count, hint, most=MAX_SAMPLES) for count in given.tolist()})
        parts = [self._times(given.new_tensor([self._range] * count)) for count in counts]
        return parts[0] if len(parts) == 1 else Lengths(parts, Sampling.COUNT, self._range[1])

    def _checked(self, windows: Tensor) -> Tensor:
        for number, (low, high) in enumerate(windows.tolist(), 1):
            if not self._range[0] <= low <= high <= self._range[1]:
                raise SpaceError(
                    f"window {number} is ({low:g}, {high:g}), but must run from low to high inside "
                    f"the range of {self.time}, which is {self._range[0]:g} to {self._range[1]:g}"
                )
        return windows

    def _times(self, windows: Tensor) -> Times:
        names = Sampling(self.time, len(windows)).names
        if self._levels is None:
            return Times(names, windows, self.gap)
        return ListedTimes(names, windows, self.gap, self._levels)

    def _read_choices(self, choices: Any) -> Space:
        if isinstance(choices, str) or not isinstance(choices, Iterable):
            raise SpaceError("choices must be a list of schedules, each a list of times")
        rows = [as_tensor(choice, "a schedule's times") for choice in choices]
        for number, row in enumerate(rows, 1):
            if row.ndim != 1 or not 1 <= len(row) <= MAX_SAMPLES:
                raise SpaceError(f"choice {number} must be a list of 1 to {MAX_SAMPLES} times")
            if not self._times(row.new_tensor([self._range] * len(row))).contains(
                row.sort().values[None]
            ):
                raise SpaceError(f"choice {number} has a time outside the space, or breaks the gap")
        longest = max(map(len, rows), default=0)
        table = [
            [*sorted(r.tolist()), *[self._range[1]] * (longest - len(r)), len(r)] for r in rows
        ]
        sampling = Sampling(self.time, longest, len(set(map(len, rows))) > 1)
        names = [*sampling.names, *[Sampling.COUNT] * sampling.has_lengths]
        return Candidates([row[: len(names)] for row in table], columns=names)

    def region(self, names: Sequence[str]) -> Region:
        raise UntraceableError("is a schedule, whose times are tied by their order")

    @property
    def has_coordinates(self) -> bool:
        return self.whole.has_coordinates


def _forwarder(name: str) -> Callable[..., Any]:
    return lambda self, *arguments, **named: getattr(self.whole, name)(*arguments, **named)


for _name in _FORWARDED:
    setattr(Schedule, _name, _forwarder(_name))


def _levels_of(space: Space, time: str) -> Tensor | None:
    """Return the times that a space lists; `None` if they fill a range."""
    column = space.factors.index(time)
    if time in space.factors.labels:
        raise SpaceError(f"{time} must be numeric to serve as the time")
    points = space.sample(_PROBES)
    if space.discrete[column]:
        rows = space.listed_points()
        known = space.factors.levels.get(time) if rows is None else rows[:, column].tolist()
        values = as_tensor(known or points[:, column], "the times").unique()
    else:
        values = space.in_bounding_box(np.linspace(0, 1, _PROBES)[:, None])[:, column]
    if not is_separable(space, [time], values[:, None]):
        raise SpaceError(
            f"a Schedule needs a space in which {time} has a range or levels of its own. Give "
            f"windows, or put the constraint on the schedule, as in .where('{time}_1 <= 2')"
        )
    return values if space.discrete[column] else None
