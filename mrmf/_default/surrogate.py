"""Step 2. Fit a surrogate, which predicts fine rows from coarse ones."""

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
    coarse: Coarse
    predictor: Predictor
    limits: Limits
    mean: np.ndarray  # of the coupled fine rows
    centre: np.ndarray  # of the coupled coarse rows
    offset: np.ndarray  # the mean of the correction there
    missed: np.ndarray  # by output, the trend's variance beyond the coarse principal components
    residuals: np.ndarray  # leave-one-out; with no prediction they would be the centred rows
    bias: np.ndarray  # the mean of the leave-one-out errors, which the residuals have lost
    unexplained: float  # their sum of squares over that of the centred rows


def fit_surrogate(
    rows: RowsByGroup, levels: tuple[int, ...], fine: Standardised, tables: Tables
) -> Surrogate:
    """From these `levels`, which every group of the `rows` must have."""
    coarse = tables[levels]
    y = np.vstack(list(rows.values()))
    x = np.vstack([block for g in rows for block in coarse.blocks(tables.design.exactly(*g))])
    n, mean, centre = len(y), y.mean(axis=0), x.mean(axis=0)
    y -= mean
    x -= centre
    total = float(np.vdot(y, y)) + TINY

    trends = [denoised(trend, y, x, coarse) for trend in fit_trends(y, x, fine, coarse)]
    ridges = [decompose(kernel, x @ coarse.axes.T, coarse.variances) for kernel in KERNELS]
    options = candidates(y, x, coarse, trends, ridges, fine.narrow)
    weights = model_weights(options, ridges, total)
    predictor = sum_models(options, ridges, weights, coarse)

    fitted = predictor.correction(x)
    offset = fitted.mean(axis=0)
    corrections = np.vstack([fitted - offset, (predictor.loadings @ y.T).T - x @ predictor.trend])

    errors, missed = averaged_errors(options, ridges, weights), _missed(options, weights, coarse)
    if span := calibrate_outside(y, errors):
        predictor = replace(predictor, loadings=span.shrink(predictor.loadings))
        errors, missed = span.errors, missed * span.slope**2
    bias = errors.mean(axis=0)
    residuals = errors - bias
    residuals *= 1 - 1 / n
    limits = find_limits(y, x, corrections, residuals, _linear_error(options, ridges) / total)
    return Surrogate(
        coarse=coarse,
        predictor=predictor,
        limits=limits,
        mean=mean,
        centre=centre,
        offset=offset,
        missed=missed,
        residuals=residuals,
        bias=bias,
        unexplained=float(np.vdot(residuals, residuals)) / total,
    )


def predict(surrogate: Surrogate, part: Design) -> Iterator[Limited]:
    """For these inputs, in batches whose kernel values stay in the cache."""
    step = chunk_rows(LANDMARKS + len(surrogate.predictor.loadings))
    for block in surrogate.coarse.blocks(part):
        for start in range(0, len(block), step):
            yield predict_rows(surrogate, block[start : start + step])


def predict_rows(surrogate: Surrogate, rows: np.ndarray) -> Limited:
    """For some rows of its coarse table."""
    x, predictor = rows - surrogate.centre, surrogate.predictor
    trend, correction = x @ predictor.trend, predictor.correction(x) - surrogate.offset
    return surrogate.limits.apply(trend, correction, x)


def _missed(options: Sequence[Detrended], weights: np.ndarray, coarse: Coarse) -> np.ndarray:
    shares = weights.sum(axis=(1, 2)).mean(axis=1) if weights.size else [1]
    variances = [option.trend.missed(coarse) for option in options]
    return np.asarray(shares) @ np.array(variances)


def _linear_error(options: Sequence[Detrended], ridges: Sequence[Ridge]) -> float:
    """The least sum of squared residuals of any linear model."""
    linear, n = np.array([ridge.basis is None for ridge in ridges]), len(options[0].targets)
    return float(min(option.totals[linear].min() for option in options) * (1 - 1 / n) ** 2)
