"""Functions of the eigenvalues of M: the objectives of E and Kiefer's family."""

import math
from typing import Any

import torch
from torch import Tensor

from ...runtime.tensors import in_chunks, indices
from .directions import Directions, add_outer
from .leaf import Leaf
from .protocol import Aim, Curvature, Expansion, Face, Pencil
from .smoothing import DUAL_FLOOR, unit_root
from .whitening import Basis


def log_power_mean(logs: Tensor, p: float) -> Tensor:
    """Return the log of the power mean of order p over the last axis, from the logs."""
    if p in (0, math.inf):
        return logs.mean(-1) if p == 0 else logs.amax(-1)
    return ((p * logs).logsumexp(-1) - math.log(logs.shape[-1])) / p


def _symmetric(matrix: Tensor) -> Tensor:
    return (matrix + matrix.mT) / 2


class Spectral(Leaf):
    """A function of the eigenvalues of M^-1 in the user's units."""

    def __init__(self, basis: Basis) -> None:
        super().__init__(basis)
        size = basis.transform.abs().amax((1, 2))
        self._transform, self._offset = basis.transform / size[:, None, None], -2 * size.log()


class SmallestEigenvalue(Spectral):
    """Phi = log smallest eigenvalue, smoothed to max over t of log t + mu log det(M - tI)."""

    is_smooth = False

    def form(self) -> Aim:
        return Aim(math.inf)

    def pencil(self) -> Pencil | None:
        transform, *others = self._transform
        return None if others else Pencil(transform.T @ transform, float(self._offset))

    def _covariance(self, inverse_root: Tensor) -> Tensor:
        half = self._transform @ inverse_root
        return half.mT @ half

    def _log(self, inverse_root: Tensor) -> Tensor:
        return self._offset - torch.linalg.eigvalsh(self._covariance(inverse_root))[..., -1].log()

    def _spectrum(self, inverse_root: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return Phi, the variances relative to the largest (last), and M-orthonormal vectors."""
        variances, frame = torch.linalg.eigh(self._covariance(inverse_root))
        largest = variances[..., -1:]
        relative = (variances / largest).clamp_min(0)
        return self._offset - largest[..., 0].log(), relative, inverse_root @ frame

    def _expand(self, inverse_root: Tensor, smoothing: float) -> Expansion:
        exact, relative, vectors = self._spectrum(inverse_root)
        barrier = smoothing / relative.shape[-1]
        gaps = 1 - relative
        # With t = smallest / (1 + shift), the eigenvalues of M - tI are those of M over `boost`.
        shift = unit_root(barrier * relative, gaps)
        boost = (1 + shift) / (gaps + shift)
        volume = 2 * inverse_root.diagonal(dim1=-2, dim2=-1).log().sum(-1) + boost.log().sum(-1)
        level = exact - self._offset - shift[..., 0].log1p() - barrier * volume
        share = barrier / (1 + smoothing)
        slack_inverse = (vectors * boost[..., None, :]) @ vectors.mT
        ceiling = exact - (share * (boost * relative).sum(-1)).log()

        def definite(dual: Tensor) -> Tensor:
            scaled = vectors * boost.sqrt()[:, None]
            back = torch.linalg.inv(scaled)
            values, frame = torch.linalg.eigh(back @ dual @ back.mT)
            # Adding only what is missing keeps the digits that a rebuilt matrix would lose.
            frame, missing = scaled @ frame, (DUAL_FLOOR * barrier - values).clamp_min(0)
            return dual + (frame * missing[:, None]) @ frame.mT

        def support(dual: Tensor) -> tuple[Tensor, Tensor]:
            gradient = definite(dual) / (1 + smoothing)
            trace = (self._transform @ gradient * self._transform).sum((1, 2))
            return gradient, self._offset - trace.log()

        def curvature(directions: Directions, weights: Tensor, dual: Any) -> Curvature:
            estimate = barrier * slack_inverse if dual is None else definite(dual)
            # The identity of the user's coordinates, in units of the smallest eigenvalue.
            unit = (
                self._transform.mT @ self._transform * (exact - self._offset).exp()[:, None, None]
            )
            pull = _symmetric(estimate @ (unit @ slack_inverse))
            stiffness = (1 + shift[:, 0]).square() + (pull * unit).sum((1, 2))
            weights = weights / (1 + smoothing)
            form = directions.gram(slack_inverse, estimate * weights[:, None, None])

            def advance(change: Tensor) -> Tensor:
                rise = (pull * change).sum((1, 2)) / stiffness
                moved = _symmetric(estimate @ change @ slack_inverse) - rise[:, None, None] * pull
                return barrier * slack_inverse - moved

            return Curvature(add_outer(form, directions.pair(pull), -weights / stiffness), advance)

        smooth = self._offset + level / (1 + smoothing)
        return Expansion(exact, smooth, share * slack_inverse, ceiling, curvature, support)

    def face(self, matrix: Tensor) -> Face:
        _, relative, vectors = self._spectrum(self._inverse_root(matrix, 0.0)[0])
        ratios = 1 / relative[0].flip(0).clamp_min(1e-30)
        return Face(ratios - 1, vectors=vectors.flip(-1) * ratios.sqrt())


class PowerSpectrum(Spectral):
    """Phi = -log of the power mean of order p of the eigenvalues of M^-1."""

    power = -1.0

    def __init__(self, basis: Basis, p: float) -> None:
        super().__init__(basis)
        self._p = p

    def form(self) -> Aim:
        return Aim(self._p)

    def _log(self, inverse_root: Tensor) -> Tensor:
        logs = 2 * torch.linalg.svdvals(self._transform @ inverse_root).log()
        return self._offset - log_power_mean(logs, self._p)

    def _expand(self, inverse_root: Tensor, smoothing: float) -> Expansion:
        _, spectrum, frame = torch.linalg.svd(self._transform @ inverse_root)
        logs, vectors, p = 2 * spectrum.clamp_min(1e-300).log(), inverse_root @ frame.mT, self._p
        shares = (p * logs).softmax(-1)
        level = self._offset - log_power_mean(logs, p)
        gradient = (vectors * shares[..., None, :]) @ vectors.mT

        def curvature(directions: Directions, weights: Tensor, dual: Any) -> Curvature:
            # Divided differences of x^(p + 1), written so that equal eigenvalues are harmless.
            apart = -(logs[:, :, None] - logs[:, None]).abs().clamp_min(1e-12)
            position = indices(logs.shape[-1], logs)
            larger = shares[:, torch.minimum(position[:, None], position)]
            table = larger * ((p + 1) * apart).expm1() / apart.expm1() * weights[:, None, None]
            upper = (table * (2 - (position[:, None] == position).to(table))).triu().sqrt()

            def entries(rows: Tensor) -> Tensor:
                rotated = Directions(*(side[:, rows] @ vectors[:, None] for side in directions))
                return (rotated.matrices() * upper[:, None]).transpose(0, 1)[:, upper > 0]

            rows = in_chunks(entries, indices(directions.left.shape[1], logs), 4 * table.numel())
            return Curvature(add_outer(rows @ rows.T, directions.pair(gradient), -p * weights))

        return Expansion(level, level, gradient, level, curvature)
