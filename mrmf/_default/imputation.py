"""Step 3. Impute a fine run for every coarse one, and take the moments of that table.

Its covariance is that of the predictions plus that of the leave-one-out residuals.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._base.linalg import TINY, evenly
from .._base.low_rank import LowRank, WideRows, product, stacked
from .._data import FEWEST_ROWS, Design
from .._draws import Sample, effective_runs, kept_rows, pooled_covariance
from .._weighting import weighted_mean
from .strata import Stratum
from .surrogate import Predictions, Surrogate, predict


@dataclass(frozen=True)
class Imputed:
    """In standardised outputs. The rows are in the order of the strata."""

    mean: np.ndarray
    samples: tuple[Sample, ...]  # one for each stratum
    rows: np.ndarray  # the runs themselves
    # From shrinking the residuals of the first stratum: how white they are against the targets,
    # from 0 to 1, the targets' share of them, and the share of the total variance that a user's
    # reference supplied.
    whiteness: float = 1.0
    from_targets: float = 0.0
    from_reference: float = 0.0

    @property
    def weights(self) -> np.ndarray:
        return np.concatenate([sample.row_weights for sample in self.samples])

    @property
    def residuals(self) -> np.ndarray:
        """Leave-one-out. Rows that nothing predicts are their own residuals."""
        return stacked(*(sample.scores for sample in self.samples))

    def covariance(self) -> LowRank:
        return pooled_covariance(self.samples)


def impute(strata: Sequence[Stratum], design: Design) -> Imputed:
    """Each stratum gives an estimate, and they are pooled by their effective sample sizes."""
    means: list[np.ndarray] = []
    samples, tables = [], [stacked(*stratum.rows.values()) for stratum in strata]
    for stratum, rows in zip(strata, tables, strict=True):
        own = np.concatenate([design.exactly(*group).weights() for group in stratum.rows])
        if stratum.surrogate:
            mean, sample = _with_surrogate(stratum, stratum.surrogate, rows, own, design)
        elif len(rows) >= FEWEST_ROWS:
            mean = weighted_mean(rows, own)
            sample = Sample.of(rows - mean, own, len(rows) - 1)
        else:  # too few to be centred on their own mean
            mean, sample = weighted_mean(rows, own), Sample.of(rows - means[-1], own, len(rows))
        means.append(mean)
        samples.append(sample)

    runs = np.array([effective_runs([sample]) for sample in samples])
    shares = runs / runs.sum()
    pooled = [replace(s, share=float(share)) for s, share in zip(samples, shares, strict=True)]
    return Imputed(shares @ np.array(means), tuple(pooled), stacked(*tables))


def predicted_table(
    surrogate: Surrogate, part: Design, chosen: np.ndarray | None = None
) -> tuple[np.ndarray, Sample]:
    """The mean of the centred predictions for these inputs, and their covariance with an evenly
    spaced few of them. They are never held all at once. `chosen` has the coordinates of those
    whose fine runs were chosen."""
    loadings, count = surrogate.predictor.loadings, part.size
    total, scatter = np.zeros(len(loadings)), np.zeros((len(loadings), len(loadings)))
    kept: list[Predictions] = []
    wanted, start = evenly(count, kept_rows(len(loadings))), 0
    for batch in predict(surrogate, part):
        total += batch.coordinates.sum(axis=0)
        scatter += batch.coordinates.T @ batch.coordinates
        end = start + len(batch.coordinates)
        own = wanted[(start <= wanted) & (wanted < end)] - start
        kept.append(Predictions._make(field[own] for field in batch))
        start = end
    scatter -= np.outer(total, total) / count
    if chosen is not None:
        scatter -= _dominant_part(chosen - total / count, scatter, loadings)
    covariance = _in_outputs(scatter / (count - 1), loadings)

    scores, overshoots, excesses = map(np.concatenate, zip(*kept, strict=True))
    scores -= scores.mean(axis=0)
    # The better the surrogate, the likelier that it holds beyond the limit too.
    overshoots **= max(1 - surrogate.unexplained, 0) ** 2
    sample = Sample(
        scores, covariance, count, loadings=loadings, overshoots=overshoots, excesses=excesses
    )
    return total / count @ loadings, sample


def _in_outputs(matrix: np.ndarray, loadings: WideRows) -> LowRank:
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


def _with_surrogate(
    stratum: Stratum, surrogate: Surrogate, rows: np.ndarray, weights: np.ndarray, design: Design
) -> tuple[np.ndarray, Sample]:
    """The stratum's mean, and the sample of its residuals, which has the predictions under it."""
    chosen = None
    if design.is_chosen:
        batches = (b for group in stratum.rows for b in predict(surrogate, design.exactly(*group)))
        chosen = np.vstack([batch.coordinates for batch in batches])
    if stratum.inner:
        # Its predictions are for all the inputs of a level, and those are a random sample.
        imputed = impute(stratum.inner, design.unweighted())
        shift, inner = imputed.mean, imputed.samples
    else:
        shift, table = predicted_table(surrogate, design.among(stratum.groups), chosen)
        inner = (table,)
    mean, residuals = surrogate.mean + shift, surrogate.residuals
    if chosen is not None:
        # The weighted mean of the errors is that over all the inputs, which the predictions lack.
        centre = weighted_mean(residuals, weights)
        mean, residuals = mean + surrogate.bias + centre / (1 - 1 / len(rows)), residuals - centre
    sample = Sample.of(residuals, weights, len(rows) - 1, surrogate.missed)
    return mean, replace(sample, predictions=rows - residuals - mean, inner=inner)
