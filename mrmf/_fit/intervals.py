"""Error bars, as statistics of one fixed sequence of draws."""

import itertools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from .._base import checks
from .._base.low_rank import column_slices, dense
from .._base.messages import warn
from .._base.percentiles import DRAWS, draws_needed, quantiles
from .._base.progress import with_progress
from .._draws import Draw, Posterior, average

# Where a function has a kink, its bias grows as the root of the noise's variance. The draws have
# twice the variance of the estimate, so their whole bias is this many times the part that they add.
_AT_A_KINK = 2**0.5 / (2**0.5 - 1)
_ORDINARY = 0.8  # the nearest draws, which measure a bias: the far-out ones would dominate a mean
_KEPT_BYTES = 2**27  # 200 draws of a field of 20,000 cells. Larger ones are made anew for each use
_WORKING_COPIES = 8  # of a result, beside those of the draws: its ends, and the room to make it
_NOT_NUMBERS = (
    "The function must return a real number, or an array of one shape. For the leading variances, "
    "use lambda fit: fit.modes(k)[0]."
)


class ErrorBars:
    """The intervals, standard errors and error radius of one fit.

    All come from the same draws, those of the seed 0, so that they repeat exactly. The draws are
    kept for later calls, unless they would take too much memory.
    """

    def __init__(self, posterior: Posterior, bytes_of_a_draw: int) -> None:
        self._posterior, self._most_kept = posterior, _KEPT_BYTES // bytes_of_a_draw
        self._kept: list[Draw] = []
        self._distances: dict[int, np.ndarray] = {}  # by the number of draws

    def radius(self, probability: float) -> float:
        """Return the distance from the fit within which this share of the draws lie."""
        count = self._enough(probability, of_radius=True)
        return float(quantiles(self._distances_of(count), probability))

    def standard_errors(self, estimate: np.ndarray) -> np.ndarray:
        """Return the standard error of each entry of the covariance `estimate`.

        It comes from the mean absolute error of the draws, which one far-out draw cannot dominate.
        """
        cure = "For the standard deviations alone, use fit.interval(lambda f: f.std)."
        checks.check_memory(_WORKING_COPIES * estimate.nbytes, "The standard errors", cure)
        count = self._enough(0.5)
        draws = self._draws(count, "standard errors")
        total = sum(np.abs(dense(draw.covariance) - estimate) for draw in draws)
        # A Gaussian error's standard deviation is sqrt(pi / 2) times its mean absolute value.
        return np.sqrt(np.pi / 2) * total / count

    def interval(self, function: Callable[[Draw], Any], probability: float) -> tuple[Any, Any]:
        """Return the low and the high end of an interval for each entry of `function`."""
        count = self._enough(probability)
        (first,) = self._kept[:1] or take(self._posterior, 1, np.random.default_rng(0))
        size = _numbers(function(first)).size
        cure = "Ask for fewer at a time, such as f.std, f.modes(k)[1] or f.operator @ v."
        checks.check_memory(interval_bytes(size, count), f"An interval for {size:,} numbers", cure)
        distances = self._distances_of(count)
        is_ordinary = distances <= np.quantile(distances, _ORDINARY)
        results = []

        def ordinary_draws() -> Iterator[Draw]:
            """Yield the ordinary draws, and add the function's value for every draw to `results`.

            Doing both in one pass means that draws which are too large to keep are made only once.
            """
            for draw, keep in zip(self._draws(count, "interval"), is_ordinary, strict=True):
                results.append(_numbers(function(draw)))
                if keep:
                    yield draw

        results.append(_numbers(function(average(ordinary_draws()))))
        shape = results[0].shape
        if any(result.shape != shape for result in results):
            raise ValueError(_NOT_NUMBERS)

        rows, ends = [result.ravel() for result in results], [np.empty((4, 0))]
        for part in column_slices(count, len(rows[0])):
            values = np.array([row[part] for row in rows])
            ends.append(_ends(values[:-1], values[-1], is_ordinary, probability))
        low, high, is_severe, is_undefined = np.hstack(ends).reshape(4, *shape)
        if np.any(is_undefined):
            warn("The function is not finite for some draws, so those entries' intervals are NaN.")
        if np.sum(is_severe) > (1 - probability) * np.size(is_severe):
            warn(
                "The noise in the fit biases this function by more than the spread of its draws, "
                "as it does the largest of many equal variances. The interval is widened for that, "
                "and is only rough. Make more fine runs."
            )
        return low, high

    def _enough(self, probability: float, of_radius: bool = False) -> int:
        """Return the number of draws that this probability needs, and warn of any doubts."""
        count = draws_needed(probability)
        for message in self._posterior.warnings(of_radius):
            warn(message)
        return count

    def _draws(self, count: int, purpose: str) -> Iterator[Draw]:
        """Return an iterator over the first `count` draws. `purpose` labels its progress bar."""
        if len(self._kept) < count <= self._most_kept:
            self._kept = take(self._posterior, count, np.random.default_rng(0))
        is_kept = count <= len(self._kept)
        draws = self._kept if is_kept else self._posterior.draws(np.random.default_rng(0))
        return with_progress(itertools.islice(draws, count), purpose, count, "draw")

    def _distances_of(self, count: int) -> np.ndarray:
        """Return the intrinsic distance from the fit of each of the first `count` draws."""
        if count not in self._distances:
            self._distances[count] = np.array([d.distance for d in self._draws(count, "draws")])
        return self._distances[count]


def interval_bytes(size: int, count: int = DRAWS) -> int:
    """Return the memory that an interval for `size` numbers takes, with `count` draws."""
    return 8 * size * (count + _WORKING_COPIES)


def _ends(
    values: np.ndarray, at_average: np.ndarray, is_ordinary: np.ndarray, probability: float
) -> np.ndarray:
    """Return the ends of an interval for each column of `values`, which has a row for each draw.

    The result has four rows: the low end, the high end, whether the bias is severe, and whether the
    column is finite for only some draws. `at_average` is the function's value at the average of the
    ordinary draws, which are the nearest ones. `is_ordinary` marks them.

    This is the percentile interval, with one departure. Noise biases a curved function, such as the
    largest of close variances. It does so once in the estimate, and again in each draw. The basic
    bootstrap interval would shift both ends by twice that bias. Here only one end moves, because
    the bias is itself uncertain. An upward bias lowers the low end, and a downward one raises the
    high end.
    """
    undefined = ~np.isfinite(np.vstack([values, at_average]))
    is_partly_undefined = undefined.any(axis=0) != undefined.all(axis=0)
    values = np.where(undefined.any(axis=0), np.nan, values)
    tail = (1 - probability) / 2
    least, low, middle, high, most = quantiles(values, [0, tail, 0.5, 1 - tail, 1])

    # The bias is mean(f(draw)) - f(mean(draw)), which is zero for a linear function f.
    bias = values[is_ordinary].mean(axis=0) - at_average
    low = np.maximum(low - 2 * np.maximum(bias, 0), least)
    high = np.minimum(high - 2 * np.minimum(bias, 0), most)

    # A bias is severe if its correction is longer than the draws reach on that side. The end then
    # moves beyond the draws, by as much as a function with a kink would need.
    reach = np.where(bias > 0, middle - least, most - middle) + 1e-9 * np.abs(at_average)
    is_severe = 2 * np.abs(bias) > reach
    far_end = middle - np.sign(bias) * reach - _AT_A_KINK * bias
    far_end = np.where(is_severe, np.clip(far_end, *_natural_range(least, most)), low)
    low, high = np.minimum(low, far_end), np.maximum(high, far_end)
    return np.array([low, high, is_severe, is_partly_undefined])


def _natural_range(least: np.ndarray, most: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the bounds that a quantity seems to have, given its least and largest draws.

    Draws that are never negative may be of a variance. Draws within [0, 1] may be of a probability,
    and draws within [-1, 1] of a correlation. An interval should not leave such a range.
    """
    is_within_one = (least >= -1) & (most <= 1)
    floor = np.select([least >= 0, is_within_one], [0, -1], -np.inf)
    return floor, np.where(is_within_one, 1, np.inf)


def take(posterior: Posterior, count: int, rng: np.random.Generator) -> list[Draw]:
    """Return the first `count` draws from the posterior, with a progress bar."""
    draws = itertools.islice(posterior.draws(rng), count)
    return list(with_progress(draws, "draws", count, "draw"))


def _numbers(result: Any) -> np.ndarray:
    """Return the result of the user's function as an array of floats, or raise."""
    if result is None:
        raise ValueError(
            "The function returned None. If it reads fit.mean: a fit from combine or from solve "
            "has none, since it never saw the runs."
        )
    try:
        array = np.array(result)
    except ValueError:
        raise ValueError(_NOT_NUMBERS) from None
    if array.dtype.kind not in "biuf":
        raise ValueError(_NOT_NUMBERS)
    return array.astype(float, copy=False)
