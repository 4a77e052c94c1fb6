"""Hold a surrogate's predictions back where no fine run has checked them.

A kernel regression that fits the coupled rows almost exactly can still explode just beyond them, so
its correction may hardly exceed those that were seen. The trend is free to follow the coarse model.
But the fine model may level off where the coarse one does not, so the whole prediction has a limit
too. Neither limit clips single outputs, so a smooth field stays smooth.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._base.linalg import ROUNDING

_MARGIN = 1.5  # a new Gaussian run exceeds the largest of ten by this factor about once in fifty
# A prediction may be longer than any fine run only as far as a straight line has earned: by this
# over the share of variance that the best linear model leaves unexplained.
_REACH = 0.125


class Predictions(NamedTuple):
    """A prediction is the surrogate's mean, plus its coordinates times the loadings."""

    coordinates: np.ndarray
    overshoots: np.ndarray  # the factor by which the limits shortened each
    excesses: np.ndarray  # the factor by which it and its coarse row lie beyond the coupled rows


@dataclass(frozen=True)
class Limits:
    corrections: np.ndarray  # the largest that was seen along each direction
    longest: float  # of the centred fine rows
    farthest: float  # of their centred coarse rows
    reach: float  # the factor by which a prediction may exceed the longest

    def distances(self, x: np.ndarray) -> np.ndarray:
        """Of centred coarse rows. Above 1, a row lies beyond any that a fine run has checked."""
        return _lengths(x) / self.farthest

    def apply(self, trend: np.ndarray, correction: np.ndarray, x: np.ndarray) -> Predictions:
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
        return Predictions(predictions, overshoots, np.clip(lengths / shortening, 1, distances))


def find_limits(
    y: np.ndarray, x: np.ndarray, corrections: np.ndarray, unexplained: float
) -> Limits:
    """From the centred, coupled rows, and the `corrections` of the trend that they show."""
    longest, farthest = (float(_lengths(rows).max()) + ROUNDING for rows in (y, x))
    reach = max(_REACH / (unexplained + ROUNDING), 1)
    return Limits(np.abs(corrections).max(axis=0), longest, farthest, reach)


def _lengths(rows: np.ndarray) -> np.ndarray:
    return np.sqrt(np.einsum("ij,ij->i", rows, rows))
