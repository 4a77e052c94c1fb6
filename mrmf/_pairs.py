"""Coupled rows of two levels: how strongly they are correlated, and how they differ."""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy.special import betaincc

from ._checks import is_positive_definite
from ._linalg import factor_pair, transpose

_FLIPS = 16


def has_enough(dof: float, d: int) -> bool:
    """Whether a sample covariance can be whitened by, without pseudo-rows."""
    return dof > d


@dataclass(frozen=True)
class Pairs:
    """Centred rows y of the finer level and x of the coarser, in their own units.

    `target` is the coarse covariance from all its rows. Where the coarse model does not vary,
    `fill` stands in for its covariance, in `target` and in `xx` alike, and carries no information.
    """

    y: np.ndarray
    x: np.ndarray
    target: np.ndarray
    fill: np.ndarray

    @property
    def dof(self) -> int:
        return len(self.y) - 1

    @cached_property
    def yy(self) -> np.ndarray:
        return self.y.T @ self.y / self.dof

    @cached_property
    def xx(self) -> np.ndarray:
        return self.x.T @ self.x / self.dof + self.fill

    @cached_property
    def yx(self) -> np.ndarray:
        return self.y.T @ self.x / self.dof

    @cached_property
    def whitener(self) -> np.ndarray:
        return factor_pair(self.target)[1]

    @cached_property
    def units(self) -> np.ndarray:
        """The factor on each coarse column that would put it in the units of the fine one."""
        yy, xx = self.yy.diagonal(), self.xx.diagonal()
        ratio = np.sqrt(np.divide(yy, xx, out=np.ones_like(yy), where=(yy > 0) & (xx > 0)))
        opposed = self.yx.diagonal() < -min(2 / np.sqrt(self.dof), 0.9) * np.sqrt(yy) * np.sqrt(xx)
        return np.where(opposed, -ratio, ratio)

    def agreement(self, units: np.ndarray) -> tuple[float, float, float]:
        """Of y and x times `units`, both whitened by the target: their correlation, the ratio of
        their variances, and the p-value of that correlation."""
        y, x = (self.y / units) @ self.whitener.T, self.x @ self.whitener.T
        yy, xx = float(np.vdot(y, y)), float(np.vdot(x, x))
        if not yy or not xx:
            return 0.0, 1.0, 1.0
        correlation = float(np.clip(np.vdot(y, x) / np.sqrt(yy) / np.sqrt(xx), -1, 1))
        overlap = max(float(np.vdot(y.T @ y / yy, x.T @ x / xx)), 1 / y.shape[1])
        return (
            correlation,
            xx / yy,
            float(betaincc(0.5, (self.dof / overlap - 1) / 2, correlation**2)),
        )

    @cached_property
    def canonical(self) -> tuple[float, float] | None:
        """The mean share of variance that x leaves unexplained in the canonical directions of y,
        corrected for overfitting, and the p-value of independence. None with too few rows."""
        (n, d), dof = self.y.shape, self.dof
        both = np.array([self.yy, self.xx])
        if not has_enough(dof, d) or not is_positive_definite(both, margin=1e-14):
            return None
        y, x = np.array([self.y, self.x]) @ transpose(factor_pair(both)[1]) / np.sqrt(dof)
        explained = min(float(np.sum((y.T @ x) ** 2)) / d, 1.0)  # Pillai's trace, over d
        chance = d / dof
        # The variance under permutations: the Gaussian value, and a term for unequal leverages.
        variance = 2 * (1 - chance) ** 2 / ((dof - 1) * (dof + 2))
        variance += np.var(np.sum(y * y, axis=1)) * np.var(np.sum(x * x, axis=1)) * n / d**2
        size = max(chance * (1 - chance) / variance - 1, 0.1)
        p_value = float(betaincc(chance * size, (1 - chance) * size, explained))
        return min((1 - explained) / (1 - chance), 1.0), p_value


def flip_ratios(y: np.ndarray, x: np.ndarray, ridge: np.ndarray) -> np.ndarray:
    """Test three accounts of the discrepancy e = y - x between two models.

    e may be unrelated to their average (they are alike), to x (the fine model adds detail) or to y
    (the coarse model adds noise). Under each, reversing the sign of e in some rows changes nothing,
    whatever the tails. For each base m, this returns the divergence between the covariances of
    m + e and m - e, over its mean under such reversals: near 1 if the account holds, and larger if
    not. The rows are centred and whitened, and `ridge` is the scatter of any pseudo-rows.
    """
    n, d = y.shape
    e = y - x
    if np.vdot(e, e) < 1e-12 * np.vdot(y, y):
        return np.ones(3)
    # Signs go by rank, so that the order of the rows has no say.
    order = np.argsort(np.sum(e * e + 0.618 * y * y, axis=1))
    e, x = e[order], x[order]
    signs = _signs(n)
    xx, xe, ee = x.T @ x, x.T @ e, e.T @ e
    ridge = ridge + 1e-11 * (np.trace(xx) + np.trace(ee)) * np.eye(d)
    shift, size = np.array([[0.5, 0, 1], [0.5, 1, 1]])[:, :, None, None, None]  # m = x + shift e
    base = xx + shift * (xe + xe.T) + (shift**2 + size**2) * ee + ridge

    divergences = []
    for chunk in np.array_split(
        signs, min(len(signs), 1 + len(signs) * d * max(n, 9 * d) // 2**18)
    ):
        flipped = chunk[:, None, :] * e.T
        total, with_x = flipped.sum(axis=-1), flipped @ x
        middle = base - size**2 * total[:, :, None] * total[:, None, :] / n
        cross = size * (with_x + transpose(with_x) + 2 * shift * (flipped @ e))
        factors = np.linalg.cholesky(np.array([middle, middle + cross, middle - cross]))
        logs = np.log(factors.diagonal(0, -1, -2)).sum(axis=-1)
        divergences.append(2 * logs[0] - logs[1] - logs[2])
    divergence = np.maximum(np.concatenate(divergences, axis=1), 1e-14)
    return divergence[:, 0] / divergence[:, 1:].mean(axis=1)


@lru_cache(maxsize=8)
def _signs(n: int) -> np.ndarray:
    """A row of ones, then fixed patterns that each reverse half of the rows."""
    half = np.where(np.arange(n) % 2, -1, 1).astype(np.int8)
    patterns = np.random.default_rng(0).permuted(np.tile(half, (_FLIPS, 1)), axis=1)
    return np.vstack([np.ones(n, dtype=np.int8), patterns])
