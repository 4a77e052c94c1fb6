"""Predictions of an estimator's mean squared error, for planning."""

from dataclasses import replace
from functools import cache
from typing import NamedTuple, Protocol

import numpy as np

from .._base import wishart
from .._base.linalg import factor_pair, log_ratios
from .._base.low_rank import LowRank
from .._data import FEWEST_ROWS, Design
from .._default import (
    Tables,
    choose_basis,
    fit_surrogate,
    improves,
    is_significant,
    predicted_table,
    standardise_level,
)
from .._draws import small_sample_correction
from .._rivals import generalised_covariance


class Forecast(Protocol):
    def explained(self, chain: tuple[int, ...]) -> np.ndarray:
        """For each model of a chain, the share of the variance of a fine sample covariance that
        is explained where it is run. The later models of the chain are run there too."""

    def fine_sizes(self, ideal: float, most: float) -> list[float]:
        """The fine sizes worth trying, given the square-root rule's and the most affordable."""

    def error(self, chain: tuple[int, ...], sizes: np.ndarray) -> float: ...


def _coarse_terms(explained: np.ndarray, sizes: np.ndarray) -> float:
    """Multifidelity Monte Carlo's variance from the coarse levels, for a unit variance a row."""
    return float(-np.diff([*explained[1:], 0]) @ (1 / sizes[1:]))


class Euclidean:
    """Multifidelity Monte Carlo's error, for the outer products of centred rows."""

    def __init__(self, explained: np.ndarray) -> None:
        self._explained = explained

    def explained(self, chain: tuple[int, ...]) -> np.ndarray:
        return self._explained[list(chain)]

    @classmethod
    def from_pilot(cls, design: Design) -> "Euclidean":
        design.require_same_outputs("criterion 'euclidean'")
        explained = [1.0]
        for level in design.levels[1:]:
            k = generalised_covariance([design.having(0, level).rows(i) for i in (0, level)])
            explained.append(
                min(k[0, 1] / k[0, 0] * k[0, 1] / k[1, 1], 1.0) if k.diagonal().min() > 0 else 0.0
            )
        return cls(np.array(explained))

    def fine_sizes(self, ideal: float, most: float) -> list[float]:
        return [max(ideal, FEWEST_ROWS)]

    def error(self, chain: tuple[int, ...], sizes: np.ndarray) -> float:
        explained = self.explained(chain)
        return (1 - max(explained[1:], default=0)) / float(sizes[0]) + _coarse_terms(
            explained, sizes
        )


class _Evidence(NamedTuple):
    """What the pilot says of some coarse levels, taken together."""

    unexplained: float  # of the fine variance
    explained: float  # of the variance of a fine sample covariance
    gap: float  # the squared distance from the fine covariance to the coarse


class Intrinsic:
    """The error of the pilot-free estimator, in the directions of its regression.

    The fine runs leave a variance V, and the coarse covariance lies at squared distance D from the
    fine. Shrinkage turns these into about V D / (V + D), and the coarse runs add their own error.
    """

    def __init__(self, design: Design) -> None:
        self._design, self._tables = design, Tables(design)
        self._fine = fine = standardise_level(self._tables, 0, design.levels[1:])
        if not len(fine.columns):
            raise ValueError("pilots[0] is constant, so there is no covariance to plan for.")
        rows = np.vstack(list(fine.rows.values()))
        self._basis = choose_basis(design, fine, LowRank.of(rows, 1 / (len(rows) - 1)))
        self._n, self._d = len(rows), self._basis.projection.shape[1]
        whitener = factor_pair(self._basis.matrix)[1]
        coarse = (self._tables.kurtosis(level, self._d) for level in design.levels[1:])
        self._tails = max([_kurtosis(rows @ self._basis.projection @ whitener.T), *coarse])
        # With no more runs than outputs the estimate would rest on its pseudo-rows. A map to wide
        # data is known to be as good as the pilot's only with as many runs.
        self._least = self._d + 2 if fine.narrow else len(rows)
        self._fitted, self._evidence = cache(self._fit), cache(self._best)

    def explained(self, chain: tuple[int, ...]) -> np.ndarray:
        shares = [self._evidence(chain[start:]).explained for start in range(1, len(chain))]
        return np.array([1.0, *shares])

    def fine_sizes(self, ideal: float, most: float) -> list[float]:
        least = max(min(self._least, 0.8 * most), FEWEST_ROWS)
        return np.unique(np.floor(np.geomspace(least, max(most, least), 200) + 1e-9)).tolist()

    def error(self, chain: tuple[int, ...], sizes: np.ndarray) -> float:
        if len(chain) == 1:
            return self._plain(sizes[0])
        explained = self.explained(chain)
        variance, gap = (1 - explained[1]) * self._plain(sizes[0]), self._evidence(chain[1:2]).gap
        pull = variance / (variance + gap) * (1 - sizes[0] / sizes[1]) if variance else 0.0
        coarse = self._plain(sizes[1]) * sizes[1] * _coarse_terms(explained, sizes)
        return variance * (1 - pull) + coarse * (1 + pull * (1 / explained[1] - 1))

    def _plain(self, n: float) -> float:
        return self._tails * wishart.continued_mean_square(n, self._d)

    def _best(self, levels: tuple[int, ...]) -> _Evidence:
        """As in the estimator, levels count jointly only if that is significantly better."""
        singles = [self._fitted((level,)) for level in levels]
        best = max(singles, key=lambda trial: trial.explained)
        if len(levels) == 1:
            return best
        # All the levels together show what some of them could add, which saves most fits.
        for group in (self._design.levels[1:], sorted(levels)):
            joint = self._fitted(tuple(group))
            if not improves(joint.unexplained, best.unexplained, self._n):
                return best
        return joint

    def _fit(self, levels: tuple[int, ...]) -> _Evidence:
        fine, tables, n = self._fine, self._tables, self._design.having(0, *levels).size
        if n < FEWEST_ROWS:
            return _Evidence(1, 0, np.inf)
        coupled = {group: rows for group, rows in fine.rows.items() if set(levels) <= set(group)}
        surrogate = fit_surrogate(coupled, levels, fine, tables)
        if not is_significant(surrogate.unexplained, n):
            return _Evidence(1, 0, np.inf)
        part, none = self._design.having(*levels), self._design.among(())
        predicted = predicted_table(surrogate, part, none)[1].covariance
        residual = LowRank.of(surrogate.residuals, 1 / (n - 1))
        basis = replace(self._basis, imputed=predicted + residual)
        # Wide data are judged by all their variance, and not only where a pilot can resolve it.
        unexplained = surrogate.unexplained * small_sample_correction(n)
        if fine.narrow:
            unexplained = basis.variance(residual) / self._d
        explained, gap = max(1 - unexplained, 0) ** 2, np.inf
        coarse = basis.matched_covariance(levels[0], tables[levels[:1]].covariance)
        if coarse is not None:
            # A gap that the pilot cannot resolve is not assumed to be smaller than its noise.
            variance = (1 - explained) * self._plain(n)
            logs = log_ratios(basis.matrix, coarse)[1]
            gap = max(float(logs @ logs) - variance, variance / 2)
        return _Evidence(surrogate.unexplained, explained, gap)


def _kurtosis(whitened: np.ndarray) -> float:
    """Mardia's, over the Gaussian value."""
    squares, k = np.sum(whitened**2, axis=1), whitened.shape[1]
    return max(float(np.mean((squares / squares.mean()) ** 2)) * k / (k + 2), 1.0)
