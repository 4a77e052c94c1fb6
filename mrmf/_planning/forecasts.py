"""Predictions of an estimator's mean squared error, for planning."""

from dataclasses import replace
from functools import cache
from typing import NamedTuple, Protocol

import numpy as np

from .._base import wishart
from .._base.linalg import TINY, evenly, factor_pair, log_ratios, some_outputs
from .._base.low_rank import SQUARE, LowRank
from .._data import FEWEST_ROWS, Design
from .._default import (
    Tables,
    choose_basis,
    fit_surrogate,
    improves,
    in_standard_order,
    is_significant,
    predicted_table,
    small_sample_correction,
    standardise_level,
)
from .._rivals import generalised_covariance

# A promised accuracy is this many times the predicted one, so that most plans err on the safe side.
_SAFETY = 1.15
# n skewed runs show only about n / (n + this) of their excess kurtosis: a third, for 30 of them.
_UNSEEN_RUNS = 60


class Forecast(Protocol):
    """A prediction of an estimator's error, for any sizes of a chain of models.

    A *chain* lists the models that are used, from the fine one to the one with most runs.
    """

    def explained(self, chain: tuple[int, ...]) -> np.ndarray:
        """The share of a fine sample covariance's variance that each model of a chain explains.

        That is the share where the model is run, and the later models of the chain are run there
        too.
        """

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
        """The forecast in which a level explains its squared generalised correlation."""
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
        from_fine = (1 - max(explained[1:], default=0)) / float(sizes[0])
        return from_fine + _coarse_terms(explained, sizes)


class _Evidence(NamedTuple):
    """What the pilot says of some coarse levels, taken together."""

    unexplained: float  # the share of the fine variance that they leave
    explained: float  # the share of the variance of a fine sample covariance that they explain
    gap: float  # the squared distance from the fine covariance to the coarse
    typical: float = 0.0  # as `explained`, for a typical output's sample variance
    excess: float = 0.0  # the excess kurtosis of a typical output's predictions
    squared_bias: float = 0.0  # the squared relative bias of a typical variance, in wide data


class Intrinsic:
    """The error of the pilot-free estimator, in the directions of its regression.

    The fine runs leave a variance V, and the coarse covariance lies at squared distance D from the
    fine. Shrinkage turns these into about V D / (V + D), and the coarse runs add their own error.
    """

    def __init__(self, design: Design) -> None:
        design = in_standard_order(design)
        self._design, self._tables = design, Tables(design)
        self._fine = fine = standardise_level(self._tables, 0, design.levels[1:])
        if not len(fine.columns):
            raise ValueError("pilots[0] is constant, so there is no covariance to plan for.")
        rows = np.vstack(list(fine.rows.values()))
        self._basis = choose_basis(design, fine, LowRank.of(rows, 1 / (len(rows) - 1)))
        self.runs, self._d = len(rows), self._basis.projection.shape[1]
        whitener = factor_pair(self._basis.matrix)[1]
        coarse = (self._tables.kurtosis(level, self._d) for level in design.levels[1:])
        self._tails = max([_kurtosis(rows @ self._basis.projection @ whitener.T), *coarse])
        self._fine_excess = _typical_excess(rows[:, some_outputs(rows.shape[1])])
        # With no more runs than outputs the estimate would rest on its pseudo-rows. A map to wide
        # data is known to be as good as the pilot's only with as many runs.
        self._least = self._d + 2 if fine.narrow else len(rows)
        self._fitted, self.evidence = cache(self._fit), cache(self._best)

    def explained(self, chain: tuple[int, ...]) -> np.ndarray:
        shares = [self.evidence(chain[start:]).explained for start in range(1, len(chain))]
        return np.array([1.0, *shares])

    def fine_sizes(self, ideal: float, most: float) -> list[float]:
        least = max(min(self._least, 0.8 * most), FEWEST_ROWS)
        return np.unique(np.floor(np.geomspace(least, max(most, least), 200) + 1e-9)).tolist()

    def error(self, chain: tuple[int, ...], sizes: np.ndarray) -> float:
        if len(chain) == 1:
            return self._plain(sizes[0])
        explained = self.explained(chain)
        variance = (1 - explained[1]) * self._plain(sizes[0])  # V
        gap = self.evidence(chain[1:2]).gap  # D
        # The share of the way that the estimate is pulled toward the coarse covariance.
        pull = variance / (variance + gap) * (1 - sizes[0] / sizes[1]) if variance else 0.0
        coarse = self._plain(sizes[1]) * sizes[1] * _coarse_terms(explained, sizes)
        return variance * (1 - pull) + coarse * (1 + pull * (1 / explained[1] - 1))

    def typical_kurtosis(self) -> float:
        """The kurtosis of a typical output, with the tails that the pilot would miss.

        It is that of the fine runs or of their predictions, whichever is larger.
        """
        coarse = (self.evidence((level,)).excess for level in self._design.levels[1:])
        return 3 + max([self._fine_excess, *coarse]) * (1 + _UNSEEN_RUNS / max(self._design.sizes))

    def _plain(self, n: float) -> float:
        """The mean squared intrinsic error of n fine runs alone, with the pilot's tails."""
        return self._tails * wishart.continued_mean_square(n, self._d)

    def _best(self, levels: tuple[int, ...]) -> _Evidence:
        """The evidence of the best one of these levels, or of them all together.

        As in the estimator, levels count jointly only if that is significantly better.
        """
        singles = [self._fitted((level,)) for level in levels]
        best = max(singles, key=lambda trial: trial.explained)
        if len(levels) == 1:
            return best
        # All the levels together show what some of them could add, which saves most fits.
        for group in (self._design.levels[1:], sorted(levels)):
            joint = self._fitted(tuple(group))
            if not improves(joint.unexplained, best.unexplained, self.runs):
                return best
        return joint

    def _fit(self, levels: tuple[int, ...]) -> _Evidence:
        """The evidence from fitting the default's surrogate to the pilot, on these levels."""
        fine, tables, n = self._fine, self._tables, self._design.having(0, *levels).size
        if n < FEWEST_ROWS:
            return _Evidence(1, 0, np.inf)
        coupled = {group: rows for group, rows in fine.rows.items() if set(levels) <= set(group)}
        surrogate = fit_surrogate(coupled, levels, fine, tables)
        if not is_significant(surrogate.unexplained, n):
            return _Evidence(1, 0, np.inf)
        part, none = self._design.having(*levels), self._design.among(())
        table = predicted_table(surrogate, part, none)[1]
        residual = LowRank.of(surrogate.residuals, 1 / (n - 1))
        basis = replace(self._basis, imputed=table.covariance + residual)
        # Wide data are judged by all their variance, and not only where a pilot can resolve it.
        unexplained = surrogate.unexplained * small_sample_correction(n)
        if fine.narrow:
            unexplained = basis.variance(residual) / self._d
        explained = max(1 - unexplained, 0) ** 2

        gap = np.inf
        coarse = basis.matched_covariance(levels[0], tables[levels[:1]].covariance)
        if coarse is not None:
            gap = _squared_gap(basis.matrix, coarse, (1 - explained) * self._plain(n))

        columns = some_outputs(len(fine.scale))
        runs = np.vstack([rows[:, columns] for rows in coupled.values()])
        runs, residuals = runs - runs.mean(axis=0), surrogate.residuals[:, columns]
        typical = _typical_share(runs, residuals)
        squared_bias = 0.0 if fine.narrow else _squared_bias(runs, residuals)
        excess = _typical_excess(table.scores @ table.loadings[:, columns])
        return _Evidence(surrogate.unexplained, explained, gap, typical, excess, squared_bias)


class Deviations:
    """The squared relative error of a typical output's standard deviation, by the delta method.

    From n runs alone it is (kurtosis - 1) / 4n, and the coarse models take their shares of that.
    Where a pilot leaves a choice of estimates, the less hopeful is taken.
    """

    def __init__(self, pilot: Intrinsic) -> None:
        self._pilot = pilot

    def explained(self, chain: tuple[int, ...]) -> np.ndarray:
        shares = [self._pilot.evidence(chain[start:]).typical for start in range(1, len(chain))]
        return np.array([1.0, *shares])

    def fine_sizes(self, ideal: float, most: float) -> list[float]:
        """The fine sizes worth trying, none of them below the pilot's.

        A surrogate is known to be as good as the pilot's only with as many runs.
        """
        sizes = (max(ideal, self._pilot.runs) * 1.25**step for step in range(8))
        return [size for size in sizes if size < most]

    def error(self, chain: tuple[int, ...], sizes: np.ndarray) -> float:
        explained = self.explained(chain)
        shares = (1 - max(explained[1:], default=0)) / sizes[0] + _coarse_terms(explained, sizes)
        # One run in n lies beyond the fine ones. What a heavy tail adds there goes unexplained.
        kurtosis = self._pilot.typical_kurtosis()
        beyond = 2 * (kurtosis - 3) / sizes[0] ** 2
        # A bias goes only as the surrogate learns further directions, which is slower than 1 / n.
        squared_bias = self._pilot.evidence(chain[1:]).squared_bias if len(chain) > 1 else 0
        squared_bias *= np.sqrt(self._pilot.runs / sizes[0])
        return _SAFETY**2 * float((kurtosis - 1) * shares + beyond + squared_bias) / 4


def _squared_gap(fine: np.ndarray, coarse: np.ndarray, noise: float) -> float:
    """The squared distance between two covariances, less the part that is `noise`.

    A gap that the pilot cannot resolve is not assumed to be smaller than half its noise.
    """
    logs = log_ratios(fine, coarse)[1]
    return max(float(logs @ logs) - noise, noise / 2)


def _typical_share(runs: np.ndarray, residuals: np.ndarray) -> float:
    """The share of the error in a typical output's sample variance that a surrogate explains.

    If the share u of an output is unexplained, Gaussian theory gives (1 - u)^2. The share that
    these rows show is taken if it is smaller.
    """
    n, squares = len(runs), runs**2
    unexplained = np.sum(residuals**2, axis=0) / (squares.sum(axis=0) + TINY)
    in_theory = np.maximum(1 - unexplained * small_sample_correction(n), 0) ** 2
    shown = 1 - np.var(squares - (runs - residuals) ** 2, axis=0) / (squares.var(axis=0) + TINY)
    return max(float(np.median(np.minimum(in_theory, shown))), 0)


def _squared_bias(runs: np.ndarray, residuals: np.ndarray) -> float:
    """The mean square of the relative bias in the outputs' variances, less one standard error.

    For wide data the estimate leaves out 2 cov(f, e), of predictions and residuals. Each run
    estimates that, so the product of two different runs' estimates has its square as its mean.
    """
    runs, residuals = (rows[evenly(len(rows), SQUARE)] for rows in (runs, residuals))
    terms = 2 * (runs - residuals) * residuals / (np.mean(runs**2, axis=0) + TINY)
    products = (terms @ terms.T / terms.shape[1])[np.triu_indices(len(terms), 1)]
    return max(float(products.mean() - products.std() / np.sqrt(len(products))), 0)


def _typical_excess(centred: np.ndarray) -> float:
    """The median excess kurtosis of the outputs, or what their skewness implies if that is more.

    Skewness shows in fewer runs than kurtosis does, and a log-normal's excess is about twice its
    squared skewness.
    """
    rows = centred / (centred.std(axis=0) + TINY)
    squared_skewness = np.median(np.mean(rows**3, axis=0) ** 2) - 6 / len(rows)  # less its noise
    return float(max(np.median(np.mean(rows**4, axis=0)) - 3, 2 * squared_skewness, 0))


def _kurtosis(whitened: np.ndarray) -> float:
    """Mardia's kurtosis of whitened rows over its Gaussian value, and at least 1.

    For k outputs, Mardia's is the mean of |z|^4, and the Gaussian value is k (k + 2).
    """
    squares, k = np.sum(whitened**2, axis=1), whitened.shape[1]
    return max(float(np.mean((squares / squares.mean()) ** 2)) * k / (k + 2), 1.0)
