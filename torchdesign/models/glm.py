"""Generalised linear models."""

from collections.abc import Mapping
from typing import Any

from torch import Tensor

from ..errors import ModelError, listing, unknown_name
from ..factors import Factors, default_names
from ..information import as_features
from ..spaces.base import Space
from ..tensors import as_number, as_tensor
from .adapter import wrap
from .base import Coding, Model, describe_parameters
from .families import FAMILIES, LINKS, choose
from .formula import Formula


class GLM(Model):
    """f = |d mu / d eta| v / sqrt(Var(mu)), where v = basis(x) and eta = v . coefficients.

    `basis` is any linear model, or a formula as text. `coefficients` is a list in the order of
    the basis, or a mapping from its parameter names. `link` defaults to the canonical one.
    """

    nominal: Tensor

    def __init__(
        self, basis: Any, coefficients: Any, family: str = "binomial", link: str | None = None
    ) -> None:
        self._keys = tuple(coefficients) if isinstance(coefficients, Mapping) else None
        if self._keys is not None:
            coefficients = [as_number(coefficients[key], str(key)) for key in self._keys]
        super().__init__(as_tensor(coefficients, "the coefficients").flatten())
        self.family = choose(family, FAMILIES, "family")
        self.link = choose(link or FAMILIES[self.family].link, LINKS, "link")
        self._text = basis if isinstance(basis, str) else None
        self._factors: Factors | None = None
        self.basis: Model | None = None
        self._output: Model | None = None
        if self._text is None:
            self._adopt(wrap(basis))

    def _adopt(self, basis: Model) -> None:
        """Take `basis`, and put named coefficients in its order."""
        self.basis, self.rounding_error = basis, basis.rounding_error
        names = basis.parameter_names
        if self._keys is not None and isinstance(basis, Formula):
            for key in self._keys:
                if key not in names:
                    raise ModelError(unknown_name(key, names, "coefficient"))
        if names and len(names) != len(self.nominal):
            raise ModelError(
                f"{len(self.nominal)} coefficients were given for the {len(names)} parameters "
                f"{listing(names)}"
            )
        if self._keys is not None and set(self._keys) == set(names):
            self.nominal = self.nominal[[self._keys.index(name) for name in names]]
            self._keys = names
        self.parameter_names = self._keys or names or default_names(len(self.nominal), "theta")

    def forward(self, points: Tensor) -> Tensor:
        return self.vectors_at(points, None)[0].squeeze(1)

    def on_space(self, space: Space) -> Model:
        twin = self._copy()
        basis = (
            Formula(self._text or "", space) if self.basis is None else self.basis.on_space(space)
        )
        twin._adopt(basis.to(self.device) if self.basis is None else basis)
        twin._factors = space.factors
        return twin

    def coded_on(self, space: Space) -> Coding:
        assert self.basis is not None
        coding, twin = self.basis.coded_on(space), self._copy()
        twin._output = None if coding.matrix is None else coding.model
        return coding._replace(model=twin)

    def is_weighted(self) -> bool:
        return FAMILIES[self.family].power > 0

    def has_known_noise(self) -> bool:
        return FAMILIES[self.family].power == 1

    def vectors_at(self, points: Tensor, values: Tensor | None, mean: bool = False) -> Tensor:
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
        log_weight = link.log_slope(eta)
        if self.link == family.link and not mean:
            # Under the canonical link the variance equals the slope of the mean.
            log_weight = log_weight / 2
        elif family.power and not mean:
            log_weight = log_weight - family.power / 2 * link.log_mean(eta)
            if family.upper_power:
                log_weight = log_weight - link.log_complement(eta) / 2
        if self._output is not None:
            vectors = as_features(self._output(points), points)
        return log_weight.exp()[..., None] * vectors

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
