"""The paper's velocity fields a_G, as a linear function of the dual variable S."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..criteria.objectives.protocol import Face
from ..runtime.tensors import identity, weighted_total
from ..spaces.polyhedron import project_simplex


def features_and_jacobian(
    function: Callable[[Tensor], Tensor], points: Tensor
) -> tuple[Tensor, Tensor]:
    """Return (k, n, r, m) features and their (k, n, r, d, m) derivatives in their own points.

    Differentiating a backward pass gives forward derivatives: d passes, where rows would take m.
    """
    with torch.enable_grad():
        leaf = points.detach().requires_grad_()
        features = function(leaf)
        probe = torch.zeros_like(features, requires_grad=True)
        (pulled,) = torch.autograd.grad(weighted_total(features, probe), leaf, create_graph=True)
        columns = [
            torch.autograd.grad(c.sum(), probe, retain_graph=True)[0] for c in pulled.unbind(1)
        ]
    return features.detach(), torch.stack(columns, 3).nan_to_num_(0.0, 0.0, 0.0)


class Field:
    """S ranges over a probability simplex, (s,), or a spectrahedron, (s, s)."""

    #: The linear cost of S: each piece's height above the lowest.
    levels: Tensor

    @staticmethod
    def of(face: Face, features: Tensor, jacobian: Tensor) -> "Field":
        """Return the kind of field that `face` calls for."""
        return (SimplexField if face.vectors is None else SpectralField)(face, features, jacobian)

    def __call__(self, dual: Tensor) -> Tensor:
        """Return a_G at each particle, (n, d)."""
        raise NotImplementedError

    def adjoint(self, velocity: Tensor) -> Tensor:
        """Return the gradient in S of the mean of <a_G, velocity>."""
        raise NotImplementedError

    def project(self, dual: Tensor) -> Tensor:
        """Return the nearest feasible S."""
        raise NotImplementedError

    def least(self, cost: Tensor) -> Tensor:
        """Return the least value of <S, cost> over the feasible S."""
        raise NotImplementedError

    def matrix(self) -> Tensor:
        """Return (n, d, p) fields: a_G is their combination by the p free entries of S."""
        raise NotImplementedError

    def support(self, dual: Tensor) -> Tensor:
        """Return the supporting matrix of S, which outlives this step's eigenvectors."""
        raise NotImplementedError

    def recall(self, support: Tensor) -> Tensor:
        """Return a feasible S that resembles an earlier supporting matrix."""
        raise NotImplementedError


class SimplexField(Field):
    """A convex mixture of the fields of smooth pieces."""

    def __init__(self, face: Face, features: Tensor, jacobian: Tensor) -> None:
        assert face.gradients is not None
        self.levels, self._gradients = face.levels, face.gradients
        pulls = (features.flatten(1, 2) @ gradient for gradient in face.gradients)
        fields = [(jacobian * p.view(features.shape)[..., None, :]).sum((0, 2, 4)) for p in pulls]
        self._fields = 2 * torch.stack(fields, -1)

    def __call__(self, dual: Tensor) -> Tensor:
        return self._fields @ dual

    def adjoint(self, velocity: Tensor) -> Tensor:
        return velocity.flatten() @ self._fields.flatten(0, 1) / len(velocity)

    def project(self, dual: Tensor) -> Tensor:
        return project_simplex(dual)

    def least(self, cost: Tensor) -> Tensor:
        return cost.min()

    def matrix(self) -> Tensor:
        return self._fields

    def support(self, dual: Tensor) -> Tensor:
        return torch.tensordot(dual, self._gradients, 1).sum(0, keepdim=True)

    def recall(self, support: Tensor) -> Tensor:
        rows = self._gradients.sum(1).flatten(1)
        gram = rows @ rows.T
        ridge = 1e-9 * gram.trace() * identity(len(gram), gram)
        return self.project(torch.linalg.solve(gram + ridge, rows @ support.flatten()))


class SpectralField(Field):
    """a_G for G = V S V^T, kept in factors so that its cost is linear in the multiplicity."""

    def __init__(self, face: Face, features: Tensor, jacobian: Tensor) -> None:
        assert face.vectors is not None
        self.levels, self._vectors = face.levels.diag(), face.vectors[0]
        self._values = (features[0] @ self._vectors).flatten(0, 1)
        self._slopes = (2 * jacobian[0] @ self._vectors).transpose(1, 2).flatten(2).contiguous()

    def __call__(self, dual: Tensor) -> Tensor:
        return self._slopes.bmm((self._values @ dual).view(len(self._slopes), -1, 1))[..., 0]

    def adjoint(self, velocity: Tensor) -> Tensor:
        half = self._values.T @ velocity[:, None].bmm(self._slopes).view_as(self._values)
        return (half + half.T).div_(2 * len(velocity))

    def project(self, dual: Tensor) -> Tensor:
        values, vectors = torch.linalg.eigh(dual)
        return (vectors * project_simplex(values)) @ vectors.T

    def least(self, cost: Tensor) -> Tensor:
        return torch.linalg.eigvalsh(cost)[0]

    def matrix(self) -> Tensor:
        size, count = len(self.levels), len(self._slopes)
        full = self._slopes.unflatten(2, (-1, size)).mT @ self._values.view(count, 1, -1, size)
        rows, columns = torch.triu_indices(size, size, device=full.device)
        return (full + full.mT)[..., rows, columns] / (1 + (rows == columns))

    def support(self, dual: Tensor) -> Tensor:
        return (self._vectors @ dual @ self._vectors.T)[None]

    def recall(self, support: Tensor) -> Tensor:
        back = torch.linalg.solve(self._vectors.T @ self._vectors, self._vectors.T)
        return self.project(back @ support[0] @ back.T)
