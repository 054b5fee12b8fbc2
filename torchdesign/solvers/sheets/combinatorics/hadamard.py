"""Square matrices of signs whose columns are orthogonal."""

import functools

import numpy as np

from .fields import field, prime_of


@functools.cache
def conference(order: int) -> np.ndarray | None:
    """Return a matrix with a zero diagonal and signs elsewhere: Paley's, or a doubled one."""
    if order < 2 or order % 2:
        return None
    if prime_of(order - 1):
        numbers = field(order - 1)
        matrix = np.ones((order, order), int)
        matrix[1:, 1:] = numbers.character[numbers.minus]
        matrix[0, 0], matrix[1:, 0] = 0, 1 if order % 4 else -1
        return matrix
    if order % 8 == 0 and (half := conference(order // 2)) is not None:
        eye = np.eye(len(half), dtype=int)
        return np.block([[half, half + eye], [half - eye, -half]])
    return None


@functools.cache
def hadamard(order: int) -> np.ndarray | None:
    """Return a matrix of signs whose first column is 1: Paley's two kinds, or a product.

    Paley's come first, since they spread the aliasing of interactions most evenly.
    """
    if order <= 2:
        return np.array([[1, 1], [1, -1]])[:order, :order]
    if order % 4:
        return None
    if (skew := conference(order)) is not None:
        matrix = skew + np.eye(order, dtype=int)
    elif order % 8 and (half := conference(order // 2)) is not None:
        eye = np.eye(len(half), dtype=int)
        matrix = np.block([[half + eye, half - eye], [half - eye, -half - eye]])
    else:
        pairs = ((hadamard(a), hadamard(order // a)) for a in range(2, order) if order % a == 0)
        products = (np.kron(a, b) for a, b in pairs if a is not None and b is not None)
        if (found := next(products, None)) is None:
            return None
        matrix = found
    return matrix * matrix[:, :1]
