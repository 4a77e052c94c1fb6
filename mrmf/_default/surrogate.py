"""Step 2. Fit a surrogate, which predicts fine rows from coarse ones.

A model is one of the `trends`, plus a regression by one of the `kernels` of what that trend leaves.
`averaging` weighs all the models, and `predictor` sums them. The predictions are then shrunk
outside the `span` of the fine rows, and held within `limits`.

In all these files, y holds the fine rows of the coupled runs and x their coarse partners. Both are
standardised and centred.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._base.linalg import TINY
from .._data import Design, chunk_rows
from .averaging import Detrended, averaged_errors, candidates, model_weights
from .kernels import KERNELS, LANDMARKS, Ridge, decompose
from .limits import Limited, Limits, find_limits
from .predictor import Predictor, sum_models
from .span import calibrate_outside
from .standardise import Coarse, RowsByGroup, Standardised, Tables
from .trends import denoised, fit_trends


@dataclass(frozen=True)
class Surrogate:
    """A fitted predictor of the standardised fine rows, with its limits and its residuals."""

    coarse: Coarse  # the table of the levels that it predicts from
    predictor: Predictor
    limits: Limits
    mean: np.ndarray  # of the coupled fine rows
    coarse_mean: np.ndarray  # of the coupled coarse rows
    mean_correction: np.ndarray  # over the coupled rows. Predictions have it taken off
    missed: np.ndarray  # by output, the trend's variance beyond the coarse principal components
    residuals: np.ndarray  # leave-one-out; with no prediction they would be the centred rows
    bias: np.ndarray  # the mean of the leave-one-out errors, which the residuals have lost
    unexplained: float  # the residuals' sum of squares, over that of the centred fine rows


def fit_surrogate(
    rows: RowsByGroup, levels: tuple[int, ...], fine: Standardised, tables: Tables
) -> Surrogate:
    """Fit a surrogate of these `rows` from these coarse `levels`, which every group must have."""
    coarse = tables[levels]
    y = np.vstack(list(rows.values()))
    partners = (tables.design.exactly(*group) for group in rows)
    x = np.vstack([block for part in partners for block in coarse.blocks(part)])
    n, mean, coarse_mean = len(y), y.mean(axis=0), x.mean(axis=0)
    y -= mean
    x -= coarse_mean
    total_squares = float(np.vdot(y, y)) + TINY

    # Fit every trend with every kernel, and average those models by their leave-one-out errors.
    trends = [denoised(trend, y, x, coarse) for trend in fit_trends(y, x, fine, coarse)]
    ridges = [decompose(kernel, x @ coarse.axes.T, coarse.variances) for kernel in KERNELS]
    options = candidates(y, x, coarse, trends, ridges, fine.narrow)
    weights = model_weights(options, ridges, total_squares)
    predictor = sum_models(options, ridges, weights, coarse)
    mean_correction, corrections = _seen_corrections(predictor, y, x)
    errors = averaged_errors(options, ridges, weights)
    missed = _missed_variances(options, weights, coarse)

    if span := calibrate_outside(y, errors):
        predictor = replace(predictor, loadings=span.shrink(predictor.loadings))
        errors, missed = span.errors, missed * span.slope**2

    # Even the plain mean has leave-one-out errors of n / (n - 1) times the centred rows. The
    # residuals lose that factor, so a surrogate that predicts nothing leaves the sample covariance.
    bias = errors.mean(axis=0)
    residuals = errors - bias
    residuals *= 1 - 1 / n

    linear_unexplained = _least_linear_squares(options, ridges) / total_squares
    limits = find_limits(y, x, corrections, residuals, linear_unexplained)
    return Surrogate(
        coarse=coarse,
        predictor=predictor,
        limits=limits,
        mean=mean,
        coarse_mean=coarse_mean,
        mean_correction=mean_correction,
        missed=missed,
        residuals=residuals,
        bias=bias,
        unexplained=float(np.vdot(residuals, residuals)) / total_squares,
    )


def predict(surrogate: Surrogate, part: Design) -> Iterator[Limited]:
    """Yield the predictions for a part of the design, in batches that stay in the cache."""
    step = chunk_rows(LANDMARKS + len(surrogate.predictor.loadings))
    for block in surrogate.coarse.blocks(part):
        for start in range(0, len(block), step):
            yield predict_rows(surrogate, block[start : start + step])


def predict_rows(surrogate: Surrogate, rows: np.ndarray) -> Limited:
    """The limited predictions for some rows of the surrogate's coarse table."""
    x = rows - surrogate.coarse_mean
    trend = x @ surrogate.predictor.trend
    correction = surrogate.predictor.correction(x) - surrogate.mean_correction
    return surrogate.limits.apply(trend, correction, x)


def _seen_corrections(
    predictor: Predictor, y: np.ndarray, x: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The mean correction in the coupled runs, and all the departures from the trend seen there.

    The departures are the fitted corrections less that mean, and the fine rows less their trend.
    """
    fitted = predictor.correction(x)
    mean = fitted.mean(axis=0)
    observed = (predictor.loadings @ y.T).T - x @ predictor.trend
    return mean, np.vstack([fitted - mean, observed])


def _missed_variances(
    options: Sequence[Detrended], weights: np.ndarray, coarse: Coarse
) -> np.ndarray:
    """By output, the variance that the trends predict from beyond the coarse principal components.

    Each trend counts by its mean weight over the directions.
    """
    shares = weights.sum(axis=(1, 2)).mean(axis=1) if weights.size else [1]
    variances = [option.trend.missed(coarse) for option in options]
    return np.asarray(shares) @ np.array(variances)


def _least_linear_squares(options: Sequence[Detrended], ridges: Sequence[Ridge]) -> float:
    """The least sum of squared residuals of any linear model."""
    is_linear = np.array([ridge.basis is None for ridge in ridges])
    least_errors = min(option.totals[is_linear].min() for option in options)
    n = len(options[0].targets)
    return float(least_errors * (1 - 1 / n) ** 2)  # from leave-one-out errors to residuals
