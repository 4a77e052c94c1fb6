"""How far to lean on the coarse covariance itself, which is right if the two levels are alike.

It has seen the rare, extreme runs that a few fine runs miss and no regression can predict.
"""

from typing import NamedTuple

import numpy as np

from .._base.linalg import congruence, log_ratios, transpose
from .._data import FEWEST_ROWS

_MOST = 0.9  # the fine runs always keep a say
_SWAPS = 24
_GAP = 2  # where the levels' log variances differ by this much, the lean falls to 1/e
_OUTCLASSED = 10  # a link with this many times less error than "y equals x" needs less lean
_NEGLIGIBLE = 1e-16  # a lean this small needs no test, and its levels are too far apart for one
_UNLIKE = 30  # no rare run explains log variances this far apart, a factor of 1e13
_LAGS = 8  # each row is compared with this many others


class Lean(NamedTuple):
    """The completed covariance is ``basis @ basis.T``. Along each column of the basis the coarse
    log variance is greater by `logs`, and the estimate should move by `shares` of that."""

    coarse: np.ndarray
    basis: np.ndarray
    logs: np.ndarray
    shares: np.ndarray


def lean(
    completed: np.ndarray,
    coarse: np.ndarray,
    y: np.ndarray,
    x: np.ndarray,
    unexplained: float,
    trust: float,
) -> Lean:
    """y and x are coupled rows; `unexplained` is the share of y's variance that the link left,
    and `trust`, from 0 to 1, caps the lean."""
    scale = np.sqrt(completed.diagonal())
    y, x = ((rows - rows.mean(axis=0)) / scale for rows in (y, x))
    order = np.argsort(np.sum(y * y, axis=1))  # so that the order given has no say
    y, x = y[order], x[order]
    basis, logs = log_ratios(completed, coarse)
    back = basis / scale[:, None] * np.exp(logs / 2)  # from rows whitened by the coarse level
    fine, rough = (np.linalg.solve(back, rows.T).T for rows in (y, x))

    # The gap in each direction comes from medians, so that one wild run does not forbid the lean.
    lags = range(1, min(len(y), _LAGS + 1))
    steps = [np.vstack([t - np.roll(t, lag, axis=0) for lag in lags]) ** 2 for t in (fine, rough)]
    gaps = np.median(np.log((steps[0] + 1e-20) / (steps[1] + 1e-20)), axis=0)
    overall = np.log((np.vdot(fine, fine) + 1e-20) / (np.vdot(rough, rough) + 1e-20))
    need = min(_OUTCLASSED * unexplained * np.vdot(y, y) / (np.vdot(y - x, y - x) + 1e-300), 1)
    share = _MOST * trust * need * np.exp(-(overall**2))
    if share > _NEGLIGIBLE:
        share *= _likeness(fine, rough, back)
    shares = share * np.exp(-((gaps / _GAP) ** 2))
    if len(y) == FEWEST_ROWS:  # too few to test anything but the units
        shares = np.full(len(logs), _MOST * trust * np.exp(-((overall / _GAP**2) ** 2)))
    # What the coupled rows do not show of a difference lies in the coarse level's further runs,
    # so it is the completion's error. That raises the odds.
    odds = shares / (1 - shares) * (1 + logs**2) / (1 + gaps**2)
    odds[np.abs(logs) > _UNLIKE] = 0
    return Lean(coarse, basis, logs, odds / (1 + odds))


def _likeness(y: np.ndarray, x: np.ndarray, back: np.ndarray) -> float:
    """Near 1 if swapping the levels in random rows leaves their covariances as far apart.

    That holds for alike levels whatever their tails. The rows are whitened by the coarse
    covariance, and `back` undoes that. A log-determinant divergence sees all directions equally,
    and the Frobenius distance guards the large variances. The latter has few degrees of freedom, so
    it is forgiven a factor of 2, and beyond that counts twice.
    """
    n, d = y.shape
    swaps = np.vstack([np.zeros(n, bool), np.random.default_rng(0).random((_SWAPS, n)) < 0.5])
    distances: list[tuple[float, float]] = []
    for swap in np.array_split(swaps[:, :, None], min(len(swaps), 1 + y.size // 2**12)):
        pair = np.array([np.where(swap, x, y), np.where(swap, y, x)])
        pair -= pair.mean(axis=2, keepdims=True)
        a, b = transpose(pair) @ pair + d * np.eye(d)  # with d pseudo-rows
        logs = np.log(np.linalg.cholesky(np.array([(a + b) / 2, a, b])).diagonal(0, 2, 3))
        squares = np.sum(congruence(back, a - b) ** 2, axis=(1, 2))
        distances += zip([2, -1, -1] @ logs.sum(axis=2), squares, strict=True)
    seen, *swapped = np.maximum(distances, 1e-12)
    divergence, frobenius = np.mean(swapped, axis=0) / seen
    return float(min(divergence, (2 * frobenius) ** 2, 1))
