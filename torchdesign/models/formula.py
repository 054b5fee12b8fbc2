"""Linear models written as formulas."""

import itertools
import re
from collections.abc import Iterator

from ..errors import InputError, ModelError
from ..factors import Factors
from ..spaces.base import Space, check_space
from ..text.expression import Expression, as_monomial
from ..text.formula import MAX_TERMS, read_terms
from .base import Model
from .terms import Indicator, Term, Terms

# A higher power is evaluated as an expression, not by repeated products.
_MAX_POWER = 24


class Formula(Terms):
    """A linear model in R's notation, such as "dose + dose^2 + drug + dose:drug".

    There is an intercept unless the formula has "0 +" or "- 1". Entries keep the order written.
    Factors with text levels, and `C(x)`, get treatment coding. The words "linear", "interaction",
    "quadratic", "scheffe_linear", "scheffe_quadratic" and "scheffe_special_cubic" stand for those
    models in all factors of `space`.
    """

    def __init__(self, text: str, space: Space) -> None:
        factors, components = check_space(space).factors, space.mixture_columns()
        found = _entries(read_terms(text, factors, components), factors, components)
        entries = dict(itertools.islice(found, MAX_TERMS + 1))
        if not 0 < len(entries) <= MAX_TERMS:
            raise InputError(f"the formula must have from 1 to {MAX_TERMS} parameters")
        super().__init__(factors, list(entries.values()))
        self.text, self.parameter_names = text, tuple(entries)

    def on_space(self, space: Space) -> Model:
        if space.factors == self.factors:
            return self
        twin = self._copy()
        vars(twin).update(vars(Formula(self.text, space).to(self.device)))
        if twin.parameter_names != self.parameter_names:
            raise ModelError(
                f"the formula {self.text!r} has other parameters on {space} than on the space it "
                "was made for: make it again with this space"
            )
        return twin

    def extra_repr(self) -> str:
        return repr(self.text)


def _entries(
    terms: list[list[str]], factors: Factors, components: tuple[int, ...]
) -> Iterator[tuple[str, Term]]:
    """Yield each entry's name and term, coding categorical factors so that none is redundant."""
    expressions: dict[str, Expression] = {}
    split = []
    for pieces in terms:
        categorical = {p: name for p in pieces if (name := _categorical(p, factors))}
        numeric = _numeric([p for p in pieces if p not in categorical], factors, expressions)
        split.append((pieces, categorical, numeric))
    spanned: set[tuple[Term, frozenset[str]]] = set()
    constant, codings = Term((0,) * len(factors.names)), {}
    plain = {numeric for _, categorical, numeric in split if not categorical}
    if (
        components
        and constant not in plain
        and all(constant.with_power(c, 1) in plain for c in components)
    ):
        # A mixture's components add up to the intercept, so categorical factors need contrasts.
        spanned.add((constant, frozenset()))
    # Lower-order terms claim their part of the span first, wherever they are written.
    for index in sorted(range(len(split)), key=lambda index: len(split[index][1])):
        _, categorical, numeric = split[index]
        codings[index] = _missing_codings(list(categorical.values()), numeric, spanned)
    for index, (pieces, categorical, numeric) in enumerate(split):
        for coding in codings[index]:
            choices = [_levels(name, factors, full) for name, full in coding.items()]
            for levels in itertools.product(*choices):
                chosen = dict(zip(coding, levels, strict=True))
                names = [
                    chosen[categorical[p]][0] if p in categorical else _plain(p)
                    for p in pieces
                    if p not in categorical or categorical[p] in chosen
                ]
                indicators = tuple(sorted(indicator for _, indicator in levels))
                yield (
                    ":".join(names) or "Intercept",
                    Term(numeric.powers, numeric.others + indicators),
                )


def _plain(piece: str) -> str:
    return piece.replace("`", "").replace("**", "^")


def _categorical(piece: str, factors: Factors) -> str | None:
    """Return the factor's name if `piece` stands for a categorical factor."""
    if match := re.fullmatch(r"C\(`?([^`]+)`?\)", piece):
        name = factors.names[factors.index(match[1])]
        if name not in factors.labels and name not in factors.levels:
            raise InputError(f"C({name}) needs a factor with a few levels, but {name} has a range")
        return name
    return piece.strip("`") if piece.strip("`") in factors.labels else None


def _numeric(pieces: list[str], factors: Factors, expressions: dict[str, Expression]) -> Term:
    powers, others = [0] * len(factors.names), []
    for piece in sorted(pieces):
        expression = expressions.setdefault(piece, Expression(piece, factors.names))
        for name in expression.names:
            if name in factors.labels:
                raise InputError(f"{name} has text levels, so {_plain(piece)} has no meaning")
        monomial = as_monomial(expression.tree)
        if monomial is None or max(monomial.values()) > _MAX_POWER:
            others.append(expression)
        else:
            for name, power in monomial.items():
                powers[factors.index(name)] += power
    return Term(tuple(powers), tuple(others))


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


def _levels(name: str, factors: Factors, full: bool) -> list[tuple[str, Indicator]]:
    values = range(len(factors.labels[name])) if name in factors.labels else factors.levels[name]
    mark = "" if full else "T."
    labels = factors.labels.get(name) or [f"{value:.15g}" for value in values]
    return [
        (f"{name}[{mark}{label}]", Indicator(factors.index(name), value))
        for label, value in list(zip(labels, values, strict=True))[0 if full else 1 :]
    ]
