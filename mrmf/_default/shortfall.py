"""Allow for outputs that the fine runs have hardly seen move.

Rain may have missed one place in all the coupled runs, although the coarse model shows it as wet as
any other. The surrogate is cautious there, so that variance may be far too small. No resampling of
those runs can show this, so the error bars and the effective sample size are told of it.
"""

from dataclasses import replace

import numpy as np

from .._base.linalg import ROUNDING, TINY, some_outputs
from .._base.messages import named
from .._data import Design
from .._draws import Predictions, Residuals
from .._weighting import weighted_mean
from .standardise import Standardised, Tables
from .strata import Stratum

# The largest shortfall. Beyond it, the coupled runs say nothing of how the two levels compare.
_LARGEST = np.log(5)
_MANY = 0.05  # the share of the outputs that may lie above their 90% intervals


def find_shortfalls(
    design: Design, fine: Standardised, stratum: Stratum, variances: np.ndarray
) -> np.ndarray:
    """The shortfalls: the log of the factor by which each standard deviation may be too small.

    There is one for each of `some_outputs`. `variances` are the estimated ones, in standardised
    outputs.

    The yardstick is the ratio estimate: the fine runs' variance, times the factor by which the
    matching coarse output varies more in all its runs than in the coupled ones. Only the share of
    the variance that the surrogate explains is multiplied.
    """
    columns, surrogate = some_outputs(len(variances)), stratum.surrogate
    if surrogate is None:
        return np.zeros(len(columns))
    level, coarse = surrogate.coarse.levels[0], surrogate.coarse
    coupled, match = design.having(0, level), abs(fine.matches[level].matrix[:, columns])
    weights = coupled.weights()

    overall_deviations = (coarse.units * coarse.weights)[: design.layouts[level].width] @ match
    coupled_deviations = _deviations(coupled.rows(level), weights) @ match
    growth = np.maximum(
        overall_deviations / (coupled_deviations + ROUNDING * overall_deviations + TINY), 1
    )
    explained = max(1 - surrogate.unexplained, 0)
    fine_deviations = (
        _deviations(coupled.rows(0)[:, fine.columns[columns]], weights) / fine.scale[columns]
    )
    by_ratio = fine_deviations * np.sqrt(1 + explained * (growth**2 - 1))
    factors = np.clip(by_ratio / np.sqrt(variances[columns] + TINY), 1, growth)
    return np.minimum(np.log(factors), _LARGEST)


def unchecked_share(shortfalls: np.ndarray) -> float:
    """The share of the outputs whose shortfall has no known limit, or 0 if they are few."""
    share = float(np.mean(shortfalls >= _LARGEST))
    return share if share >= _MANY else 0.0


def with_shortfalls(sample: Residuals, shortfalls: np.ndarray) -> Residuals:
    """The sample, with more doubt in the length of each prediction that lies in such outputs.

    A shortfall counts as one standard deviation. The draws stretch whole predictions and not single
    outputs, so a smooth field stays smooth.
    """
    inner = (
        with_shortfalls(part, shortfalls)
        if isinstance(part, Residuals)
        else _widened(part, shortfalls)
        for part in sample.inner
    )
    return replace(sample, inner=tuple(inner))


def _widened(sample: Predictions, shortfalls: np.ndarray) -> Predictions:
    """The predictions, with the spread of each widened by the shortfalls of its outputs.

    Those are averaged by the prediction's relative square in each output.
    """
    squares = (sample.scores @ sample.loadings[:, some_outputs(len(sample.covariance))]) ** 2
    squares /= squares.mean(axis=0) + TINY
    log_stretches = squares @ shortfalls / (squares.sum(axis=1) + TINY)
    return replace(sample, spreads=np.hypot(sample.spreads, log_stretches))


def _deviations(rows: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The weighted standard deviation of each column."""
    return np.sqrt(weighted_mean((rows - weighted_mean(rows, weights)) ** 2, weights))


def unseen_outputs(design: Design, fine: Standardised, tables: Tables) -> str | None:
    """A warning of outputs that are constant in the fine runs but need not be, or None.

    A coarse level suggests that they need not be if the same output varies there. A level on
    another grid suggests it if some of its outputs rest in the coupled runs, and move in others.
    """
    constant = np.setdiff1d(np.arange(design.d), fine.columns)
    for level in design.levels[1:] if len(constant) else ():
        varies, same_columns = tables[level,].units > 0, design.matches(level)[constant]
        coupled = design.having(0, level)
        wakes = coupled.size > 1 and (varies & (coupled.spread(level)[1] == 0)).any()
        doubtful = constant[np.where(same_columns >= 0, varies[same_columns], wakes)]
        if labels := design.layouts[0].labels(doubtful):
            return (
                f"The fine runs are constant in {named('column', labels)}, but level {level} shows "
                "that such outputs can vary. Their variance is estimated as zero, with no error "
                "bar. If the fine model can move them, choose more of its runs with mrmf.select."
            )
    return None
