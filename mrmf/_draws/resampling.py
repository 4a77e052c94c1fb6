"""Draw a population that could have given one sample's rows.

For any predictor f with residuals e, the truth is cov(f) + cov(f, e) + cov(e, f) + cov(e). The
coarse runs know the first term and the fine runs the rest, so each is redrawn from its own rows.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._base import linalg
from .._weighting import root_weights, weighted_mean
from .samples import Sample

_ROWS_PER_SLOPE = 4  # residuals are regressed on one leading component for this many rows
_MOST_LEVERAGE = 0.5  # the slopes' noise stands for at most this share of the residuals' variance
_HEAVIEST = 0.5  # the largest tail index under which a variance exists


class Axes(NamedTuple):
    """Standardised rows times `whitener` are in coordinates where the estimate is the identity, and
    those times `factor` are standardised rows again. `roots` are the axes' standard deviations."""

    whitener: np.ndarray
    factor: np.ndarray
    roots: np.ndarray
    wide: bool


class Population(NamedTuple):
    """The last two are by output, and for wide data only."""

    shift: np.ndarray  # of the mean, in standardised outputs
    core: np.ndarray  # the covariance, in the axes
    residual: np.ndarray  # the variance of the residuals
    cross: np.ndarray  # their covariance with the minor components of the predictions


def resample(
    parts: Sequence["Resampler"], bias: float, noise: float, rng: np.random.Generator
) -> Population:
    """`bias`, from 0 to 1, is the share of the estimator's shrinkage that this draw takes for bias.
    `noise` scales the noise that the outermost rows bring to the covariance."""
    drawn = [[part.share * item for item in part.draw(bias, noise, rng)] for part in parts]
    return Population(*(np.asarray(sum(items)) for items in zip(*drawn, strict=True)))


class Resampler:
    """Its draws scatter around the covariance `centre`, in the axes. For wide data, `variances` and
    `residual` are the matching variances of each output: in all, and of the residuals alone."""

    def __init__(self, sample: Sample, axes: Axes, extrapolates: bool) -> None:
        self.share, self._sample, self._extrapolates = sample.share, sample, extrapolates
        self._inner = [Resampler(inner, axes, extrapolates) for inner in sample.inner]
        n, whitener = len(sample.scores), axes.whitener
        self._roots = root_weights(sample.row_weights)
        scores = sample.weighted_scores * np.sqrt(n / max(n - 1, 1))
        self._rows = scores @ (whitener if sample.loadings is None else sample.loadings @ whitener)
        self._estimated = whitener.T @ (sample.covariance @ whitener)
        if sample.count > n:
            self._rows = self._rows @ _colouring(self._rows.T @ self._rows / n, self._estimated)
        self._sizes = row_sizes(self._rows * axes.roots if axes.wide else self._rows)
        self._squares = scores**2 if axes.wide and sample.loadings is None else np.zeros((n, 1))

        # The estimator's own covariance counts as one more row, which keeps every draw definite.
        self._own = (self._rows.T @ self._rows + self._estimated) / (n + 1)
        self.centre: np.ndarray = self._own
        self.residual: np.ndarray = self._squares.mean(axis=0)
        self.variances = self.residual if sample.loadings is None else sample.covariance.diagonal()
        if sample.predictions is not None:
            self._regress(sample.predictions, axes)
        for part in self._inner:
            self.centre = self.centre + part.share * part.centre
            self.residual = self.residual + part.share * part.residual
            self.variances = self.variances + part.share * part.variances

    def may_lack_a_variance(self) -> bool:
        """Judged by the longest tables, which know the tails best."""
        inner = (part.may_lack_a_variance() for part in self._inner)
        return any(inner) if self._inner else may_lack_a_variance(self._sizes)

    def _regress(self, predictions: np.ndarray, axes: Axes) -> None:
        """Prepare to regress the residuals on the leading components of the predictions."""
        predicted, fitted = (
            sum(p.share * p.centre for p in self._inner),
            predictions @ axes.whitener,
        )
        values, vectors = np.linalg.eigh(axes.roots[:, None] * predicted * axes.roots)
        leading = np.flatnonzero(values > 1e-12 * axes.roots.max() ** 2)[::-1]
        leading = leading[: len(fitted) // _ROWS_PER_SLOPE]
        self._whitener = axes.roots[:, None] * vectors[:, leading] / np.sqrt(values[leading])
        components = self._weighted(fitted @ self._whitener)
        gram = components.T @ components + np.eye(len(leading))
        self._solver = np.linalg.solve(gram, components.T)
        self._leverage = min(float(np.vdot(self._solver, self._solver)), _MOST_LEVERAGE)
        self._products = np.zeros((len(fitted), 1))
        if axes.wide:
            centred = self._weighted(predictions)
            minor = centred - components @ (self._whitener.T @ predicted @ axes.factor)
            # An output may vary far more in all the runs than in these. Its errors are then taken
            # to be in proportion.
            total = sum(part.share * part.variances for part in self._inner)
            seen = np.mean(centred * centred, axis=0) + total / len(centred) ** 2 + 1e-300
            minor += centred * np.maximum(total / seen - 1, 0)
            self._products = minor * self._sample.weighted_scores

    def _weighted(self, rows: np.ndarray) -> np.ndarray:
        """Centred, and scaled as the sample's own rows are."""
        return self._roots * (rows - weighted_mean(rows, self._sample.row_weights))

    def draw(self, bias: float, noise: float, rng: np.random.Generator) -> Population:
        """By Rubin's Bayesian bootstrap, with room for the runs that a sample is likely to miss."""
        sample, n = self._sample, len(self._rows)
        weights = rng.gamma(sample.count / n, size=n + 1)
        weights, pseudo = weights[:n] / weights.sum(), weights[n] / weights.sum()
        inflation = tail_inflation(self._sizes, weights, sample.count, rng)
        if sample.loadings is not None:
            overshoots = np.asarray(sample.overshoots) ** bias
            if self._extrapolates:  # the fine model may as well level off as go on
                levelled = rng.beta(0.5, 0.5)
                overshoots = overshoots ** (1 - levelled) / np.asarray(sample.excesses) ** levelled
            shift = weights * overshoots @ sample.scores @ sample.loadings
            core = self._rows.T * (weights * inflation * overshoots**2) @ self._rows
            return Population(shift, core + pseudo * self._estimated, *np.zeros((2, 1)))

        core = self._rows.T * (weights * inflation) @ self._rows + pseudo * self._estimated
        core = self._own + noise * (core - self._own)
        residual = weights * inflation @ self._squares / (1 - pseudo)
        signs = rng.standard_normal(n) * np.sqrt(inflation * n / max(n - 1, 1))
        shift = signs * self._roots[:, 0] ** 2 @ sample.scores / n
        if not self._inner:
            return Population(shift, core, residual, np.zeros(1))
        # A wild bootstrap of the slopes, around those that the leave-one-out residuals show.
        inner = resample(self._inner, bias, 1, rng)
        slopes = self._solver * (noise * signs + bias) @ self._rows
        mixing = np.eye(len(core)) + self._whitener @ slopes
        core = mixing.T @ inner.core @ mixing + (1 - noise**2 * self._leverage) * core
        cross = inner.cross + (signs + bias) @ self._products / n
        return Population(inner.shift + shift, core, inner.residual + residual, cross)


def _colouring(found: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Gives the kept rows of a long table the covariance of them all."""
    whitener = linalg.apply(lambda values: np.maximum(values, 1e-12) ** -0.5, found)
    return whitener @ linalg.apply(lambda values: np.sqrt(np.maximum(values, 0)), wanted)


def row_sizes(rows: np.ndarray) -> np.ndarray:
    """Lengths, tempered so that their logarithms do not dwell on rows near the mean."""
    lengths = np.linalg.norm(rows, axis=1)
    return np.hypot(lengths, np.median(lengths) + 1e-6 * lengths.mean() + 1e-150)


def tail_inflation(
    sizes: np.ndarray, weights: np.ndarray, count: int, rng: np.random.Generator
) -> np.ndarray:
    """Factors on the rows' squares, by which one of the largest also stands for the tail.

    n runs cut the sizes into n + 1 intervals of equal chance, and the last lies beyond them all. It
    is a Pareto tail, whose index is drawn from the posterior of Hill's estimate on the largest
    square root of n.
    """
    inflation, top = np.ones(len(sizes)), _largest(sizes)
    if k := len(top) - 1:
        logs = np.log(sizes[top])
        index = min(np.sum(logs - logs[0]) / rng.gamma(k), _HEAVIEST)
        row, beyond = top[1 + rng.integers(k)], np.exp(logs[-1] + index * rng.exponential())
        inflation[row] += rng.exponential() / count / weights[row] * (beyond / sizes[row]) ** 2
    return inflation


def may_lack_a_variance(sizes: np.ndarray) -> bool:
    """Whether Hill's estimate exceeds the heaviest index by a standard error."""
    logs = np.log(sizes[_largest(sizes)])
    k = len(logs) - 1
    return bool(np.sum(logs - logs[0]) > _HEAVIEST * (k + np.sqrt(k)))


def _largest(sizes: np.ndarray) -> np.ndarray:
    """Their positions, rising, from the one that marks the edge of the tail."""
    k = min(max(int(len(sizes) ** 0.5), 3), len(sizes) - 1)
    top = np.argpartition(sizes, -k - 1)[-k - 1 :]
    return top[np.argsort(sizes[top])]
