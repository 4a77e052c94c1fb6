"""The estimators that a user might try instead of mrmf."""

import numpy as np
from scipy.ndimage import zoom
from scipy.spatial.distance import cdist

from . import common

RADII = np.geomspace(0.02, 4, 16)  # half-widths of the taper that are tried


def anderson(hi: np.ndarray, lo: np.ndarray) -> np.ndarray:
    """The Gaussian maximum-likelihood estimate (T. W. Anderson, 1957): regress fine on coarse.

    With too few rows to determine the slopes, it takes those of least norm.
    """
    y, x = (rows - rows.mean(axis=0) for rows in (hi, lo[: len(hi)]))
    slopes = np.linalg.lstsq(x, y, rcond=None)[0]
    residuals = y - x @ slopes
    return np.cov((lo @ slopes).T, ddof=0) + residuals.T @ residuals / len(y)


def gaspari_cohn(r: np.ndarray) -> np.ndarray:
    """Their fifth-order taper (1999), of distances over the half-width. It ends at 2."""
    near = np.polyval([-1 / 4, 1 / 2, 5 / 8, -5 / 3, 0, 1], r)
    far = np.polyval([1 / 12, -1 / 2, 5 / 8, 5 / 3, -5, 4], r) - 2 / 3 / np.maximum(r, 1)
    return np.select([r <= 1, r < 2], [near, far], 0)


def tuned_taper(samples: list[np.ndarray], truth: np.ndarray) -> np.ndarray:
    """The taper under which these samples' covariances have the least standardised Frobenius
    error. No user could tune it so well, since that takes the truth."""
    shape = samples[0].shape[1:]
    points = (np.indices(shape).reshape(len(shape), -1).T + 0.5) / shape
    units = np.sqrt(np.outer(truth.diagonal(), truth.diagonal()))
    plain = np.array([common.covariance(runs.reshape(len(runs), -1)) for runs in samples])
    tapers = [gaspari_cohn(cdist(points, points) / radius) for radius in RADII]
    return min(tapers, key=lambda taper: np.sum(((plain * taper - truth) / units) ** 2))


def interpolated(lo: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """The covariance of the coarse runs, interpolated linearly to this shape."""
    factors = (1, *np.divide(shape, lo.shape[1:]))
    runs = zoom(lo, factors, order=1, mode="nearest", grid_mode=True)
    return common.covariance(runs.reshape(len(lo), -1))
