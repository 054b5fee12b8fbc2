"""First-order information from its definition, with derivatives by differences in numpy."""

import numpy as np

import torchdesign as td

ORAL = "70*ka/(v*(ka - cl/v))*(exp(-cl/v*t) - exp(-ka*t))"
GUESS, OMEGA = {"cl": 0.15, "v": 8, "ka": 1}, {"cl": 0.07, "v": 0.02, "ka": 0.6}
WARFARIN, HOURS = td.Nonlinear(ORAL, GUESS), td.Box({"t": (0, 120)})


def oral(t, cl, v, ka):
    return 70 * ka / (v * (ka - cl / v)) * (np.exp(-cl / v * t) - np.exp(-ka * t))


def gradient(function, theta):
    """Take a complex step, which loses no digits."""
    return np.stack([function(theta + 1e-30j * e).imag / 1e-30 for e in np.eye(len(theta))], -1)


def information(mean, theta, covariance, variances, full=False):
    """`covariance(theta, variances, means, slopes)` is V, and `mean(theta)` the observations."""
    count, values = len(theta), np.r_[theta, variances].astype(float)

    def spread(values):
        own = values[:count]
        return covariance(own, values[count:], mean(own), gradient(mean, own))

    steps = 1e-5 * np.diag(np.abs(values))
    changes = [(spread(values + s) - spread(values - s)) / (2 * s.sum()) for s in steps]
    inverse = np.linalg.inv(spread(values))
    changes = np.array([inverse @ c * (full or i >= count) for i, c in enumerate(changes)])
    slopes = np.pad(gradient(mean, values[:count]), ((0, 0), (0, len(variances))))
    return slopes.T @ inverse @ slopes + np.einsum("aij,bji->ab", changes, changes) / 2


def warfarin(times, theta=(0.15, 8, 1)):
    """With a proportional variance of 0.01 and an additive one of 0.25."""

    def covariance(theta, v, means, slopes):
        return slopes * theta**2 * v[:3] @ slopes.T + np.diag(v[3] * means**2 + v[4])

    mean = lambda theta: oral(np.asarray(times, float), *theta)  # noqa: E731
    return information(mean, theta, covariance, [0.07, 0.02, 0.6, 0.01, 0.25])


def of_design(design, each=warfarin):
    return sum(
        w * each(t) for t, w in zip(design.points.numpy(), design.weights.numpy(), strict=True)
    )
