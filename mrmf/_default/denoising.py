"""Keep the coarse model's noise out of a trend.

Noise that a trend passes on would enter the estimate twice: in the predictions, and with the other
sign in the residuals. It lies mostly in the minor principal components, so a Wiener filter damps
those, as far as the coupled rows say that they do not predict.
"""

from dataclasses import replace

import numpy as np

from .._base.linalg import TINY
from .standardise import Coarse
from .trends import Trend, checked


def denoised(trend: Trend, y: np.ndarray, x: np.ndarray, coarse: Coarse) -> Trend:
    """With the filter of least squared error, if any lowers it. y and x are centred.

    A component of variance v gets the gain 1 - b min(s / v, 1). The noise level s is tried at the
    variances of components about a factor 1.4 apart in rank, and b, from 0 to 1, is fitted.
    """
    ranks = np.unique(np.sqrt(2) ** np.arange(2 * np.log2(len(coarse.variances) or 1)) // 1)
    if not len(ranks) or not trend.matrix.nnz:
        return trend
    noise = np.minimum(coarse.variances[ranks.astype(int), None] / coarse.variances, 1)
    predicted, slopes = x @ checked(trend.matrix), coarse.axes @ checked(trend.matrix)
    from_noise = predicted - (x @ coarse.axes.T * (1 - noise[:, None])) @ slopes
    crosses = np.einsum("sij,ij->s", from_noise, predicted - checked(y))
    squares = np.einsum("sij,sij->s", from_noise, from_noise)

    removed = np.clip(crosses / (squares + TINY), 0, 1)
    savings = 2 * removed * crosses - removed**2 * squares
    best = savings.argmax()
    return replace(trend, gains=1 - removed[best] * noise[best]) if savings[best] > 0 else trend
