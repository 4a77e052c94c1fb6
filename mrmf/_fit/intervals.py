"""Error bars, as statistics of one fixed sequence of draws."""

import copy
import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .._base import checks
from .._base.low_rank import dense
from .._base.messages import warn
from .._base.progress import with_progress
from .._draws import Draw, Posterior, average

_DRAWS, _MOST_DRAWS = 200, 2000  # 200 fix a 90% interval's width to within about 6%
_BEYOND = 4  # draws that must lie outside a statement, for it to be more than their range
# Where a function has a kink, its bias grows as the root of the noise's variance. The draws have
# twice the variance of the estimate, so their whole bias is this many times the part that they add.
_AT_A_KINK = 2**0.5 / (2**0.5 - 1)


class ErrorBars:
    """The draws are those of the seed 0. They are made when first needed, and kept."""

    def __init__(self, posterior: Posterior) -> None:
        self._posterior, self._rng = posterior, np.random.default_rng(0)
        self._draws: list[Draw] = []
        self._averages: dict[int, Draw] = {}

    def radius(self, probability: float) -> float:
        distances = [draw.distance for draw in self._enough(probability, of_radius=True)]
        return float(_quantiles(np.array(distances), probability))

    def standard_errors(self, estimate: np.ndarray) -> np.ndarray:
        """From the mean absolute error, which one far-out draw cannot dominate."""
        draws = with_progress(self._enough(0.5), "standard errors", _DRAWS, "draw")
        total = sum(np.abs(dense(draw.covariance) - estimate) for draw in draws)
        return np.sqrt(np.pi / 2) * total / _DRAWS

    def interval(self, function: Callable[[Draw], Any], probability: float) -> tuple[Any, Any]:
        draws = self._enough(probability)
        # The far-out draws would dominate a mean.
        distances = np.array([draw.distance for draw in draws])
        ordinary = distances <= np.quantile(distances, 0.8)
        if len(draws) not in self._averages:
            chosen = list(itertools.compress(draws, ordinary))
            self._averages[len(draws)] = average(
                with_progress(chosen, "average", len(chosen), "draw")
            )
        every = with_progress(
            [self._averages[len(draws)], *draws], "interval", len(draws) + 1, "draw"
        )
        results = _numbers([function(draw) for draw in every])
        at_average, values = results[0], results[1:]
        undefined = ~np.isfinite(results)
        if (undefined.any(axis=0) != undefined.all(axis=0)).any():
            warn("The function is not finite for some draws, so those entries' intervals are NaN.")
        values = np.where(undefined.any(axis=0), np.nan, values)

        # Noise biases a curved function, such as the largest of close variances. It does so once in
        # the estimate and again in each draw, so the interval reaches back by twice the amount.
        low, high = _quantiles(values, [(1 - probability) / 2, (1 + probability) / 2])
        bias = values[ordinary].mean(axis=0) - at_average
        middle, spread = np.median(values, axis=0), 1e-9 * np.abs(at_average)
        spread += np.where(bias > 0, middle - values.min(axis=0), values.max(axis=0) - middle)
        is_severe = 2 * np.abs(bias) > spread
        if np.mean(is_severe) > 1 - probability:
            warn(
                "The noise in the fit biases this function by more than the spread of its draws, "
                "as it does the largest of many equal variances. The interval is widened for that, "
                "and is only rough. Make more fine runs."
            )
        low = np.maximum(low - 2 * np.maximum(bias, 0), values.min(axis=0))
        high = np.minimum(high - 2 * np.minimum(bias, 0), values.max(axis=0))
        if is_severe.any():
            # A bias that is severe reaches beyond the draws, but turns no positive result negative.
            floor = np.where(values.min(axis=0) >= 0, 0, -np.inf)
            far = np.maximum(middle - np.sign(bias) * spread - _AT_A_KINK * bias, floor)
            far = np.where(is_severe, far, low)
            low, high = np.minimum(low, far), np.maximum(high, far)
        return low, high

    def _enough(self, probability: float, of_radius: bool = False) -> list[Draw]:
        if not 0 < checks.number(probability, "probability") < 1:
            raise ValueError(
                f"probability must lie between 0 and 1, such as 0.9, not {probability}."
            )
        count = max(_DRAWS, math.ceil(round(_BEYOND / (1 - probability), 6)))
        if count > _MOST_DRAWS:
            count = _MOST_DRAWS
            warn(f"{count} draws cannot resolve a probability of {probability}. Use 0.998 or less.")
        for message in self._posterior.warnings(of_radius):
            warn(message)
        # An interruption must not leave the generator ahead of the draws.
        rng = copy.deepcopy(self._rng)
        self._draws, self._rng = (
            self._draws + take(self._posterior, count - len(self._draws), rng),
            rng,
        )
        return self._draws[:count]


def take(posterior: Posterior, count: int, rng: np.random.Generator) -> list[Draw]:
    count = max(count, 0)
    return list(
        with_progress(itertools.islice(posterior.draws(rng), count), "draws", count, "draw")
    )


def _quantiles(values: np.ndarray, probabilities: Any) -> np.ndarray:
    """Weibull's positions: a further draw falls below the p-quantile with probability p."""
    return np.quantile(values, probabilities, axis=0, method="weibull")


def _numbers(results: list[Any]) -> np.ndarray:
    if results[0] is None:
        raise ValueError(
            "The function returned None. If it reads fit.mean: a fit from combine or from solve "
            "has none, since it never saw the runs."
        )
    try:
        array = np.array(results)
    except ValueError:
        array = np.array(None)
    if array.dtype.kind not in "biuf":
        raise ValueError(
            "The function must return a real number, or an array of one shape. For the leading "
            "variances, use lambda fit: fit.modes(k)[0]."
        )
    return array.astype(float, copy=False)
