"""Find out how much of the estimate rests on coarse runs beyond any that a fine run has checked.

Where every coupled run lies on a straight line, a fine model that levels off further out looks
just like one that does not. No estimate suits both, so the doubt must be reported.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtr

from .._base.linalg import TINY
from .._base.messages import named
from .._data import Design
from .._draws import Predictions, Residuals, whole_variances
from .._weighting import lengths
from .imputation import Imputed
from .strata import Stratum
from .surrogate import predict_rows

# The share of the variance that may be at stake without a warning. Ten Gaussian runs of one output
# put more at stake in fewer than one sample of ten.
TOLERATED = 0.4
_BY_CHANCE = 0.01  # a finding is a doubt if random runs would give it less often than this
_CURE = (
    "With the positions of your fine runs as rows, mrmf.select(lo, 10, after=rows) chooses further "
    "inputs. Then pass all the positions in estimate(hi, lo, rows=...)."
)


@dataclass(frozen=True)
class Extrapolation:
    at_stake: float  # the share of the variance that goes if the fine model levels off
    message: str


def doubtful_extrapolation(
    design: Design, stratum: Stratum, imputed: Imputed
) -> Extrapolation | None:
    """For the first stratum, which has the surrogate that matters most."""
    surrogate = stratum.surrogate
    if surrogate is None:
        return None
    part, limits = design.among(stratum.groups), surrogate.limits
    sample, loadings = imputed.samples[0], surrogate.predictor.loadings
    mean = loadings @ (imputed.mean - surrogate.mean)  # of the predictions, in their coordinates
    positions, squares, start = [], [], 0
    lost, shift = 0.0, np.zeros(len(mean))  # by the sum of squares and by the mean, if levelled off
    for block in surrogate.coarse.blocks(part):
        beyond = np.flatnonzero(limits.distances(block - surrogate.centre) > 1)
        predictions, _, excesses = predict_rows(surrogate, block[beyond])
        levelled = predictions / excesses[:, None]
        positions.append(start + beyond)
        squares.append(np.sum((predictions - mean) ** 2, axis=1))
        lost += squares[-1].sum() - np.sum((levelled - mean) ** 2)
        shift += (levelled - predictions).sum(axis=0) / part.size
        start += len(block)

    total = (whole_variances(sample).sum() + TINY) / sample.share
    at_stake = min(float(lost / part.size + shift @ shift) / total, 1)
    if at_stake <= TOLERATED:
        return None

    shares = np.concatenate(squares) / part.size / total
    largest = np.concatenate(positions)[np.argsort(-shares)[:3]]
    level = surrogate.coarse.levels[0]
    rows = named("row", (part.label(level, p) for p in largest))
    message = (
        f"About {min(shares.sum(), 1):.0%} of the variance comes from {len(shares):,} coarse "
        "runs beyond any that a fine run has checked, so the estimate may be far off. If the fine "
        f"model levels off out there, its variance is {at_stake:.0%} smaller. Fine runs on the "
        f"inputs of {rows} of level {level} would settle it. {_CURE}"
    )
    return Extrapolation(at_stake, message)


def doubtful_pull(imputed: np.ndarray, estimate: np.ndarray, n: int) -> Extrapolation | None:
    """Whether the penalty toward the coarse covariance added more variance than n fine runs would
    miss by chance.

    The permutation test sees only the coupled runs. If a coarse model's rare, large runs are not
    among them, it passes, and the penalty carries those runs into the estimate.
    """
    variances = estimate.diagonal()
    kept = np.mean(imputed.diagonal() / variances)
    correlations = estimate / np.sqrt(variances) / np.sqrt(variances)[:, None]
    # Satterthwaite's degrees of freedom, for the total variance of standardised Gaussian runs.
    freedom = (n - 1) * len(variances) ** 2 / np.sum(correlations**2)
    if 1 - kept <= TOLERATED or chdtr(freedom, freedom * kept) >= _BY_CHANCE:
        return None
    message = (
        f"About {1 - kept:.0%} of the variance comes from the coarse model's own spread, beyond "
        "any that a fine run has checked, so the estimate may be far off. It is right only if the "
        f"fine model has rare, large runs too. {_CURE}"
    )
    return Extrapolation(float(1 - kept), message)


def held_back(sample: Residuals) -> float:
    """The variance that the limits took from a stratum's predictions, over what they left."""
    if not sample.inner or not isinstance(table := sample.inner[0], Predictions):
        return 0.0
    squares = table.squared_lengths()
    return float(squares @ (table.overshoots**2 - 1) / (squares.sum() + TINY))


def gap_warning(design: Design) -> str | None:
    """If chosen fine runs skip over half of the coarse runs, when those are sorted by length. The
    extremes alone do that, and no weights can make up for it."""
    for level in design.levels[1:] if design.is_chosen else ():
        every = lengths(design, level)
        chosen = np.sort(every[design.has_partner(level, 0)])
        if not (n := len(chosen)):
            continue
        between = np.searchsorted(chosen, every[~np.isin(every, chosen)])
        share = np.bincount(between, minlength=1).max() / len(every)
        if share > 1 / 2 and (n + 1) * (1 - share) ** n < _BY_CHANCE:
            return (
                f"The chosen rows skip {share:.0%} of the runs of level {level}: at their distance "
                "from the mean, no fine run has checked any. So the estimate may be far off. "
                f"{_CURE}"
            )
    return None
