"""The estimators that a user might try instead of mrmf.

Each function returns every ordinary form of its rival, and `common.best_form` keeps the one that
proves most accurate. No user could choose so well, since that takes the truth.
"""

import itertools

import numpy as np
from scipy.interpolate import make_interp_spline
from scipy.spatial.distance import cdist
from sklearn import covariance
from sklearn.linear_model import RidgeCV
from sklearn.preprocessing import StandardScaler

from . import common

Axes = tuple[np.ndarray, ...]  # where a grid's points lie along each side of the unit square

RADII = np.geomspace(0.02, 4, 16)  # half-widths of the taper
RIDGES = np.geomspace(1e-6, 1e4, 21)  # for standardised outputs, from no shrinkage to nearly all


def ledoit_wolf(hi: np.ndarray) -> list[np.ndarray]:
    """Return Ledoit and Wolf's shrunk covariance, made in raw and in standardised units."""
    correlations = covariance.ledoit_wolf(StandardScaler().fit_transform(hi))[0]
    deviations = hi.std(axis=0, ddof=1)
    return [covariance.ledoit_wolf(hi)[0], correlations * np.outer(deviations, deviations)]


def anderson(hi: np.ndarray, lo: np.ndarray) -> list[np.ndarray]:
    """Return two covariances from a linear regression of the fine runs on the coarse ones.

    The first uses least squares, and is the Gaussian maximum-likelihood estimate (T. W. Anderson,
    1957). The second is a ridge regression of standardised outputs, with its ridge by
    leave-one-out.
    """
    y, x = (rows - rows[: len(hi)].mean(axis=0) for rows in (hi, lo))
    least_squares = x @ np.linalg.lstsq(x[: len(y)], y, rcond=None)[0]

    scaler, x = StandardScaler().fit(y), StandardScaler().fit_transform(x)
    model = RidgeCV(RIDGES).fit(x[: len(y)], scaler.transform(y))
    ridge = scaler.inverse_transform(model.predict(x).reshape(len(x), -1))

    forms = []
    for predictions in (least_squares, ridge):
        residuals = y - predictions[: len(y)]
        forms.append(np.cov(predictions.T, ddof=0) + residuals.T @ residuals / len(y))
    return forms


def tapered(hi: np.ndarray, axes: Axes) -> list[np.ndarray]:
    """Return the covariance of flattened fields, times a Gaspari-Cohn taper of each of RADII."""
    points = np.array(list(itertools.product(*axes)))
    plain, distances = common.covariance(hi), cdist(points, points)
    return [plain * _gaspari_cohn(distances / radius) for radius in RADII]


def _gaspari_cohn(r: np.ndarray) -> np.ndarray:
    """Return Gaspari and Cohn's fifth-order taper (1999), which is zero from r = 2 on.

    `r` is the distance over the taper's half-width.
    """
    near = np.polyval([-1 / 4, 1 / 2, 5 / 8, -5 / 3, 0, 1], r)
    far = np.polyval([1 / 12, -1 / 2, 5 / 8, 5 / 3, -5, 4], r) - 2 / 3 / np.maximum(r, 1)
    return np.select([r <= 1, r < 2], [near, far], 0)


def interpolated(lo: np.ndarray, fine_axes: Axes, coarse_axes: Axes) -> list[np.ndarray]:
    """Return four covariances of the coarse runs, interpolated to the fine grid.

    The splines are linear or cubic. Past the outermost coarse points, they either go on or stay
    level.
    """
    forms = []
    for degree, stays_level in itertools.product((1, 3), (False, True)):
        runs = lo.reshape(len(lo), *map(len, coarse_axes))
        for axis, (fine, coarse) in enumerate(zip(fine_axes, coarse_axes, strict=True), start=1):
            where = np.clip(fine, coarse[0], coarse[-1]) if stays_level else fine
            runs = make_interp_spline(coarse, runs, degree, axis=axis)(where)
        forms.append(common.covariance(runs.reshape(len(lo), -1)))
    return forms
