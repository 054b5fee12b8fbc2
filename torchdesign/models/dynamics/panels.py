"""A solution as polynomials through its values at Chebyshev's nodes, one for each panel of time."""

from typing import NamedTuple

import numpy as np

# At this degree a panel can span a change by a factor of twenty, and keep eleven digits.
DEGREE = 12
NODES = (1 - np.cos(np.pi * np.arange(DEGREE + 1) / DEGREE)) / 2
_WEIGHTS = (-1.0) ** np.arange(DEGREE + 1) * np.r_[0.5, np.ones(DEGREE - 1), 0.5]
#: From values at the nodes to the two highest coefficients, which measure the error.
TAIL = np.linalg.inv(np.polynomial.chebyshev.chebvander(2 * NODES - 1, DEGREE))[-2:]


def _differentiation() -> np.ndarray:
    matrix = _WEIGHTS / _WEIGHTS[:, None] / (NODES[:, None] - NODES + np.eye(DEGREE + 1))
    return matrix - np.diag(matrix.sum(1))


def _barycentric(offsets: np.ndarray) -> np.ndarray:
    """Return each node's share of a value, from the (n, DEGREE + 1) `offsets` to the nodes."""
    hits = np.abs(offsets) < 1e-200
    terms = _WEIGHTS / (offsets + hits)
    rows = np.flatnonzero(hits) // (DEGREE + 1)
    terms[rows] = hits[rows]
    return terms / terms.sum(1, keepdims=True)


_SLOPES = _differentiation()
_EVEN = np.linspace(0, 1, 2 * DEGREE + 1)
_TO_EVEN = _barycentric(_EVEN[:, None] - NODES)


class Panels(NamedTuple):
    """The (p, DEGREE + 1, c) `values` on panels that begin at `starts` and have `widths`."""

    starts: np.ndarray
    widths: np.ndarray
    values: np.ndarray

    @property
    def times(self) -> np.ndarray:
        """The (p, DEGREE + 1) times of the nodes."""
        return self.starts[:, None] + self.widths[:, None] * NODES

    def around(self, times: np.ndarray) -> "Panels":
        """Return the panel of each time. One within rounding of an event lies after it."""
        which = self.starts[1:].searchsorted(times * (1 + 1e-13), "right")
        return Panels(self.starts[which], self.widths[which], self.values[which])

    def at(self, times: np.ndarray, slopes: bool = False) -> np.ndarray:
        """Return (p, 1, c) values at one time in each panel; with `slopes`, (p, 2, c) with those.

        The barycentric formula is exact at a node, so a state that starts at zero is zero there.
        """
        offsets = np.maximum(times - self.starts, 0)[:, None] / self.widths[:, None] - NODES
        terms = _barycentric(offsets)[:, None]
        values = terms @ self.values
        if not slopes:
            return values
        changes = self.values - self.values[:, :1]
        return np.concatenate([values, terms @ _SLOPES @ changes / self.widths[:, None, None]], 1)

    def read(self, times: np.ndarray) -> np.ndarray:
        """Return the (n, c) values at any times."""
        return self.around(times).at(times)[:, 0]

    def sampled(self) -> tuple[np.ndarray, np.ndarray]:
        """Return evenly spaced times in every panel, and the (n, c) values there."""
        times = (self.starts[:, None] + self.widths[:, None] * _EVEN).ravel()
        return times, (_TO_EVEN @ self.values).reshape(len(times), -1)

    def until(self, end: float) -> "Panels":
        """Drop the panels that begin at or after `end`, and cut the last one short."""
        count = int(self.starts.searchsorted(end))
        starts, widths, values = (part[:count].copy() for part in self)
        if count:
            widths[-1] = end - starts[-1]
            last = Panels(*(part[count - 1 : count] for part in self))
            values[-1] = last.read(starts[-1] + widths[-1] * NODES)
        return Panels(starts, widths, values)


def joined(parts: list[Panels]) -> Panels:
    """Return the panels of all `parts`, in that order."""
    return parts[0] if len(parts) == 1 else Panels(*map(np.concatenate, zip(*parts, strict=True)))
