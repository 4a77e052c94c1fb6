"""Step 2. Fit a surrogate, which predicts fine rows from coarse ones."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._base.linalg import ROUNDING, TINY
from .._base.low_rank import (
    SQUARE,
    WideRows,
    principal_axes,
    product,
    row_space,
    stacked,
)
from .._data import Design, chunk_rows
from .averaging import (
    KERNELS,
    LANDMARKS,
    Detrended,
    KernelBasis,
    Ridge,
    averaged_errors,
    candidates,
    decompose,
    model_weights,
)
from .standardise import Coarse, RowsByGroup, Standardised, Tables
from .trends import denoised, fit_trends

_MARGIN = 1.5  # a new Gaussian run exceeds the largest of ten by this factor about once in fifty
# A prediction may be longer than any fine run only as far as a straight line has earned: by this
# over the share of variance that the best linear model leaves unexplained.
_REACH = 0.125
# Far out, a prediction's log length is off by _BEND times the relative error of the farthest few
# coupled rows. With less, the intervals of a frame that yields cover far too seldom.
_OUTER_ROWS, _BEND, _MOST_BEND = 3, 6, 2
_NOISE = 3  # the mean of three squared Gaussian errors is so many times its expectation once in 30
_FAR_SPREAD = 0.5  # of the log length of a prediction far beyond any check, however well those fit


class Limited(NamedTuple):
    """Predictions within their limits, and what the fine model might do in their place."""

    coordinates: np.ndarray  # a prediction is the surrogate's mean, plus these times the loadings
    overshoots: np.ndarray  # the factor by which each is longer, if it follows the coarse model
    excesses: np.ndarray  # the factor by which each is shorter, if it levels off
    spreads: np.ndarray  # the standard deviation of each log length, since it may bend either way


@dataclass(frozen=True)
class Limits:
    """They hold predictions back where no fine run has checked them.

    A kernel regression that fits the coupled rows almost exactly can still explode just beyond
    them, so its correction may hardly exceed those that were seen. The trend is free to follow the
    coarse model. But the fine model may level off where the coarse one does not, so the whole
    prediction has a limit too. Neither limit clips single outputs, so a smooth field stays smooth.
    """

    corrections: np.ndarray  # the largest that was seen along each direction
    longest: float  # of the centred fine rows
    farthest: float  # of their centred coarse rows
    reach: float  # the factor by which a prediction may exceed the longest
    trust: float  # from 0 to 1: how far the surrogate may be believed beyond its limits
    bend: float  # the spread of a log length, far beyond the coupled rows

    def distances(self, x: np.ndarray) -> np.ndarray:
        """Of centred coarse rows. Above 1, a row lies beyond any that a fine run has checked."""
        return _lengths(x) / self.farthest

    def apply(self, trend: np.ndarray, correction: np.ndarray, x: np.ndarray) -> Limited:
        """For these centred coarse rows."""
        bound = _MARGIN**2 * self.corrections  # a wider margin, since the directions are many
        predictions = np.clip(correction, -bound, bound)
        predictions += trend

        # A prediction may grow no faster than its coarse row does.
        distances = np.maximum(self.distances(x), 1)
        lengths = _lengths(predictions) / self.longest
        shortening = np.maximum(lengths / np.minimum(_MARGIN * distances, self.reach), 1)
        predictions /= shortening[:, None]

        # Of what the first limit took, no more than the coarse row's own growth can be real.
        clipped = _lengths(trend + correction) / (self.longest * lengths + ROUNDING)
        overshoots = shortening * np.clip(clipped, 1, _MARGIN * distances)
        excesses = np.clip(lengths / shortening, 1, distances)
        spreads = self.bend * np.sqrt(1 - 1 / distances)  # as a random walk starts, but bounded
        spreads = np.maximum(spreads, np.minimum(np.log(excesses / _MARGIN**2), _FAR_SPREAD))
        return Limited(predictions, overshoots**self.trust, excesses, spreads)


def find_limits(
    y: np.ndarray, x: np.ndarray, corrections: np.ndarray, residuals: np.ndarray, linear: float
) -> Limits:
    """From the centred, coupled rows, the `corrections` of the trend that they show, and their
    residuals. `linear` is the share of the variance that the best linear model leaves."""
    squares = _lengths(y) ** 2 + TINY
    explained = max(1 - float(np.vdot(residuals, residuals) / squares.sum()), 0)
    return Limits(
        corrections=np.abs(corrections).max(axis=0),
        longest=float(np.sqrt(squares.max())) + ROUNDING,
        farthest=float(_lengths(x).max()) + ROUNDING,
        reach=max(_REACH / (linear + ROUNDING), 1),
        trust=explained**2,
        bend=min(_BEND * explained * _outer_error(y, x, residuals), _MOST_BEND),
    )


def _outer_error(y: np.ndarray, x: np.ndarray, residuals: np.ndarray) -> float:
    """The relative error in the lengths of the farthest coupled rows, beyond the noise that the
    others have too. To leave out such a row is to extrapolate, so it shows how well that goes."""
    lengths, order = _lengths(y) + TINY, np.argsort(-_lengths(x))
    outer, inner = order[:_OUTER_ROWS], order[_OUTER_ROWS:]
    squares = (np.einsum("ij,ij->i", y, residuals) / lengths) ** 2
    excess = squares[outer].mean() - _NOISE * squares[inner].sum() / max(len(inner), 1)
    return float(np.sqrt(max(excess, 0) / (np.mean(lengths[outer] ** 2) + TINY)))


def _lengths(rows: np.ndarray) -> np.ndarray:
    return np.sqrt(np.einsum("ij,ij->i", rows, rows))


@dataclass(frozen=True)
class Predictor:
    """From centred rows of the coarse table to coordinates along the `loadings`: a trend,
    and the correction that the averaged models make to it."""

    trend: np.ndarray  # slopes on the table's columns
    slopes: np.ndarray  # the correction's
    curves: Sequence[tuple[KernelBasis, np.ndarray]]  # each kernel basis, with its coefficients
    axes: np.ndarray  # of the principal components, which the kernels read
    loadings: WideRows

    def correction(self, x: np.ndarray) -> np.ndarray:
        coordinates = x @ self.slopes
        for basis, coefficients in self.curves:
            coordinates[:, : coefficients.shape[1]] += basis.at(x @ self.axes.T) @ coefficients
        return coordinates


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
    predictor = _predictor(options, ridges, weights, coarse)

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


def _predictor(
    options: Sequence[Detrended], ridges: Sequence[Ridge], weights: np.ndarray, coarse: Coarse
) -> Predictor:
    """Sum the weighted models into one matrix of slopes, and one for each kernel basis."""
    directions = options[0].directions
    slopes: np.ndarray = np.zeros((len(coarse.axes), len(directions)))
    curves = []
    for k, ridge in enumerate(ridges):
        if weights[:, k].any():
            fits = [ridge.solve(o.targets, w) for o, w in zip(options, weights[:, k], strict=True)]
            slopes += np.sum([linear for linear, _ in fits], axis=0)
            if ridge.basis:
                curves.append((ridge.basis, np.sum([curved for _, curved in fits], axis=0)))
    # The limits measure the correction from the trend that is closest in each direction.
    closest = np.argmin([np.sum(option.targets**2, axis=0) for option in options], axis=0)
    trend = np.zeros_like(slopes)
    for index, (option, shares) in enumerate(zip(options, weights.sum(axis=(1, 2)), strict=True)):
        own = option.trend.slopes(coarse) @ directions.T
        trend += own * (closest == index)
        slopes += own * shares
    slopes -= trend

    # Beyond the directions, the trend predicts alone.
    loadings: WideRows = directions
    if len(directions) < directions.shape[1]:
        whole = options[0].trend.slopes(coarse)
        removal = np.hstack([np.eye(len(whole)), -(whole @ directions.T)])
        scores, further = row_space(product(removal, whole, directions))
        trend, loadings = np.hstack([trend, scores]), stacked(directions, further)
        slopes = np.pad(slopes, ((0, 0), (0, len(further))))
    return Predictor(coarse.axes.T @ trend, coarse.axes.T @ slopes, curves, coarse.axes, loadings)


def _missed(options: Sequence[Detrended], weights: np.ndarray, coarse: Coarse) -> np.ndarray:
    shares = weights.sum(axis=(1, 2)).mean(axis=1) if weights.size else [1]
    variances = [option.trend.missed(coarse) for option in options]
    return np.asarray(shares) @ np.array(variances)


def _linear_error(options: Sequence[Detrended], ridges: Sequence[Ridge]) -> float:
    """The least sum of squared residuals of any linear model."""
    linear, n = np.array([ridge.basis is None for ridge in ridges]), len(options[0].targets)
    return float(min(option.totals[linear].min() for option in options) * (1 - 1 / n) ** 2)


@dataclass(frozen=True)
class Span:
    axes: np.ndarray  # orthonormal rows
    slope: float  # of the fine rows on their predictions, outside the span: from 0 to 1
    errors: np.ndarray  # leave-one-out, of the predictions once they are shrunk

    def shrink(self, rows: WideRows) -> WideRows:
        shares = self.slope * np.eye(len(rows)), (1 - self.slope) * (rows @ self.axes.T)
        return product(np.hstack(shares), rows, self.axes)


def calibrate_outside(y: np.ndarray, errors: np.ndarray) -> Span | None:
    """How to shrink the part of the predictions that lies outside the span of the centred rows.

    With fewer runs than outputs, only a trend can predict there. That part may be real structure
    that the fine runs have yet to show, or the coarse model's noise. Each fine row in turn can
    tell, by its leave-one-out error, since it has a part outside the span of the others.
    """
    n, d = y.shape
    if n > min(d, SQUARE):
        return None
    squares, axes = principal_axes(lambda: [y], (n, d), n - 1)
    scores = y @ axes.T
    # Within the span, one direction is orthogonal to all the other rows, if this row adds one.
    duals = scores / squares
    adds = np.einsum("ij,ij->i", duals, scores) > 1 - 1 / n - np.sqrt(ROUNDING)
    duals *= adds[:, None] / (np.linalg.norm(duals, axis=1, keepdims=True) + ROUNDING)

    # In place, since each of these arrays is as large as the data.
    gain = n / (n - 1)  # from a centred row to the same less the mean of the others
    outside = gain * y
    outside -= errors  # so far, the whole of each prediction
    inside = outside @ axes.T
    inside -= duals * np.einsum("ij,ij->i", duals, inside)[:, None]
    outside -= inside @ axes
    size = np.vdot(outside, outside)
    if size <= ROUNDING * np.vdot(y, y) or (slope := gain * np.vdot(outside, y) / size) >= 1:
        return None
    slope = max(float(slope), 0)
    outside *= 1 - slope
    return Span(axes, slope, errors + outside)
