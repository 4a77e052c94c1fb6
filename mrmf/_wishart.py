"""What Gaussian theory says of a sample covariance, and the pseudo-rows of its conjugate prior."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.special import digamma, gammaln, polygamma

from ._linalg import congruence, factor_pair

_SCALES = np.geomspace(0.03, 30, 21)


def bias(dof: float, d: int) -> float:
    """b, where the mean of log(Sigma^-1/2 S Sigma^-1/2) is b I. It needs dof > d - 1."""
    return float(np.log(2 / dof) + digamma((dof - np.arange(d)) / 2).sum() / d)


def mean_square(dof: float, d: int) -> float:
    """About the mean of d^2(S exp(-b), Sigma): exact for d = 1, and within 10% for dof > d."""
    return float((d + 1) / 2 * polygamma(1, (dof - np.arange(d)) / 2).sum())


@dataclass(frozen=True)
class Prior:
    """Pseudo-rows: `count` degrees of freedom, whose scatter is `scale` times `target`."""

    target: np.ndarray
    count: float
    scale: float
    evidence: float = 0.0  # the log marginal likelihood of the rows, up to a constant

    def pooled(self, covariance: np.ndarray, dof: float) -> np.ndarray:
        return (dof * covariance + self.scale * self.target) / (dof + self.count)


def fit_priors(targets: np.ndarray, covariance: np.ndarray, dof: int) -> list[Prior]:
    """For each target, the inverse-Wishart prior of its shape that best explains a covariance.

    The number of pseudo-rows and their scale are posterior means of their logarithms, on a grid.
    """
    d = len(covariance)
    factors, whiteners = factor_pair(targets)
    values = dof * np.linalg.eigvalsh(congruence(whiteners, covariance))
    values = np.maximum(values[:, -min(d, dof) :], 1e-15 * values[:, -1:])
    strengths, normaliser = _strengths(d, dof)
    typical = np.exp(np.log(values).mean(axis=1)) / max(dof, d)
    log_scales = np.log(strengths[:, None] * _SCALES * typical[:, None, None])
    spread = np.log1p(values[:, None, None, :] * np.exp(-log_scales)[..., None]).sum(axis=-1)
    evidence = normaliser - 0.5 * (
        dof * d * log_scales + (d - 1 + dof + strengths[:, None]) * spread
    )
    peak = evidence.max(axis=(1, 2))
    weights = np.exp(evidence - peak[:, None, None])
    mass = weights.sum(axis=(1, 2))
    counts = d - 1 + np.exp(weights.sum(axis=2) @ np.log(strengths) / mass)
    scales = np.exp((weights * log_scales).sum(axis=(1, 2)) / mass)
    total = peak + np.log(mass) - dof * np.log(factors.diagonal(0, 1, 2)).sum(axis=1)
    return [Prior(*fields) for fields in zip(targets, counts, scales, total, strict=True)]


@lru_cache(maxsize=64)
def _strengths(d: int, dof: int) -> tuple[np.ndarray, np.ndarray]:
    """The grid of degrees of freedom beyond d - 1, and the gamma functions of the evidence."""
    strengths = np.geomspace(0.05, 50 * d, 16)
    halves = (d - 1 + strengths[:, None] - np.arange(d)) / 2
    return strengths, (gammaln(halves + dof / 2) - gammaln(halves)).sum(axis=1, keepdims=True)
