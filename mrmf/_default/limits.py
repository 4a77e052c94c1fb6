"""Step 2, continued. Hold the surrogate's predictions back where no fine run has checked them.

A prediction is a linear trend plus a correction by kernel regression. It has two limits.

1. A kernel regression that fits the coupled rows almost exactly can still explode just beyond them.
   So a correction may be at most 2.25 times the largest that was seen. The trend is not clipped.
2. The fine model may level off where the coarse one does not. So the length of the whole prediction
   is limited too.

Neither limit clips single outputs, so a smooth field stays smooth. The limits may be wrong, so each
prediction also records how its length would differ if they were.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._base.linalg import ROUNDING, TINY

# A limit lies this factor beyond the largest value that was seen. A new Gaussian run exceeds the
# largest of ten by more about once in fifty.
_MARGIN = 1.5
# If the best linear model leaves the share u of the variance unexplained, a prediction may be
# max(_REACH / u, 1) times as long as the longest fine row, whatever _MARGIN allows. So only a
# straight line that explains over 7/8 earns the right to extrapolate.
_REACH = 0.125
_OUTER_ROWS = 3  # the farthest coupled rows, whose errors show how well the surrogate extrapolates
_NOISE = 3  # the mean of three squared Gaussian errors is so many times its expectation once in 30
# Far out, a prediction's log length is off by _BEND times the relative error of the outer rows,
# times the share of the variance that the surrogate explains.
# With less, the intervals for a structural frame that yields cover far too seldom.
_BEND = 6
_MOST_BEND = 2  # a cap on that standard deviation, which is already a factor of 7 in length
# However well the outer rows fit, the log length of a prediction far beyond any fine row has this
# standard deviation.
_FAR_SPREAD = 0.5


class Limited(NamedTuple):
    """Predictions within their limits, and what the fine model might do in their place.

    Each field has one entry for each prediction. The last three serve the error bars and warnings.
    """

    coordinates: np.ndarray  # a prediction is the surrogate's mean, plus these times the loadings
    overshoots: np.ndarray  # a fine model that follows the coarse one is longer by this factor
    excesses: np.ndarray  # one that levels off is shorter by this factor
    spreads: np.ndarray  # one that bends either way has this standard deviation in its log length


@dataclass(frozen=True)
class Limits:
    """How far a surrogate's predictions may go beyond what the coupled runs have shown."""

    largest_corrections: np.ndarray  # along each of the predictor's loadings
    longest_fine: float  # the length of the longest centred fine row
    longest_coarse: float  # the length of the longest centred coarse row that is coupled
    reach: float  # no prediction is longer than the longest fine row by more than this factor
    trust: float  # from 0 to 1: how far the surrogate may be believed beyond its limits
    bend: float  # the standard deviation of a log length, far beyond the coupled rows

    def distances(self, x: np.ndarray) -> np.ndarray:
        """The length of each centred coarse row, over that of the longest coupled one.

        A row whose distance is above 1 is unchecked.
        """
        return _lengths(x) / self.longest_coarse

    def apply(self, trend: np.ndarray, correction: np.ndarray, x: np.ndarray) -> Limited:
        """Limit the predictions `trend + correction`, which are for the centred coarse rows x."""
        distances = np.maximum(self.distances(x), 1)  # 1 for every row that is checked

        # The first limit clips the correction. Its margin is squared, as the directions are many.
        bound = _MARGIN**2 * self.largest_corrections
        predictions = np.clip(correction, -bound, bound)
        predictions += trend

        # The second limit shortens the whole prediction. In units of the longest fine row, that may
        # grow only as fast as its coarse row does, and never beyond the reach.
        lengths = _lengths(predictions) / self.longest_fine
        allowed_growth = _MARGIN * distances
        shortening = np.maximum(lengths / np.minimum(allowed_growth, self.reach), 1)
        predictions /= shortening[:, None]

        # If the fine model follows the coarse one, the limits were wrong to take what they took. Of
        # the factor that clipping took, no more than the coarse row's growth can be real.
        # `clipping` is the length before the first limit, over that after it. An overshoot undoes
        # both limits if the trust is 1, and neither if it is 0.
        clipping = _lengths(trend + correction) / (self.longest_fine * lengths + ROUNDING)
        overshoots = (shortening * np.clip(clipping, 1, allowed_growth)) ** self.trust

        # If it levels off, an unchecked run is no longer than the longest fine row. But it shrinks
        # by no more than the factor by which its coarse row lies beyond the coupled ones.
        excesses = np.clip(lengths / shortening, 1, distances)
        return Limited(predictions, overshoots, excesses, self._spreads(distances, excesses))

    def _spreads(self, distances: np.ndarray, excesses: np.ndarray) -> np.ndarray:
        """The standard deviation of each fine run's log length about that of its prediction."""
        # It is 0 for a checked row. It then grows as a random walk does, with the square root of
        # the way beyond the coupled rows, and tends to `bend`.
        from_bend = self.bend * np.sqrt(1 - 1 / distances)
        # A prediction well beyond the longest fine row is in doubt even if no bend was seen.
        from_length = np.minimum(np.log(excesses / _MARGIN**2), _FAR_SPREAD)
        return np.maximum(from_bend, from_length)


def find_limits(
    y: np.ndarray,
    x: np.ndarray,
    corrections: np.ndarray,
    residuals: np.ndarray,
    linear_unexplained: float,
) -> Limits:
    """Find the limits from the centred fine rows y and their centred coarse partners x.

    `corrections` are the departures from the trend that those runs show, and `residuals` are their
    leave-one-out residuals. `linear_unexplained` is the share of the variance that the best linear
    model leaves.
    """
    squares = _lengths(y) ** 2 + TINY
    explained = max(1 - float(np.vdot(residuals, residuals) / squares.sum()), 0)
    return Limits(
        largest_corrections=np.abs(corrections).max(axis=0),
        longest_fine=float(np.sqrt(squares.max())) + ROUNDING,
        longest_coarse=float(_lengths(x).max()) + ROUNDING,
        reach=max(_REACH / (linear_unexplained + ROUNDING), 1),
        # What a surrogate says of far runs counts only as far as it explains the near ones.
        trust=explained**2,
        bend=min(_BEND * explained * _outer_error(y, x, residuals), _MOST_BEND),
    )


def _outer_error(y: np.ndarray, x: np.ndarray, residuals: np.ndarray) -> float:
    """The relative error in the predicted lengths of the farthest coupled rows, beyond noise.

    To predict such a row from the others is to extrapolate, so its leave-one-out residual shows how
    well that goes. The inner rows show how large an error the noise alone would give.
    """
    farthest_first = np.argsort(-_lengths(x))
    outer, inner = farthest_first[:_OUTER_ROWS], farthest_first[_OUTER_ROWS:]

    # The error in a row's length is the part of its residual that lies along the row.
    lengths = _lengths(y) + TINY
    squared_errors = (np.einsum("ij,ij->i", y, residuals) / lengths) ** 2
    by_noise = _NOISE * squared_errors[inner].sum() / max(len(inner), 1)
    beyond_noise = max(squared_errors[outer].mean() - by_noise, 0)
    return float(np.sqrt(beyond_noise / (np.mean(lengths[outer] ** 2) + TINY)))


def _lengths(rows: np.ndarray) -> np.ndarray:
    """The Euclidean length of each row."""
    return np.sqrt(np.einsum("ij,ij->i", rows, rows))
