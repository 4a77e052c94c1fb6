"""How many fine runs alone would be as accurate as the estimate.

If predictions explain a share p of the variance, they explain p^2 of that of a sample covariance.
That part is known as well as their runs allow, and the rest as well as the residuals' runs do.
"""

from collections.abc import Callable, Sequence

import numpy as np

from .._draws import Sample as Source
from .imputation import cautious


def equivalent_runs(
    sources: Sequence[Source], size: Callable[[np.ndarray], float], lean: float, coarse: float
) -> float:
    """`size` is the share of the estimate's variance that some centred rows have. A share `lean`
    of the error gives way to that of a covariance which is worth `coarse` runs."""

    def error(parts: Sequence[Source], explained: float) -> float:
        total = 0.0
        for part in parts:
            left = size(part.scores) * cautious(part.count) if part.inner else explained
            rest = max(explained - left, 0)
            own = (explained**2 - rest**2) / part.count
            total += part.share**2 * (own + error(part.inner, rest))
        return total

    return 1 / ((1 - lean) * error(sources, 1) + lean / coarse)
