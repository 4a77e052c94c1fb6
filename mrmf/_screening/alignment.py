"""Find two levels whose rows do not pair as they were given."""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from .._base.linalg import evenly
from .._base.messages import warn
from .._data import Design
from .runs import SAMPLE, Runs, normal_scores

_SHIFTS = np.array([1, -1, 2, -2, 3, -3, 4, -4, 5, -5])  # the rows that a filter may have dropped
_COMPARED_AXES = 4  # the principal axes of each level, and no more than one for every five rows
_FEWEST = 10  # with fewer coupled rows, even a close relation can look like chance
_JUDGED_STARTS = 10  # the likeliest first rows of a slip, for which the likelihood is computed
_LOG_LIKELIHOOD_RATIO = 12  # the log likelihood ratio by which a shift must beat the pairing given
_FALSE_ALARM = 2e-3  # the chance that unrelated rows show so good a relation under some shift
_SIGNIFICANCE = 0.05  # a relation is absent if unrelated rows look as related this often


class _Slip(NamedTuple):
    """A pairing that is off by `shift` rows from the row `start` on."""

    start: int
    shift: int


def slip_finding(fine: Runs, coarse: Runs) -> str | None:
    """A warning if the two levels' rows pair better once they are shifted from some row on."""
    fine_rows, coarse_rows = fine.shared_with(coarse.level), coarse.shared_with(fine.level)
    n = len(fine_rows)
    if n < _FEWEST or not (len(fine.tested) and len(coarse.tested)):
        return None
    sample = evenly(n, SAMPLE)
    fine_rows, coarse_rows = fine_rows[sample], coarse_rows[sample]

    shifted = np.clip(coarse_rows + np.append(0, _SHIFTS)[:, None], 0, coarse.size - 1)
    needed, where = np.unique(shifted, return_inverse=True)
    y = _components(fine.tested_deviations(fine_rows), n)
    x = _components(coarse.tested_deviations(needed), n)[where.reshape(shifted.shape)]
    slip = _find_slip(y, x[0], x[1:])
    if slip is None:
        return None

    first, step = fine.label(int(fine_rows[slip.start])), slip.shift
    distance = f"{abs(step)} row{'s' * (abs(step) > 1)}"
    way, short = ("down", fine.level) if step > 0 else ("up", coarse.level)
    return (
        f"From about row {first!r} on, the runs of level {fine.level} match those {distance} "
        f"further {way} in level {coarse.level}, so the pairing has slipped. Was a run dropped "
        f"from level {short} alone? Keep it as a row of NaN and pass nan_policy='omit', or pair "
        "the runs by a pandas index."
    )


def _find_slip(y: np.ndarray, x: np.ndarray, shifted_x: np.ndarray) -> _Slip | None:
    """The slip that gives the best linear relation, if it is plainly better than none.

    `y` has the fine rows, `x` their partners as given, and `shifted_x` their partners under each of
    the `_SHIFTS`. A quick measure tries every slip, and a likelihood then judges the best few.
    """
    strengths = _strengths(y, x, shifted_x)
    best = int(strengths.max(axis=1).argmax())
    starts = np.sort(np.argsort(-strengths[best])[:_JUDGED_STARTS])
    log_ratios = [
        _log_likelihood_ratio(y, np.vstack([x[:start], shifted_x[best, start:]]))
        for start in starts
    ]

    # The p-value has Bonferroni's correction for all the slips that were tried.
    p_value = chdtrc(y.shape[1] * x.shape[1], 2 * max(log_ratios)) * strengths.size
    gain = max(log_ratios) - _log_likelihood_ratio(y, x)
    if gain < _LOG_LIKELIHOOD_RATIO or p_value > _FALSE_ALARM:
        return None
    return _Slip(int(starts[np.argmax(log_ratios)]), int(_SHIFTS[best]))


def _strengths(y: np.ndarray, x: np.ndarray, shifted_x: np.ndarray) -> np.ndarray:
    """The squared norm of y'x, for each shift and each row from which it might apply.

    A slip in the last two rows is not tried.
    """
    as_given = y[:, :, None] * x[:, None, :]  # each row's part of y'x
    as_shifted = y[:, :, None] * shifted_x[:, :, None, :]
    changes = (as_shifted - as_given)[:, ::-1].cumsum(axis=1)[:, ::-1]  # from each row to the end
    crosses = as_given.sum(axis=0) + changes
    return np.einsum("skab,skab->sk", crosses, crosses)[:, :-2]


def warn_if_unrelated(design: Design, level: int) -> None:
    """Warn if a level, which did not predict the fine runs, shows no relation to them."""
    if _show_no_relation(design, level):
        warn(
            f"level {level} shows no relation to level 0, so it cannot predict those runs. That "
            "is usually a slip in the pairing: equal rows must share an input, so no table may be "
            "sorted or filtered alone, and runs on chosen inputs need rows=. If the model really "
            "is unrelated, leave it out."
        )


def _show_no_relation(design: Design, level: int) -> bool:
    """Whether there are enough coupled rows to show a monotone relation, and they show none."""
    shared = design.having(0, level)
    if shared.size < _FEWEST:
        return False
    fine, coarse, rows = Runs(shared, 0), Runs(shared, level), evenly(shared.size, SAMPLE)
    if not (len(fine.tested) and len(coarse.tested)):
        return True
    matches = design.matches(level)[fine.tested]
    if (matches >= 0).any():  # first a rank test of each output against its match, all summed
        y, x = fine.take(rows, fine.tested[matches >= 0]), coarse.take(rows, matches[matches >= 0])
        y, x = normal_scores(y), normal_scores(x)
        variance = np.sum((y.T @ y) * (x.T @ x)) / (len(rows) - 1)
        if variance > 0 and chdtrc(1, np.vdot(y, x) ** 2 / variance) < _SIGNIFICANCE:
            return False
    y, x = (_components(runs.tested_deviations(rows), shared.size) for runs in (fine, coarse))
    return bool(chdtrc(y.shape[1] * x.shape[1], 2 * _log_likelihood_ratio(y, x)) > _SIGNIFICANCE)


def _components(tested_deviations: np.ndarray, n: int) -> np.ndarray:
    """The leading principal components of the columns' ranks, each with variance 1."""
    left, singular, _ = np.linalg.svd(normal_scores(tested_deviations), full_matrices=False)
    count = min(_COMPARED_AXES, n // 5, int(np.sum(singular > 1e-6 * singular[0])))
    return left[:, :count] * np.sqrt(len(left))


def _log_likelihood_ratio(y: np.ndarray, x: np.ndarray) -> float:
    """Bartlett's log likelihood ratio for a linear relation between y and x.

    With C their joint covariance, it is log(|C_yy| |C_xx| / |C|) / 2, times a little less than the
    number of rows. With no relation, twice it is chi-squared, with a degree of freedom for each
    entry of C_yx.
    """
    both = np.cov(np.hstack([y, x]).T) + 1e-3 * np.eye(y.shape[1] + x.shape[1])  # ranks are rough
    k = y.shape[1]
    joint, *apart = (np.linalg.slogdet(m)[1] for m in (both, both[:k, :k], both[k:, k:]))
    return float((len(y) - 1 - (len(both) + 1) / 2) * (sum(apart) - joint) / 2)
