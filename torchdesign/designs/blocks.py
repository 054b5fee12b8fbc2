"""Runs that come in groups: what the user states, and the groups of one sheet."""

import math
import numbers
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..errors import InputError, listing
from ..expressions.factors import Factors
from ..expressions.spelling import clean, fold
from ..runtime.tensors import as_count, as_number
from ..tables.table import Table

# Beyond this, what is known of the held factors is lost in the rounding of the rest.
_MAX_RATIO = 1e6
#: The covariance of a sheet with blocks is a dense matrix, of so many runs at most.
MAX_BLOCKED_RUNS = 2000


class Blocks:
    """Runs that share a day, a batch or a plot, and with it a random or fixed effect.

    `blocks` is a count of equal blocks, or a list of their sizes. Such blocks are consecutive
    runs, so a list of them nests. For crossed layouts, `labels` gives each run's block instead.
    With neither, `evaluate` reads the sheet's column `name`.

    The factors in `hold` are set once for each block. `ratio` is the variance between blocks over
    that between runs; `math.inf` makes the blocks fixed. The value is averaged over a list of
    ratios.

    A `size` for each block leaves their number to `runs`, a `Budget` or `fewest_runs`. Each block
    adds its `cost` to that of the runs under a `Budget`.

    >>> space, days = td.Levels({"a": [-1, 1], "b": [-1, 1]}), td.Blocks(2, name="day")
    >>> td.optimal_design("a + b", space, runs=4, blocks=days).to_frame().shape
    (4, 3)
    """

    def __init__(
        self,
        blocks: int | Iterable[int] | None = None,
        *,
        labels: Iterable[Any] | None = None,
        hold: str | Iterable[str] = (),
        ratio: float | Iterable[float] = 1.0,
        name: str = "block",
        size: int | None = None,
        cost: float = 0,
    ) -> None:
        if not isinstance(name, str) or not clean(name):
            raise InputError(f"the name of the blocks must be text that is not empty, not {name!r}")
        if blocks is not None and labels is not None:
            raise InputError(
                "give the blocks as a count, as sizes or as labels, but not in two ways"
            )
        if size is not None and (labels is not None or _is_list(blocks)):
            raise InputError("sizes or labels say how large each block is, so leave out size=")
        #: All the ratios, and the largest, for which a report gives its standard errors.
        self.ratios = _read_ratios(ratio)
        self.name, self.ratio = name, max(self.ratios)
        self.size = None if size is None else as_count(size, "the size of a block")
        self.cost = as_number(cost, "the cost of a block")
        if self.cost < 0:
            raise InputError(f"the cost of a block cannot be negative, as {cost} is")
        self.hold = tuple(dict.fromkeys([hold] if isinstance(hold, str) else _listed(hold, "hold")))
        self.labels = None if labels is None else _read_labels(labels, name)
        self.blocks: int | tuple[int, ...] | None = None
        if _is_list(blocks):
            sizes = _listed(blocks, "the sizes of the blocks")
            self.blocks = tuple(as_count(size, "the size of a block") for size in sizes)
            as_count(len(sizes), "the number of blocks")
        elif blocks is not None:
            self.blocks = as_count(blocks, "the number of blocks")

    @property
    def runs(self) -> int | None:
        """The number of runs, if the sizes or the labels give it."""
        if self.labels is not None:
            return len(self.labels)
        if isinstance(self.blocks, tuple):
            return sum(self.blocks)
        return self.blocks and self.size and self.blocks * self.size

    def stratum(self, runs: int, first: int = 1) -> "Stratum":
        """Return these blocks for so many runs, numbered from `first` unless they have labels."""
        if self.runs not in (None, runs):
            raise InputError(f"the {plural(self.name)} hold {self.runs} runs, but there are {runs}")
        if self.labels is not None:
            return self.labelled(self.labels)
        sizes = self._sizes(runs)
        return self.labelled(np.arange(first, first + len(sizes)).repeat(sizes).tolist())

    @property
    def is_described(self) -> bool:
        """Whether a count, a size or labels say which runs share a block."""
        return not (self.blocks is None and self.labels is None and self.size is None)

    def _sizes(self, runs: int) -> tuple[int, ...]:
        if isinstance(self.blocks, tuple):
            return self.blocks
        if self.blocks is not None:
            return self._equal(self.blocks, runs)
        if self.size is None:
            raise InputError(
                f"nothing says which runs share a {self.name}: give Blocks a count, sizes or labels"
            )
        if rest := runs % self.size:
            choices = [n for n in (runs - rest, runs - rest + self.size) if n]
            raise InputError(
                f"{runs} runs do not fill {plural(self.name)} of {self.size}: take "
                f"{' or '.join(map(str, choices))} runs, or list the sizes"
            )
        return (self.size,) * (runs // self.size)

    def _equal(self, count: int, runs: int) -> tuple[int, ...]:
        size, rest = divmod(runs, count)
        if size == 0:
            raise InputError(f"{runs} runs cannot fill {count} {plural(self.name)}")
        if rest:
            raise InputError(
                f"{runs} runs do not make {count} equal {plural(self.name)}: take {runs - rest} or "
                f"{runs - rest + count} runs, or list the sizes, as in "
                f"Blocks([{size + 1}] * {rest} + [{size}] * {count - rest})"
            )
        return (size,) * count

    def labelled(self, labels: Iterable[int | str]) -> "Stratum":
        """Return these blocks for runs that have such `labels`."""
        return Stratum(self.name, tuple(labels), self.hold, self.ratio, self.ratios[:-1])

    def __repr__(self) -> str:
        given = repr(self.blocks) if self.labels is None else f"labels={list(self.labels)!r}"
        ratio = list(self.ratios) if self.ratios[1:] else self.ratio
        options = {"hold": list(self.hold), "ratio": ratio, "name": self.name}
        options |= {key: value for key in ("size", "cost") if (value := getattr(self, key))}
        return f"Blocks({given}, {', '.join(f'{key}={v!r}' for key, v in options.items())})"


@dataclass(frozen=True)
class Stratum:
    """One `Blocks`, with the label of each run."""

    name: str
    labels: tuple[int | str, ...]
    hold: tuple[str, ...]
    ratio: float
    #: Any smaller ratios, over which and `ratio` a criterion is averaged.
    other_ratios: tuple[float, ...] = ()

    @property
    def ratios(self) -> tuple[float, ...]:
        """All the variance ratios, in rising order."""
        return (*self.other_ratios, self.ratio)

    @property
    def codes(self) -> np.ndarray:
        """Each run's block, numbered from 0 in order of appearance."""
        seen: dict[str, int] = {}
        return np.array([seen.setdefault(fold(label), len(seen)) for label in self.labels])

    @property
    def count(self) -> int:
        """The number of blocks."""
        return int(self.codes.max()) + 1

    @property
    def is_fixed(self) -> bool:
        """Whether the blocks' effects are parameters, and not random."""
        return self.ratio == math.inf

    def described(self) -> str:
        """Return "6 batches (ratio 1)"."""
        noun = "ratios" if self.other_ratios else "ratio"
        kind = "fixed" if self.is_fixed else f"{noun} {listing(f'{r:g}' for r in self.ratios)}"
        return f"{self.count} {plural(self.name) if self.count > 1 else self.name} ({kind})"

    def indicators(self) -> np.ndarray:
        """Return Z, with a row for each run and a column for each block."""
        return np.eye(self.count)[self.codes]

    def lies_within(self, other: "Stratum") -> bool:
        """Say whether each of these blocks is part of one of the `other` blocks."""
        return len(set(zip(self.codes, other.codes, strict=True))) == self.count


@dataclass(frozen=True)
class Layout:
    """The `strata` of a sheet, and the columns of its points that are `covariates`."""

    strata: tuple[Stratum, ...] = ()
    covariates: tuple[str, ...] = ()
    #: The covariates that play no part, such as a unit's id.
    idle: tuple[str, ...] = ()

    def __bool__(self) -> bool:
        return bool(self.strata or self.covariates)

    def take(self, rows: Sequence[int]) -> "Layout":
        """Return the layout of some runs."""
        parts = (replace(s, labels=tuple(s.labels[row] for row in rows)) for s in self.strata)
        return replace(self, strata=tuple(parts))

    def followed_by(self, other: "Layout") -> "Layout":
        """Return the layout of these runs and then the `other` ones. Equal labels are one block."""
        pairs = zip(self.strata, other.strata, strict=True)
        return replace(
            other, strata=tuple(replace(b, labels=a.labels + b.labels) for a, b in pairs)
        )

    def in_order(self, points: np.ndarray) -> np.ndarray:
        """Return the order that sorts the runs in each block, and the blocks of each size.

        With covariates or several strata the runs stay, since their places differ in other ways.
        """
        order = np.arange(len(points))
        if self.covariates or len(self.strata) != 1:
            return order
        codes, settings = self.strata[0].codes, points.tolist()
        sizes = np.bincount(codes)
        for size in np.unique(sizes):
            blocks = [np.flatnonzero(codes == code) for code in np.flatnonzero(sizes == size)]
            inside = [sorted(rows, key=settings.__getitem__) for rows in blocks]
            order[np.array(blocks)] = sorted(inside, key=lambda rows: points[rows].tolist())
        return order

    def shuffled(self, points: np.ndarray, factors: Factors, seed: Any) -> np.ndarray:
        """Return a random order of the runs that keeps every block together.

        Covariates fix the order, since it may be one of them. Then only runs that are alike in
        blocks and in the covariates that matter exchange their settings.
        """
        generator = np.random.default_rng(seed)
        chance = generator.random(len(points))
        if not self.covariates:
            inner_first = sorted(self.strata, key=lambda stratum: stratum.count)[::-1]
            keys = [generator.random(stratum.count)[stratum.codes] for stratum in inner_first]
            return np.lexsort([chance, *keys])
        keys = [stratum.codes for stratum in self.strata]
        keys += [
            points[:, factors.index(name)] for name in self.covariates if name not in self.idle
        ]
        keys.append(np.zeros(len(points)))
        order = np.empty(len(points), dtype=int)
        order[np.lexsort(keys)] = np.lexsort([chance, *keys])
        return order


def as_blocks(given: Any, factors: Factors) -> list[Blocks]:
    """Return one `Blocks` or several as a list, checked against the `factors`."""
    listed = [] if given is None else list(given) if isinstance(given, list | tuple) else [given]
    taken = {fold(name): "a factor or covariate" for name in factors.names}
    taken |= {"weight": "the column of weights", "stage": "the column of stages"}
    taken |= dict.fromkeys(
        ("model", "residual", "pure error", "lack of fit"), "a source of variation"
    )
    for blocks in listed:
        if not isinstance(blocks, Blocks):
            raise InputError(
                f"blocks must be a Blocks or a list of them, as in Blocks(4), not {given!r}"
            )
        if fold(blocks.name) in taken:
            raise InputError(
                f"{blocks.name!r} also names {taken[fold(blocks.name)]}: give each Blocks a name= "
                "of its own"
            )
        taken[fold(blocks.name)] = "another Blocks"
        for name in blocks.hold:
            factors.index(name)
    return listed


def strata_in(
    table: Table, blocks: Sequence[Blocks], rows: Sequence[int] | None = None
) -> list[Stratum | None]:
    """Read each of the `blocks` from its column of a table; `None` if there is none."""
    found: list[Stratum | None] = []
    for given in blocks:
        position = table.find(given.name)
        labels = [] if position is None else table.groups(position)
        stratum = (
            given.labelled(labels[row] for row in rows or range(len(labels))) if labels else None
        )
        count = len(given.blocks) if isinstance(given.blocks, tuple) else given.blocks
        if given.size is not None and labels:
            count = len(rows or labels) // given.size
        for outer in filter(None, found[::-1]):
            # Subplots are often numbered afresh in each whole plot, which their count gives away.
            if stratum is not None and stratum.count != count:
                pairs = [f"{a}-{b}" for a, b in zip(outer.labels, stratum.labels, strict=True)]
                stratum = given.labelled(pairs) if len(set(pairs)) == count else stratum
        found.append(stratum)
    return found


def plural(noun: str) -> str:
    """Return "batches" for "batch"."""
    if len(noun) <= 2:
        return f"{noun} blocks"
    if re.search(r"(ss|us|x|z|ch|sh)$", noun):
        return f"{noun}es"
    return re.sub(r"(?<=[^aeiou])y$", "ie", noun).removesuffix("s") + "s"


def _listed(given: Any, what: str) -> list[Any]:
    if isinstance(given, str | bytes | Mapping) or not isinstance(given, Iterable):
        raise InputError(f"{what} must be a list, not {given!r}")
    return given.tolist() if hasattr(given, "tolist") else list(given)


def _is_list(given: Any) -> bool:
    return isinstance(given, Iterable) and getattr(given, "shape", None) != ()


def _read_ratios(given: Any) -> tuple[float, ...]:
    is_list = _is_list(given) and not isinstance(given, str)
    ratios = sorted(map(_read_ratio, _listed(given, "ratio") if is_list else [given]))
    if not ratios:
        raise InputError("ratio must be a number, or a list of at least one")
    if ratios[-1] == math.inf > ratios[0]:
        raise InputError(
            "fixed blocks leave parameters out of M, so their value cannot be averaged with that "
            "of random blocks: give a large finite ratio in place of math.inf"
        )
    return tuple(ratios)


def _read_ratio(ratio: Any) -> float:
    if isinstance(ratio, numbers.Real) and ratio == math.inf:
        return math.inf
    number = as_number(ratio, "ratio")
    if not 0 <= number <= _MAX_RATIO:
        raise InputError(
            f"ratio is the variance between blocks over that between runs, from 0 to {_MAX_RATIO:g}"
            f", or math.inf for fixed blocks; it cannot be {ratio}"
        )
    return number


def _read_labels(labels: Any, name: str) -> tuple[int | str, ...]:
    cells = _listed(labels, "labels")
    if isinstance(labels, set | frozenset) or not cells:
        raise InputError("labels must give the block of each run, in order")
    if odd := [cell for cell in cells if isinstance(cell, list | set | dict)]:
        raise InputError(f"a label must be a number or text, unlike {listing(map(repr, odd), 2)}")
    table = Table({name: cells, f"{name} row": range(len(cells))})
    return tuple(table.groups(0))
