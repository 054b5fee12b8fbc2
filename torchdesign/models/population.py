"""Subjects that have parameters of their own, to first order."""

import warnings
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from ..errors import DesignWarning, ModelError, UntraceableError, listing
from ..expressions.factors import Factors, Sampling
from ..expressions.gradient_check import TRIED
from ..expressions.names import positions_of
from ..expressions.operations import Node
from ..runtime.tensors import TINY, as_flag, as_tensor, distinct, identity, indices
from ..spaces.base import Space, check_space
from .base import Model, check_points, describe_parameters
from .linearised import Linearised
from .mean_model import MeanModel, guarded
from .variances import Covariance, Residual, read_between, read_residuals

# A subject's vectors grow with the square of its observations.
MAX_OBSERVATIONS = 64
# Entries of the matrices that are made at once, which keeps them in the cache.
_BLOCK = 2**20
# A relative variance above this was probably meant in percent.
_PLAUSIBLE = 4.0
# One-sided differences that disagree by this share have a jump between them.
_JUMP = 0.2
# Where a mean rounds to zero, a slope below this share of its usual size is rounding too.
_CANCELLED = 1e-12


class Population(Model):
    """The information of one subject of a `schedule`, whose curve is a `Nonlinear` or an `ODE`.

    `between` maps parameters to the variances of their effects, and pairs of them to covariances.
    Effects are log-normal, unless `normal` names them. `additive` and `proportional` are the
    variances of a sample's error, for all responses or for each. The parameters are those of the
    curve, then `omega_<name>`, `proportional` and `additive`, less those that are `known`.

    The mean is that of the typical subject, and V = L Omega L' + the samples' variances, where L
    is the gradient in the effects. Only with `full` does V count as information on the curve.

    `model` is the curve. It maps (n, d) subjects to (n, r, m) vectors, whose squares sum to each
    one's information.

    >>> bolus = td.Nonlinear("100/v*exp(-cl/v*t)", {"cl": 2, "v": 10})
    >>> schedule = td.Schedule(td.Box({"t": (0.25, 24)}), 2)
    >>> model = td.Population(bolus, schedule, {"cl": 0.1}, additive=0.01)
    >>> model.parameter_names
    ('cl', 'v', 'omega_cl', 'additive')
    """

    nominal: Tensor
    _everything: Tensor
    has_residuals = False

    def __init__(
        self,
        model: Any,
        schedule: Space,
        between: Any,
        *,
        additive: Any = 0,
        proportional: Any = 0,
        known: str | Iterable[str] = (),
        full: bool = False,
        normal: str | Iterable[str] = (),
    ) -> None:
        if not isinstance(model, MeanModel) or model.is_weighted():
            raise ModelError(
                "Population needs a Nonlinear or an ODE with no family, variance or covariance of "
                "its own: the noise is given by additive and proportional"
            )
        sampling = check_space(schedule).factors.sampling
        if sampling is None or sampling.space is None:
            raise ModelError(
                f"Population needs a Schedule, as in Schedule(space, 4), not {schedule}"
            )
        super().__init__()
        self._given, self.sample_space, self.time = model, sampling.space, sampling.time
        self.full, self._stride = as_flag(full, "full"), 1.0
        self.curve = curve = self._bound_curve()
        means = curve.means_at(sampling.space.sample(1).to(curve.nominal), curve.nominal[None])[0]
        self.responses = curve.responses or tuple(str(n + 1) for n in range(means.shape[2]))
        self._between = read_between(between, curve)
        self._residuals = read_residuals(proportional, additive, self.responses)
        self._random = [entry.first for entry in self._between if entry.first == entry.second]
        self._normal = curve.parameter_positions([normal] if isinstance(normal, str) else normal)
        if zero := [p for p in self._random if p not in self._normal and curve.nominal[p] == 0]:
            names = listing(curve.parameter_names[position] for position in zero)
            raise ModelError(f"a log-normal effect cannot move {names} from 0: name it in normal=")
        if idle := [curve.parameter_names[p] for p in self._normal if p not in self._random]:
            raise ModelError(f"normal names {listing(idle)}, for which between has no variance")
        self._warn_of_percentages()
        effects = (self._between, self._residuals, self._random, self._normal)
        self._linearised = Linearised(len(curve.nominal), *effects, len(self.responses), self.full)
        variances: list[Covariance | Residual] = [*self._between, *self._residuals]
        self._all_names = (*curve.parameter_names, *(entry.name for entry in variances))
        if len(set(self._all_names)) < len(self._all_names):
            raise ModelError(f"two parameters share a name among {listing(self._all_names, 99)}")
        values = as_tensor([*curve.nominal.tolist(), *(v.value for v in variances)], "the values")
        left_out = self._known([known] if isinstance(known, str) else list(known))
        self._estimated = [p for p in range(len(values)) if p not in left_out]
        if not self._estimated:
            raise ModelError("every parameter is known, so there is nothing to estimate")
        self.register_buffer("_everything", values.to(curve.device))
        self.nominal = self._everything[self._estimated]
        self.parameter_names = tuple(self._all_names[p] for p in self._estimated)
        #: The estimated parameters of the curve, as for `DsOptimality`.
        self.fixed_effects = [n for n in self.parameter_names if n in curve.parameter_names]
        self._read(schedule.factors)

    def _warn_of_percentages(self) -> None:
        relative = [e for e in self._between if e.first == e.second and e.first not in self._normal]
        large = [e.name for e in relative if e.value > _PLAUSIBLE]
        large += [r.name for r in self._residuals if r.is_proportional and r.value > _PLAUSIBLE]
        if large:
            message = f"{listing(large)} is very large for a variance: a spread of 30% is 0.09"
            warnings.warn(message, DesignWarning, stacklevel=4)

    def _bound_curve(self) -> MeanModel:
        curve = self._given.on_space(self.sample_space)
        assert isinstance(curve, MeanModel)
        return curve

    def _known(self, labels: list[str]) -> set[int]:
        """Return the positions of known parameters. "additive" names that of every response."""
        found: set[int] = set()
        for label in labels:
            if label in ("additive", "proportional") and label not in self.curve.parameter_names:
                own = [r.name for r in self._residuals if r.name.startswith(label)]
                found |= set(map(self._all_names.index, own))
            else:
                found |= set(positions_of([label], self._all_names, "parameter"))
        return found

    def _read(self, factors: Factors) -> None:
        """Find the columns of the times, and those of the other factors of a sample."""
        sampling, inner = Sampling.among(factors, self.time), self.sample_space.factors
        if sampling.count == 0:
            raise ModelError(
                f"a Population needs its Schedule as the space, with {self.time}_1 and on"
            )
        if (observations := sampling.count * len(self.responses)) > MAX_OBSERVATIONS:
            raise ModelError(
                f"a subject has {observations} observations; the limit is {MAX_OBSERVATIONS}"
            )
        for name in set(inner.names) - {self.time}:
            if factors.labels.get(factors.names[factors.index(name)]) != inner.labels.get(name):
                raise ModelError(f"{name} has other levels here than in the Population's schedule")
        self.factors, self._sampling = factors, sampling
        self._columns = [
            [factors.index(time if name == self.time else name) for name in inner.names]
            for time in sampling.names
        ]
        curve, differences = self.curve, 1 + 2 * len(self._random) * self.full
        self.dear_columns = tuple(self._columns[0][column] for column in curve.dear_columns)
        self.has_breaks, self.rounding_error = curve.has_breaks, curve.rounding_error
        self.rounding_error **= 2 / 3 if self.full else 1
        self.relative_cost = max(1, 2 * differences * curve.relative_cost // (observations + 3))

    def on_space(self, space: Space) -> Model:
        twin = self._copy()
        twin.curve = self._bound_curve()
        twin._read(space.factors)
        return twin

    def forward(self, points: Tensor) -> Tensor:
        return self.vectors_at(points, None)[0]

    def is_weighted(self) -> bool:
        return True

    def has_known_noise(self) -> bool:
        return True

    def trees(self, space: Space) -> list[list[Node]]:
        raise UntraceableError("is a population, whose information takes a matrix inverse")

    def second_opinion(self) -> Model | None:
        other = self.curve.second_opinion()
        if other is None:
            return None
        twin = self._copy()
        twin.curve, twin._stride = other, 2.0  # type: ignore[assignment]
        return twin

    def _samples(self, points: Tensor) -> Tensor:
        """Return the (n k, c) samples of (n, d) subjects."""
        return points[:, self._columns].flatten(0, 1)

    def _whole(self, values: Tensor | None, like: Tensor) -> Tensor:
        """Return (s, all) parameters, the known ones among them."""
        values = (self.nominal[None] if values is None else values).to(like)
        whole = self._everything.to(like).repeat(len(values), 1)
        whole[:, self._estimated] = values.detach()
        return whole

    def beside_breaks(self, points: Tensor, values: Tensor | None) -> tuple[Tensor, Tensor]:
        theta = self._whole(values, points)[:, : len(self.curve.nominal)]
        count, time = self._sampling.count, self.sample_space.factors.index(self.time)
        samples = self._samples(points)
        beside, row = self.curve.beside_breaks(samples[::count], theta)
        # Only the sample nearest to a break moves there, which keeps the order.
        times = samples.view(len(points), count, -1)[row, :, time]
        nearest = (times - beside[:, time, None]).abs().argmin(1, keepdim=True)
        columns = nearest.new_tensor([own[time] for own in self._columns])[nearest]
        return points[row].scatter_(1, columns, beside[:, time, None]), row

    def remarks(self, points: Tensor) -> list[str]:
        return self.curve.remarks(distinct(self.samples_of(points, points[:, 0])[0])[0])

    def samples_of(self, points: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        """Return the samples that subjects give, as points of the curve, each with its weight."""
        is_taken, weights = (
            self._is_taken(points).flatten(),
            weights.repeat_interleave(self._sampling.count),
        )
        return self._samples(points)[is_taken], weights[is_taken]

    def _is_taken(self, points: Tensor) -> Tensor:
        """Say which of the (n, k) samples a subject gives."""
        places = indices(self._sampling.count, points).expand(len(points), -1)
        if not self._sampling.has_lengths:
            return places >= 0
        return places < points[:, self.factors.index(Sampling.COUNT), None]

    def vectors_at(self, points: Tensor, values: Tensor | None, mean: bool = False) -> Tensor:
        points = check_points(points, self.factors)
        whole = self._whole(values, points)
        size = (self._sampling.count * len(self.responses)) ** 2 * whole.numel()
        if size * len(points) > _BLOCK and len(points) > 1:
            parts = points.split(max(1, _BLOCK // size))
            return torch.cat([self.vectors_at(part, values, mean) for part in parts], 1)
        theta = whole[:, : len(self.curve.nominal)]
        means, slopes = self._curve_at(points, theta)
        if mean:
            rows = torch.nn.functional.pad(slopes, (0, whole.shape[1] - theta.shape[1]))
            return rows[..., self._estimated] / self._sampling.count**0.5
        bends = self._bends(points, theta, slopes) if self.full and self._random else None
        rows = self._rows(points, whole, means, slopes, bends)
        if len(self._estimated) == whole.shape[1]:
            return rows
        return rows @ identity(whole.shape[1], rows)[:, self._estimated]

    def _curve_at(self, points: Tensor, theta: Tensor) -> tuple[Tensor, Tensor]:
        """Return the (s, n, o) means of the o observations, and their (s, n, o, p) gradients."""
        means, slopes = self.curve.means_at(guarded(self._samples(points)), theta)
        shape = (len(theta), len(points), self._sampling.count * len(self.responses))
        means, slopes = means.reshape(shape), slopes.reshape(*shape, theta.shape[1])
        if self._sampling.has_lengths:
            is_taken = self._is_taken(points).repeat_interleave(len(self.responses), 1)
            means, slopes = means * is_taken, slopes * is_taken[..., None]
        return means, slopes

    def _bends(self, points: Tensor, theta: Tensor, slopes: Tensor) -> Tensor:
        """Return the (s, n, p, q, o) derivatives of the gradients in the q random parameters."""
        sizes = theta[:, self._random].abs()
        steps = self._stride * self.curve.rounding_error ** (1 / 3) * sizes.where(sizes > 0, 1.0)
        shifts = identity(theta.shape[1], theta)[self._random] * steps[..., None]
        moved = torch.stack([theta[:, None] + shifts, theta[:, None] - shifts])
        after, before = self._curve_at(points, moved.flatten(0, 2))[1].unflatten(0, moved.shape[:3])
        forward, backward = after - slopes[:, None], slopes[:, None] - before
        is_jump = (forward - backward).abs() > _JUMP * (forward.abs() + backward.abs())
        smaller = forward.where(forward.abs() < backward.abs(), backward)
        change = smaller.where(is_jump, (forward + backward) / 2)
        return (change / steps[..., None, None, None]).permute(0, 2, 4, 1, 3)

    def _rows(
        self, points: Tensor, whole: Tensor, means: Tensor, slopes: Tensor, bends: Tensor | None
    ) -> Tensor:
        """Return the subjects' vectors, from the curve at their samples.

        Observations are first scaled to a residual variance of 1, which keeps the far tail of a
        curve as accurate as its peak.
        """
        variances, parts, steepness = self._linearised.errors(whole, means)
        is_void = variances < TINY
        if self._sampling.has_lengths:
            is_void = is_void | ~self._is_taken(points).repeat_interleave(len(self.responses), 1)
        if is_void.any():
            is_exact = is_void & (slopes.abs().amax(3) > TINY**0.25)
            if is_exact.any():
                is_exact &= (slopes.abs() > self._rounding_of_slopes(whole)).any(3)
            self._check_errors(points, whole, variances, is_exact)
        scale = (variances.masked_fill(is_void, 1.0).rsqrt() * ~is_void)[:, :, None]
        return self._linearised.rows(whole, slopes, bends, (parts, steepness), scale)

    def _rounding_of_slopes(self, whole: Tensor) -> Tensor:
        """Return the (s, 1, 1, p) slopes that rounding leaves where a curve's terms cancel."""
        samples = self.sample_space.sample(TRIED).to(whole)
        slopes = self.curve.means_at(samples, whole[:, : len(self.curve.nominal)])[1].detach()
        return _CANCELLED * slopes.abs().nan_to_num(0.0, 0.0).amax((1, 2), keepdim=True)

    def _check_errors(
        self, points: Tensor, whole: Tensor, variances: Tensor, is_exact: Tensor
    ) -> None:
        """Refuse a negative variance, and a sample that tells something without any error."""
        if (wrong := is_exact | (variances < 0)).any():
            scenario, row, place = wrong.nonzero()[0].tolist()
            sample = self._samples(points[row : row + 1])[place // len(self.responses)]
            raise ModelError(
                f"a sample at {self.sample_space.factors.describe(sample.tolist())}"
                f"{describe_parameters(self._all_names, whole[scenario], self._everything)} has "
                "no positive variance, so it would be exact. Give an additive error too"
            )

    def subjects(self, count: int, generator: Any) -> Tensor:
        """Return the curve's (count, p) parameters for subjects drawn at random."""
        whole = self._whole(None, self.nominal)
        theta = whole[:, : len(self.curve.nominal)].repeat(count, 1)
        values, vectors = torch.linalg.eigh(self._linearised.effects(whole)[0][0])
        normal = torch.from_numpy(generator.standard_normal((count, len(values)))).to(theta)
        effects = normal * values.clamp_min(0).sqrt() @ vectors.T
        for position, effect in zip(self._random, effects.T, strict=True):
            own = theta[:, position]
            theta[:, position] = own + effect if position in self._normal else own * effect.exp()
        return theta
