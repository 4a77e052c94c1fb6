"""Find how much of the estimate rests on coarse runs beyond any that a fine run has checked.

Where every coupled run lies on a straight line, a fine model that levels off further out looks just
like one that follows the line or steepens. No estimate suits them all, so the doubt must be
reported. The warning, the error bars and the effective sample size all read one account of it.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtr

from .._base.linalg import TINY, some_outputs
from .._base.messages import named
from .._data import Design
from .._weighting import effective_count
from .imputation import Imputed
from .penalty import Penalty
from .pooling import whole_variances
from .strata import Stratum
from .surrogate import Surrogate, predict_rows

# The true variance may differ by this factor, either way, without a warning. Ten Gaussian runs of
# one output leave more in doubt in fewer than one sample of ten.
_TOLERATED = 5 / 3
_BY_CHANCE = 0.01  # a finding is a doubt if random runs would give it less often than this
_CURE = (
    "mrmf.select(lo, 10, after=rows) chooses such inputs, where rows are the positions of your "
    "fine runs, and estimate(hi, lo, rows=...) takes them all."
)


@dataclass(frozen=True)
class Unchecked:
    """A doubt in the estimate that comes from unchecked coarse runs."""

    error: float = 0.0  # what it adds to the inverse of the effective sample size
    warning: str | None = None  # if it is too much
    may_level_off: bool = False  # whether the draws must allow for that


def find_unchecked(
    design: Design,
    stratum: Stratum,
    imputed: Imputed,
    penalties: Sequence[Penalty],
    matrices: tuple[np.ndarray, np.ndarray],
) -> Unchecked:
    """The largest of three doubts: in the predictions, in a gap, and in the penalty's pull.

    `matrices` are the imputed covariance and the estimate, both in the basis.
    """
    doubts = [_in_predictions(design, stratum, imputed), _in_a_gap(design, imputed)]
    if penalties and max(penalties, key=lambda penalty: penalty.odds).name == "coarse covariance":
        doubts.append(_in_the_pull(*matrices, design.sizes[0]))
    return max(doubts, key=lambda doubt: (bool(doubt.warning), doubt.error))


def _error(factor: float, kurtosis: float = 3) -> float:
    """What a doubt adds to 1 / n_eff, if the true variance may be up to this factor off.

    Half of that counts as its relative error. The variance of n runs has the squared relative error
    (kurtosis - 1) / n.
    """
    return (min(abs(factor - 1), 1) / 2) ** 2 / (max(kurtosis, 3) - 1)


def _in_predictions(design: Design, stratum: Stratum, imputed: Imputed) -> Unchecked:
    """The doubt from the predictions for coarse runs that lie beyond every coupled one.

    Only the first stratum is looked at, since it has the surrogate that matters most.
    """
    surrogate = stratum.surrogate
    if surrogate is None:
        return Unchecked()
    part, sample = design.among(stratum.groups), imputed.samples[0]
    columns = some_outputs(len(imputed.mean))
    variances = (whole_variances(sample)[columns] + TINY) / sample.share
    positions, squares, gains = _beyond(surrogate, part, imputed.mean - surrogate.mean, columns)

    # These are the factors on the variance in the three cases. A gain has no bound, so a few
    # outputs that hardly moved in the fine runs would decide a sum. Gains get a geometric mean.
    levelled = 1 + gains[0].sum() / variances.sum()
    followed, steepened = np.exp(np.log1p(np.maximum(gains[1:], 0) / variances).mean(axis=1))
    shares = squares / part.size / variances.sum()
    kurtosis = part.size * shares @ shares  # of these runs alone
    error = _error(steepened, kurtosis)
    if levelled > 1 / _TOLERATED and followed < _TOLERATED:  # any model might steepen
        return Unchecked(error)

    level, largest = surrogate.coarse.levels[0], positions[np.argsort(-shares)[:3]]
    examples = named("row", (part.label(level, position) for position in largest))
    warning = (
        f"About {min(shares.sum(), 1):.0%} of the variance comes from {len(shares):,} coarse runs "
        "beyond any that a fine run has checked, so the true one may be from "
        f"{max(levelled, 0):.0%} of the estimate, if the fine model levels off there, to "
        f"{steepened:,.0%} if it steepens. Make fine runs out there, as on {examples} of level "
        f"{level}: {_CURE}"
    )
    return Unchecked(max(error, _error(levelled)), warning, may_level_off=True)


def _beyond(
    surrogate: Surrogate, part: Design, mean: np.ndarray, columns: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The positions of the unchecked rows, their squared distances from `mean`, and their gains.

    `mean` is that of the predictions. The gains have three rows: what the variance of each of these
    `columns` gains if the fine model levels off, follows the coarse one, or steepens.
    """
    loadings, mean = surrogate.predictor.loadings[:, columns], mean[columns]
    squares, sums = np.zeros((2, 3, len(columns)))
    positions, distances, start = [], [], 0
    for block in surrogate.coarse.blocks(part):
        beyond = np.flatnonzero(surrogate.limits.distances(block - surrogate.coarse_mean) > 1)
        coordinates, overshoots, excesses, spreads = predict_rows(surrogate, block[beyond])
        rows = coordinates @ loadings
        moved = np.array([1 / excesses, overshoots, overshoots * np.exp(spreads)])[..., None] * rows
        squares += np.sum((moved - mean) ** 2 - (rows - mean) ** 2, axis=1)
        sums += np.sum(moved - rows, axis=1)
        positions.append(start + beyond)
        distances.append(np.sum((rows - mean) ** 2, axis=1))
        start += len(block)
    gains = squares / part.size - (sums / part.size) ** 2
    return np.concatenate(positions), np.concatenate(distances), gains


def _in_the_pull(imputed: np.ndarray, estimate: np.ndarray, n: int) -> Unchecked:
    """The doubt from variance that the penalty toward the coarse covariance has added.

    There is none unless that is more than n fine runs would miss by chance.
    """
    variances = estimate.diagonal()
    ratio = float(np.mean(imputed.diagonal() / variances))  # of the variances before and after
    correlations = estimate / np.sqrt(variances) / np.sqrt(variances)[:, None]
    # Satterthwaite's degrees of freedom, for the total variance of standardised Gaussian runs.
    freedom = (n - 1) * len(variances) ** 2 / np.sum(correlations**2)
    if ratio >= 1 / _TOLERATED or chdtr(freedom, freedom * ratio) >= _BY_CHANCE:
        return Unchecked()
    warning = (
        f"About {1 - ratio:.0%} of the variance comes from the coarse model's own spread, beyond "
        "any that a fine run has checked, so it is right only if the fine model has rare, large "
        f"runs too. Make fine runs out there: {_CURE}"
    )
    return Unchecked(_error(ratio), warning, may_level_off=True)


def _in_a_gap(design: Design, imputed: Imputed) -> Unchecked:
    """The doubt from chosen fine runs that skip over half the coarse runs, sorted by length.

    A choice of the extremes alone does that. No weights can make up for it, so only the fine runs
    then count.
    """
    for level, lengths in design.coarse_lengths.items():
        chosen = np.sort(lengths[design.has_partner(level, 0)])
        n = len(chosen)
        gaps = np.searchsorted(chosen, lengths[~np.isin(lengths, chosen)])
        share = np.bincount(gaps, minlength=1).max() / len(lengths)
        # n random runs leave a gap of that share with a chance of about (n + 1) (1 - share)^n.
        if share > 1 / 2 and (n + 1) * (1 - share) ** n < _BY_CHANCE:
            warning = (
                f"The chosen rows skip {share:.0%} of the runs of level {level}, at a distance "
                "from the mean where no fine run has checked any, so the estimate may be far off. "
                f"Make fine runs there: {_CURE}"
            )
            return Unchecked(1 / effective_count(imputed.weights), warning)
    return Unchecked()
