"""Limit the predictions that no fine run has checked."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._base.linalg import ROUNDING, TINY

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
