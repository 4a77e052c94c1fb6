"""Matrices that scatter about a known geodesic, built with SciPy alone."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import expm


class Series(NamedTuple):
    x: np.ndarray
    hi: np.ndarray
    lo: np.ndarray
    truth: np.ndarray  # the fine geodesic at each x


def symmetric(rng, *shape):
    a = rng.standard_normal((*shape, shape[-1]))
    return (a + a.swapaxes(-1, -2)) / 2


def sandwich(a, b):
    return a @ b @ a.swapaxes(-1, -2)


def series(rng, rows=40, d=3, p=1, slope=0.4, noise=0.25, correlation=0.95, bias=0.0):
    """The intercept is at the mean of x. The coarse residuals have this correlation with the fine
    ones, and the coarse intercept and slopes are off by about `bias`."""
    x = rng.uniform(-1, 1, (rows, p))
    x -= x.mean(axis=0)
    factor, slopes = expm(symmetric(rng, d) / 4), slope * symmetric(rng, p, d)
    errors, others = noise * symmetric(rng, 2, rows, d)
    frames = factor @ expm(np.tensordot(x, slopes, 1) / 2)
    coarse_slopes = slopes + bias * symmetric(rng, p, d)
    coarse_frames = factor @ expm(bias * symmetric(rng, d) / 2)
    coarse_frames = coarse_frames @ expm(np.tensordot(x, coarse_slopes, 1) / 2)
    coarse_errors = correlation * errors + np.sqrt(1 - correlation**2) * others
    hi, lo = sandwich(frames, expm(errors)), sandwich(coarse_frames, expm(coarse_errors))
    return Series(x, hi, lo, sandwich(frames, np.eye(d)))
