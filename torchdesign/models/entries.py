"""From the terms of a formula to the entries of its regression vector."""

import functools
import itertools
import re
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from ..errors import InputError
from ..expressions.expression import Expression
from ..expressions.factors import Factors
from ..expressions.formula import MAX_TERMS, read_terms
from ..expressions.trees import as_monomial
from ..spaces.base import Space
from .bsplines import BSplines, is_spline
from .terms import Indicator, SplineColumn, Term

# A higher power is evaluated as an expression, not by repeated products.
_MAX_POWER = 24


class Piece(NamedTuple):
    """One factor of a term: an expression, a spline, or the name of a categorical factor.

    For the last two, an entry has the column or level `choice`; a factor that keeps no baseline
    `is_full`. One that is absent from the entry has none.
    """

    source: Expression | BSplines | str
    choice: int | None = None
    is_full: bool = False


class Entry(NamedTuple):
    """One parameter. It `is_plain` if its term is one block of columns that patsy makes too."""

    name: str
    term: Term
    pieces: tuple[Piece, ...]
    is_plain: bool
    #: The name without levels or columns, which the entries of one term share.
    label: str


def read_entries(text: str, space: Space) -> list[Entry]:
    """Return the entries of a formula, coding categorical factors so that none is redundant."""
    components = functools.cache(space.mixture_columns)
    found = _entries(read_terms(text, space.factors, components), space, components)
    entries = {entry.name: entry for entry in itertools.islice(found, MAX_TERMS + 1)}
    if not 0 < len(entries) <= MAX_TERMS:
        raise InputError(f"the formula must have from 1 to {MAX_TERMS} parameters")
    return list(entries.values())


def centred_term(entry: Entry, factors: Factors) -> Term:
    """Return an entry's term, centred over the levels of each factor that has a baseline.

    Differences from the baseline keep their meaning, and the lower terms become averages.
    """
    centres = {
        factors.index(source): 1 / len(_levels(source, factors))
        for source, _, is_full in entry.pieces
        if isinstance(source, str) and not is_full
    }
    others = (
        part._replace(centre=centres.get(part.column, 0.0)) if isinstance(part, Indicator) else part
        for part in entry.term.others
    )
    return Term(entry.term.powers, tuple(others))


def block_shapes(entries: Sequence[Entry]) -> list[tuple[int, ...]]:
    """Return the shape of each block of one term's entries, from its slowest factor down."""

    def coding(entry: Entry) -> list[tuple[bool, bool]]:
        return [(piece.choice is None, piece.is_full) for piece in entry.pieces]

    shapes = []
    for _, block in itertools.groupby(entries, coding):
        pieces = sorted(
            zip(*(entry.pieces for entry in block), strict=True),
            key=lambda same: isinstance(same[0].source, BSplines),
        )
        choices = [{piece.choice for piece in same} for same in pieces]
        shapes.append(tuple(len(own) for own in choices if own != {None}))
    return shapes


def _entries(
    terms: list[list[str]], space: Space, components: Callable[[], tuple[int, ...]]
) -> Iterator[Entry]:
    factors = space.factors
    sources = {piece: _source(piece, space) for piece in dict.fromkeys(itertools.chain(*terms))}
    numeric = [_numeric([sources[piece] for piece in sorted(pieces)], factors) for pieces in terms]
    categorical = [
        [s for piece in pieces if isinstance(s := sources[piece], str)] for pieces in terms
    ]
    constant = Term((0,) * len(factors.names))
    bare = {term for term, names in zip(numeric, categorical, strict=True) if not names}
    # A mixture's components add up to the intercept, so categorical factors need contrasts.
    is_blend = bool(
        constant not in bare
        and any(categorical)
        and components()
        and all(constant.with_power(column, 1) in bare for column in components())
    )
    spanned = {(constant, frozenset[str]())} if is_blend else set()
    # Lower-order terms claim their part of the span first, wherever they are written.
    order = sorted(range(len(terms)), key=lambda index: len(categorical[index]))
    codings = {
        index: _missing_codings(categorical[index], numeric[index], spanned) for index in order
    }
    for index, pieces in enumerate(terms):
        is_plain = len(codings[index]) == 1 and not (
            is_blend and categorical[index] and numeric[index] == constant
        )
        splines = [s for piece in pieces if isinstance(s := sources[piece], BSplines)]
        stems = (
            s if isinstance(s := sources[p], str) else _name(p, Piece(s), factors) for p in pieces
        )
        label = ":".join(stems)
        for coding in codings[index]:
            choices = [
                range(not full, len(_levels(name, factors))) for name, full in coding.items()
            ]
            for picks in itertools.product(*choices, *(range(spline.size) for spline in splines)):
                chosen = dict(zip([*coding, *splines], picks, strict=True))
                own = [Piece(s := sources[p], chosen.get(s), coding.get(s, False)) for p in pieces]  # type: ignore[arg-type]
                names = [
                    _name(text, piece, factors) for text, piece in zip(pieces, own, strict=True)
                ]
                name = ":".join(filter(None, names)) or "Intercept"
                yield Entry(name, _term(numeric[index], own, factors), tuple(own), is_plain, label)


def _source(piece: str, space: Space) -> Expression | BSplines | str:
    factors = space.factors
    if match := re.fullmatch(r"C\(`?([^`]+)`?\)", piece):
        name = factors.names[factors.index(match[1])]
        if name not in factors.labels and name not in factors.levels:
            raise InputError(f"C({name}) needs a factor with a few levels, but {name} has a range")
        return name
    if piece.strip("`") in factors.labels:
        return piece.strip("`")
    return BSplines(piece, space) if is_spline(piece) else Expression(piece, factors.names, factors)


def _numeric(sources: list[Expression | BSplines | str], factors: Factors) -> Term:
    """Return the product of a term's numeric pieces, in which a spline is its first column."""
    powers = [0] * len(factors.names)
    others: list[Expression | SplineColumn] = []
    for source in sources:
        if isinstance(source, BSplines):
            others.append(SplineColumn(source, 0))
        elif isinstance(source, Expression):
            monomial = as_monomial(source.tree)
            if monomial is None or max(monomial.values()) > _MAX_POWER:
                others.append(source)
            else:
                for name, power in monomial.items():
                    powers[factors.index(name)] += power
    return Term(tuple(powers), tuple(others))


def _term(numeric: Term, pieces: list[Piece], factors: Factors) -> Term:
    chosen = {piece.source: piece.choice for piece in pieces if piece.choice is not None}
    others = [
        o._replace(position=chosen[o.basis]) if isinstance(o, SplineColumn) else o
        for o in numeric.others
    ]
    indicators = [
        Indicator(factors.index(name), _levels(name, factors)[index])
        for name, index in chosen.items()
        if isinstance(name, str)
    ]
    return Term(numeric.powers, (*others, *sorted(indicators)))


def _name(text: str, piece: Piece, factors: Factors) -> str:
    source, index, is_full = piece
    if not isinstance(source, str):
        return text.replace("`", "").replace("**", "^") + ("" if index is None else f"[{index}]")
    if index is None:
        return ""
    label = (
        factors.labels[source][index]
        if source in factors.labels
        else f"{factors.levels[source][index]:.15g}"
    )
    return f"{source}[{'' if is_full else 'T.'}{label}]"


def _levels(name: str, factors: Factors) -> Sequence[float]:
    return range(len(factors.labels[name])) if name in factors.labels else factors.levels[name]


def _missing_codings(
    names: list[str], numeric: Term, spanned: set[tuple[Term, frozenset[str]]]
) -> list[dict[str, bool]]:
    """Return the blocks that complete a term's span; each says which factors keep a baseline."""
    if 2 ** len(names) > MAX_TERMS:
        raise InputError(f"the formula must have from 1 to {MAX_TERMS} parameters")
    blocks: list[dict[str, bool]] = []
    for size in range(len(names) + 1):
        for subset in itertools.combinations(names, size):
            if (numeric, frozenset(subset)) not in spanned:
                spanned.add((numeric, frozenset(subset)))
                blocks.append(dict.fromkeys(subset, False))
    # A block, and the same block times a factor's contrasts, equal it times all the indicators.
    for name in names:
        for block in [block for block in blocks if block.get(name) is False]:
            rest = {other: full for other, full in block.items() if other != name}
            if rest in blocks:
                blocks.remove(rest)
                block[name] = True
    return blocks
