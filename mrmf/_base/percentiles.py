"""How many draws a percentile interval needs, and where its ends lie among them."""

import math
from typing import Any

import numpy as np

from . import checks
from .messages import warn

DRAWS, _MOST_DRAWS = 200, 2000  # 200 fix a 90% interval's width to within about 6%
_BEYOND = 4  # draws that must lie outside a statement, for it to be more than their range


def draws_needed(probability: float) -> int:
    """The number of draws for a statement that has this probability."""
    if not 0 < checks.number(probability, "probability") < 1:
        raise ValueError(f"probability must lie between 0 and 1, such as 0.9, not {probability}.")
    count = max(DRAWS, math.ceil(round(_BEYOND / (1 - probability), 6)))
    if count > _MOST_DRAWS:
        count = _MOST_DRAWS
        warn(f"{count} draws cannot resolve a probability of {probability}. Use 0.998 or less.")
    return count


def quantiles(values: np.ndarray, probabilities: Any) -> np.ndarray:
    """Quantiles along the first axis, at Weibull's positions: a further draw falls below the
    p-quantile with probability p."""
    return np.quantile(values, probabilities, axis=0, method="weibull")
