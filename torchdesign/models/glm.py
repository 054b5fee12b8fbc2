"""Generalised linear models."""

import warnings
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..designs.information import as_features
from ..errors import DesignWarning, ModelError, listing
from ..expressions.algebra import add, fold, times
from ..expressions.factors import Factors, default_names
from ..expressions.names import find_name, in_order
from ..expressions.operations import Node
from ..runtime.tensors import as_number, as_tensor
from ..spaces.base import Space
from ..tables.labelled import as_labelled
from .adapter import wrap
from .base import Coding, Factored, Model, Units, describe_parameters, parameter_symbol
from .families import FAMILIES, LINKS, choose
from .formula import Formula
from .weight_trees import weight_tree


class GLM(Model):
    """f = |d mu / d eta| v / sqrt(Var(mu)), where v = basis(x) and eta = v . coefficients.

    `basis` is any linear model, or a formula as text. `coefficients` is a list in the order of
    the basis, or has its parameters' names: a mapping, or the `params` of a fit in
    statsmodels. `link` defaults to the canonical one.

    `family` is "binomial", "poisson", "gamma" or "gaussian". It maps (n, d) points to (n, m).

    >>> model = td.GLM("x", {"Intercept": 0, "x": 1}, family="binomial")
    >>> td.optimal_design(model, td.Box({"x": (-5, 5)})).design.points.numpy().round(3).ravel()
    array([-1.543,  1.543])
    """

    nominal: Tensor

    def __init__(
        self, basis: Any, coefficients: Any, family: str = "binomial", link: str | None = None
    ) -> None:
        named = as_labelled(coefficients)
        self._keys = None if named is None else tuple(map(str, named))
        self._is_matched = False
        if named is not None:
            coefficients = [as_number(value, str(key)) for key, value in named.items()]
        super().__init__(as_tensor(coefficients, "the coefficients").flatten())
        self.family = choose(family, FAMILIES, "family")
        self.link = choose(link or FAMILIES[self.family].link, LINKS, "link")
        self._text = basis if isinstance(basis, str) else None
        self._factors: Factors | None = None
        self.basis: Model | None = None
        # The basis in other units, whose vector is that of the basis times the matrix `_change`.
        self._output: Model | None = None
        self._change: Tensor | None = None
        if self._text is None:
            self._adopt(wrap(basis))

    def _adopt(self, basis: Model, is_final: bool = False) -> None:
        """Take `basis`, and put named coefficients in its order."""
        is_new, names = self.basis is None, basis.parameter_names
        self.basis, self.rounding_error = basis, basis.rounding_error
        if self._keys is not None and names and self._keys != names:
            aliases = basis.parameter_aliases()
            known = [find_name(key, names, aliases) is not None for key in self._keys]
            # A basis that is not a formula may be given names of its own, if none of them is its.
            if (
                isinstance(basis, Formula)
                or all(known)
                or (is_final and any(known) and not self._is_matched)
            ):
                positions = {key: position for position, key in enumerate(self._keys)}
                self.nominal = self.nominal[in_order(positions, names, "coefficient", aliases)]
                self._keys = names
        self._is_matched |= self._keys == names
        if names and len(names) != len(self.nominal):
            raise ModelError(
                f"{len(self.nominal)} coefficients were given for the {len(names)} parameters "
                f"{listing(names)}"
            )
        if is_new and self._keys is None and isinstance(basis, Formula):
            _warn_of_order(names, basis.names_by_degree(), self.nominal.tolist())
        self.parameter_names = self._keys or names or default_names(len(self.nominal), "theta")

    @property
    def factors(self) -> Factors | None:
        """The factors that the basis reads, if it knows them."""
        return self._factors or getattr(self.basis, "factors", None)

    def parameter_aliases(self) -> Sequence[str]:
        return () if self.basis is None else self.basis.parameter_aliases()

    def forward(self, points: Tensor) -> Tensor:
        return self.vectors_at(points, None)[0].squeeze(1)

    def on_space(self, space: Space) -> Model:
        twin = self._copy()
        basis = (
            Formula(self._text or "", space) if self.basis is None else self.basis.on_space(space)
        )
        twin._adopt(basis.to(self.device) if self.basis is None else basis, is_final=True)
        twin._factors = space.factors
        return twin

    def coded_on(self, space: Space) -> Coding:
        assert self.basis is not None
        return self._with_output(self.basis.coded_on(space))

    def coded_units(self, space: Space) -> Units | None:
        return None if self.basis is None else self.basis.coded_units(space)

    def in_units(self, units: Units) -> Coding:
        assert self.basis is not None
        return self._with_output(self.basis.in_units(units))

    def term_positions(self) -> dict[str, list[int]]:
        return {} if self.basis is None else self.basis.term_positions()

    def term_shapes(self, positions: Sequence[int]) -> list[tuple[int, ...]]:
        assert self.basis is not None
        return self.basis.term_shapes(positions)

    def averaged(self, space: Space) -> Model:
        assert self.basis is not None
        twin = self._copy()
        twin._output = (self.basis if self._output is None else self._output).averaged(space)
        return twin

    def interactions(self) -> set[frozenset[int]]:
        return set() if self.basis is None else self.basis.interactions()

    def _with_output(self, coding: Coding) -> Coding:
        twin = self._copy()
        twin._output = None if coding.matrix is None else coding.model
        twin._change = coding.matrix
        return coding._replace(model=twin)

    def is_weighted(self) -> bool:
        return FAMILIES[self.family].power > 0

    def has_known_noise(self) -> bool:
        return FAMILIES[self.family].power == 1

    def has_varying_noise(self) -> bool:
        return self.is_weighted()

    def predictor(self, points: Tensor, values: Tensor | None) -> tuple[Tensor, Tensor]:
        if not self.has_varying_noise():
            return super().predictor(points, values)
        vectors, scales = self._vectors_and_scales(points, values, mean=False)
        return vectors.expand(len(scales), -1, -1, -1), scales

    def vectors_at(self, points: Tensor, values: Tensor | None, mean: bool = False) -> Tensor:
        vectors, scales = self._vectors_and_scales(points, values, mean)
        return scales[..., None] * vectors

    def _vectors_and_scales(
        self, points: Tensor, values: Tensor | None, mean: bool
    ) -> tuple[Tensor, Tensor]:
        """Return the (n, r, m) vectors of the basis, and the (k, n, r) factors on them."""
        if self.basis is None:
            raise ModelError("a basis given as text needs a space: pass Formula(text, space)")
        points = points if points.is_floating_point() else points.double()
        vectors = as_features(self.basis(points), points)
        if vectors.shape[-1] != len(self.nominal):
            raise ModelError(
                f"{len(self.nominal)} coefficients were given for a basis of {vectors.shape[-1]}"
            )
        values = (self.nominal[None] if values is None else values).to(vectors)
        eta = (vectors @ values.T).permute(2, 0, 1)
        family, link = FAMILIES[self.family], LINKS[self.link]
        if self.link != family.link or family.power == 2:
            self._check_means(link.mean(eta.detach()), points, values)
        if self._output is not None:
            vectors = as_features(self._output(points), points)
        return vectors, self._root_weight(eta, mean)

    def _root_weight(self, eta: Tensor, mean: bool = False) -> Tensor:
        family, link = FAMILIES[self.family], LINKS[self.link]
        log_weight = link.log_slope(eta)
        if self.link == family.link and not mean:
            # Under the canonical link the variance equals the slope of the mean.
            log_weight = log_weight / 2
        elif family.power and not mean:
            log_weight = log_weight - family.power / 2 * link.log_mean(eta)
            if family.upper_power:
                log_weight = log_weight - link.log_complement(eta) / 2
        return log_weight.exp()

    def factored(self, values: Tensor | None) -> Factored | None:
        basis = self.basis if self._output is None else self._output
        found = None if basis is None else basis.factored(None)
        if found is None or found.root_weight is not None:
            return None
        columns = (self.nominal[None] if values is None else values).T.to(found.mixing)
        if self._change is not None:
            columns = torch.linalg.solve(self._change.to(columns), columns)
        return found._replace(
            coefficients=(found.mixing @ columns).T, root_weight=self._root_weight
        )

    def trees(self, space: Space) -> list[list[Node]]:
        assert self.basis is not None
        rows, family = self.basis.trees(space), FAMILIES[self.family]
        etas = [
            fold(add, [times(parameter_symbol(i), v) for i, v in enumerate(row)]) for row in rows
        ]
        outputs = rows if self._output is None else self._output.trees(space)
        weights = [weight_tree(self.link, family, eta) for eta in etas]
        return [[times(w, v) for v in row] for w, row in zip(weights, outputs, strict=True)]

    def _check_means(self, means: Tensor, points: Tensor, values: Tensor) -> None:
        family = FAMILIES[self.family]
        wrong = ~family.admits(means)
        if wrong.any():
            scenario, row, response = wrong.nonzero()[0].tolist()
            factors = self._factors or Factors(default_names(points.shape[1]))
            raise ModelError(
                f"the mean is {float(means[scenario, row, response]):.6g} at "
                f"{factors.describe(points[row].tolist())}"
                f"{describe_parameters(self.parameter_names, values[scenario], self.nominal)}"
                f", but {family.allowed}"
            )


def _warn_of_order(names: Sequence[str], usual: Sequence[str], values: Sequence[float]) -> None:
    ours = dict(zip(names, values, strict=True))
    if ours != dict(zip(usual, values, strict=True)):
        warnings.warn(
            "R and statsmodels order these terms otherwise, so check that the list of coefficients "
            f"is meant as {', '.join(f'{name} = {value:g}' for name, value in ours.items())}. Give "
            "them by name to be sure",
            DesignWarning,
            stacklevel=4,
        )
