"""Step 3. Impute a fine run for every coarse one, and take the moments of that table.

Its covariance is that of the predictions plus that of the leave-one-out residuals.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._base.linalg import TINY, evenly
from .._base.low_rank import LowRank, WideRows, product, stacked
from .._data import FEWEST_ROWS, Design
from .._draws import Predictions, Residuals, Sample
from .._weighting import weighted_mean
from .limits import Limited
from .pooling import effective_runs, pooled_covariance
from .strata import Stratum
from .surrogate import Surrogate, predict

# Of a long table of predictions, the error bars keep enough to show its tails: this many rows, or
# this many numbers if that is more.
_KEPT_ROWS = 2000
_KEPT_NUMBERS = 2**16


@dataclass(frozen=True)
class Imputed:
    """The moments of the imputed table, with the samples that they come from.

    All are in standardised outputs. The rows are in the order of the strata.
    """

    mean: np.ndarray
    samples: tuple[Residuals, ...]  # one for each stratum
    rows: np.ndarray  # the runs themselves
    # The rest is from step 4, for the residuals of the first stratum.
    whiteness: float = 1.0  # from 0 to 1: how well the targets describe the directions they miss
    from_reference: float = 0.0  # the share of the total variance that a user's reference supplied

    @property
    def weights(self) -> np.ndarray:
        """The weight of each run, which is 1 unless the runs were chosen."""
        return np.concatenate([sample.weights for sample in self.samples])

    @property
    def residuals(self) -> np.ndarray:
        """The leave-one-out residual of each run. A run that nothing predicts is its own."""
        return stacked(*(sample.errors for sample in self.samples))

    def covariance(self) -> LowRank:
        """The imputed covariance: that of the predictions plus that of the residuals."""
        return pooled_covariance(self.samples)


def impute(strata: Sequence[Stratum], design: Design) -> Imputed:
    """Impute the table from the strata's surrogates.

    Each stratum gives an estimate, and they are pooled by their effective sample sizes.
    """
    means: list[np.ndarray] = []
    samples, tables = [], [stacked(*stratum.rows.values()) for stratum in strata]
    for stratum, rows in zip(strata, tables, strict=True):
        weights = np.concatenate([design.exactly(*group).weights() for group in stratum.rows])
        if stratum.surrogate:
            mean, sample = _with_surrogate(stratum, stratum.surrogate, rows, weights, design)
        elif len(rows) >= FEWEST_ROWS:
            mean = weighted_mean(rows, weights)
            sample = _unpredicted(rows - mean, weights, len(rows) - 1)
        else:  # too few to be centred on their own mean
            mean = weighted_mean(rows, weights)
            sample = _unpredicted(rows - means[-1], weights, len(rows))
        means.append(mean)
        samples.append(sample)

    runs = np.array([effective_runs([sample]) for sample in samples])
    shares = runs / runs.sum()
    pooled = [replace(s, share=float(share)) for s, share in zip(samples, shares, strict=True)]
    return Imputed(shares @ np.array(means), tuple(pooled), stacked(*tables))


def _unpredicted(centred: np.ndarray, weights: np.ndarray, dof: int) -> Residuals:
    """The sample of runs that nothing predicts, with `dof` degrees of freedom."""
    return Residuals(centred, centred, weights, LowRank.of(centred, weights / weights.mean() / dof))


def _with_surrogate(
    stratum: Stratum, surrogate: Surrogate, rows: np.ndarray, weights: np.ndarray, design: Design
) -> tuple[np.ndarray, Residuals]:
    """The mean of a stratum that has a surrogate, and the sample of its residuals.

    That sample has the predictions as its inner ones.
    """
    inner: tuple[Sample, ...]
    if stratum.inner:
        # Its predictions are for all the inputs of a level, and those are a random sample.
        imputed = impute(stratum.inner, design.unweighted())
        shift, inner, missed = imputed.mean, imputed.samples, surrogate.missed
    else:
        chosen = design.among(stratum.rows if design.is_chosen else ())
        shift, table = predicted_table(surrogate, design.among(stratum.groups), chosen)
        inner, missed = (table,), 0 * surrogate.missed  # the table's covariance has it

    n, mean, errors = len(rows), surrogate.mean + shift, surrogate.residuals
    if design.is_chosen:
        # Chosen runs are not typical, so the surrogate's mean error over all the inputs need not be
        # zero. As in a survey's difference estimator, their weighted mean error corrects for that.
        centre = weighted_mean(errors, weights)
        mean, errors = mean + surrogate.bias + centre * n / (n - 1), errors - centre
    covariance = LowRank.of(errors, weights / weights.mean() / (n - 1), missed)
    return mean, Residuals(rows - mean, errors, weights, covariance, inner)


def predicted_table(
    surrogate: Surrogate, part: Design, chosen: Design
) -> tuple[np.ndarray, Predictions]:
    """The mean of the predictions for a part of the design, and their sample.

    The mean is counted from that of the coupled fine rows. `chosen` has those inputs whose fine
    runs were chosen.
    """
    loadings, count = surrogate.predictor.loadings, part.size
    total, scatter, kept = _read_predictions(surrogate, part)
    mean = total / count
    scatter -= np.outer(total, total) / count
    if chosen.size:
        rows = np.vstack([batch.coordinates for batch in predict(surrogate, chosen)])
        scatter -= _dominant_part(rows - mean, scatter, loadings)
    covariance = replace(_in_outputs(scatter / (count - 1), loadings), floor=surrogate.missed)

    scores = kept.coordinates - kept.coordinates.mean(axis=0)
    return mean @ loadings, Predictions(
        scores, loadings, covariance, count, kept.overshoots, kept.excesses, kept.spreads
    )


def _read_predictions(surrogate: Surrogate, part: Design) -> tuple[np.ndarray, np.ndarray, Limited]:
    """The sum of the predictions' coordinates, the sum of their outer products, and some of them.

    Those that are kept are spread evenly over the table, which is never held all at once.
    """
    width = len(surrogate.predictor.loadings)
    positions = evenly(part.size, max(_KEPT_ROWS, _KEPT_NUMBERS // max(width, 1)))
    total, scatter = np.zeros(width), np.zeros((width, width))
    kept: list[Limited] = []
    start = 0
    for batch in predict(surrogate, part):
        total += batch.coordinates.sum(axis=0)
        scatter += batch.coordinates.T @ batch.coordinates
        end = start + len(batch.coordinates)
        in_batch = positions[(start <= positions) & (positions < end)] - start
        kept.append(Limited._make(field[in_batch] for field in batch))
        start = end
    return total, scatter, Limited._make(map(np.concatenate, zip(*kept, strict=True)))


def _in_outputs(matrix: np.ndarray, loadings: WideRows) -> LowRank:
    """A covariance along the loadings, as one of the standardised outputs."""
    values, vectors = np.linalg.eigh(matrix)
    return LowRank.of(product(vectors.T, loadings), np.maximum(values, 0))


def _dominant_part(rows: np.ndarray, scatter: np.ndarray, loadings: WideRows) -> np.ndarray:
    """What to take off the scatter matrix, for rows that make much of some output's variance.

    A table that has one such run has it mostly by luck, and a choice of runs is sure to follow it
    all the way. If one row has the share h of a variance, the mean squared error is least after a
    division by about 1 + h^2, by Searls and Intarapanich. Only that row is divided here, so that
    the other outputs keep their variances.
    """
    totals = _in_outputs(scatter, loadings).diagonal()
    shares = np.minimum((rows @ loadings) ** 2 / (totals + TINY), 1).max(axis=1)
    return rows.T * (shares**2 / (1 + shares**2)) @ rows
