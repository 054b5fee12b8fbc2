"""Linear models written as formulas."""

import re
from collections.abc import Sequence

from ..errors import ModelError
from ..expressions.names import split_outside_brackets
from ..spaces.base import Space, check_space
from .averaged import Averaged
from .base import Model
from .entries import block_shapes, centred_term, read_entries
from .patsy_formula import patsy_formula
from .terms import Terms


class Formula(Terms):
    """A linear model in R's notation, such as "dose + dose^2 + drug + dose:drug".

    There is an intercept unless the formula has "0 +" or "- 1". Entries keep the order written.
    Factors with text levels, and `C(x)`, get treatment coding, and `bs(x, df=4)` is a spline. The
    words "linear", "interaction", "quadratic", "scheffe_linear", "scheffe_quadratic" and
    "scheffe_special_cubic" stand for those models in all factors of `space`.

    `text` names the factors of `space`. It maps (n, d) points to (n, m).

    >>> space = td.Box({"dose": (0, 10)}) * td.Levels({"drug": ["old", "new"]})
    >>> td.Formula("dose + dose^2 + drug", space).parameter_names
    ('Intercept', 'dose', 'dose^2', 'drug[T.new]')
    """

    def __init__(self, text: str, space: Space) -> None:
        self._entries = read_entries(text, check_space(space))
        super().__init__(space.factors, [entry.term for entry in self._entries])
        self.text, self.parameter_names = text, tuple(entry.name for entry in self._entries)

    def to_patsy(self) -> str:
        """Return the right-hand side that gives statsmodels these columns, with these baselines.

        statsmodels may list them in another order; its `params` are read back by name. Functions
        need `import numpy as np`, and a few `import scipy.special`.
        """
        return patsy_formula(self._entries, self.factors)[0]

    def parameter_aliases(self) -> Sequence[str]:
        return patsy_formula(self._entries, self.factors)[1]

    def term_positions(self) -> dict[str, list[int]]:
        found: dict[str, list[int]] = {}
        for position, entry in enumerate(self._entries):
            if entry.label not in ("", entry.name):
                found.setdefault(entry.label, []).append(position)
        return found

    def term_shapes(self, positions: Sequence[int]) -> list[tuple[int, ...]]:
        return block_shapes([self._entries[position] for position in positions])

    def averaged(self, space: Space) -> Model:
        terms = [centred_term(entry, self.factors) for entry in self._entries]
        return Averaged(self, self.with_terms(terms), space)

    def names_by_degree(self) -> list[str]:
        """Return the parameters' names with main effects first, unless each term is written out."""
        text = self.text.replace("**", "^")
        expands = re.search(r"(?<![\w`])\(", text) or any(
            split_outside_brackets(text, s)[1:] for s in "*/"
        )
        entries = sorted(self._entries, key=lambda entry: len(entry.pieces) * bool(expands))
        return [entry.name for entry in entries]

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
