"""From the records of the five steps to the `Fit` that a user gets."""

from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import replace

import numpy as np

from .._base.linalg import TINY
from .._base.low_rank import LowRank
from .._base.messages import warn
from .._base.weights import effective_count
from .._data import Design
from .._draws import Bootstrap, find_bounds
from .._fit import Fit
from .basis import Basis
from .diagnostics import interval_warnings, level_notes, precision_warning
from .effective import effective_runs
from .extrapolation import (
    Extrapolation,
    doubtful_extrapolation,
    doubtful_pull,
    gap_warning,
    held_back,
)
from .imputation import Imputed
from .regression import CoarseCovariance, Penalty
from .standardise import Standardised
from .strata import Stratum


def report(
    solved: Fit,
    design: Design,
    strata: Sequence[Stratum],
    imputed: Imputed,
    basis: Basis,
    penalties: Sequence[Penalty],
    coarse: Mapping[int, CoarseCovariance],
) -> Fit:
    """`solved` is in the basis."""
    extrapolation = doubtful_extrapolation(design, strata[0], imputed)
    strongest = max(penalties, key=lambda penalty: penalty.odds, default=None)
    if extrapolation is None and strongest and strongest.name == "coarse covariance":
        extrapolation = doubtful_pull(basis.matrix, solved.covariance, design.sizes[0])
    gap = gap_warning(design)
    doubts = [text for text in (basis.note, gap, extrapolation and extrapolation.message) if text]
    is_unchecked = bool(gap or extrapolation)
    for text in doubts:
        warn(text)

    # Each reference takes its share of the estimate.
    total = 1 + sum(penalty.odds for penalty in penalties)
    weights = {"completed table": 1 / total, "coarse covariance": 0.0}
    weights |= {penalty.name: penalty.odds / total for penalty in penalties}
    if imputed.from_reference:
        weights["reference"] += imputed.from_reference / total
        weights["completed table"] -= imputed.from_reference / total
    runs = _reported_runs(imputed, basis, penalties, extrapolation)
    if gap:  # the surrogate may not hold in it, so only the runs themselves are counted
        runs = min(runs, effective_count(imputed.weights))

    covariance, scale = basis.covariance(solved.covariance), np.zeros(design.d)
    scale[basis.fine.columns] = basis.fine.scale
    posterior = Bootstrap(
        estimate=copy(covariance),
        scale=scale,
        samples=imputed.samples,
        directions=len(solved.covariance),
        runs=design.sizes[0],
        shrinkage=1 - 1 / total,
        extrapolates=extrapolation is not None,
        doubts=interval_warnings(imputed, is_unchecked),
        bounds=find_bounds(design.rows(0)),
    )
    return replace(
        solved,
        _covariances=(covariance, *(level.covariance for level in coarse.values())),
        mean=basis.mean(imputed.mean),
        reference_weights=weights if solved.penalty[0] or penalties else {},
        effective_runs=runs,
        notes=(*level_notes(design, strata), *doubts),
        _core=posterior if solved.converged else None,
        _precision_warning=precision_warning(basis.fine, imputed, is_unchecked),
    )


def _reported_runs(
    imputed: Imputed,
    basis: Basis,
    penalties: Sequence[Penalty],
    extrapolation: Extrapolation | None,
) -> float:
    """Of the whole estimate, in which each reference has its share of the error."""
    runs = effective_runs(imputed.samples, basis.variance, _inflation(imputed, basis))
    error = 1 / runs + sum(penalty.odds / penalty.runs for penalty in penalties)
    error /= 1 + sum(penalty.odds for penalty in penalties)

    # Half of what is at stake beyond the fine runs counts as a relative error of a variance.
    at_stake = min(held_back(imputed.samples[0]), 1)
    if extrapolation:
        at_stake = max(at_stake, extrapolation.at_stake)
    return 1 / (error + (at_stake / 2) ** 2 / 2)


def _inflation(imputed: Imputed, basis: Basis) -> float:
    """The error that the residuals bring, over that of as many Gaussian ones.

    Residuals with heavier tails than the predictions bring more. The product of the two matters
    most, so the ratio of their kurtoses counts by its root. For wide data, the share that the
    targets supplied has no sampling error.
    """
    residuals = table = imputed.samples[0]
    while table.inner:
        table = table.inner[0]
    ours, theirs = (basis.squares(sample) for sample in (residuals, table))
    ours, theirs = (np.mean((own / (own.mean() + TINY)) ** 2) for own in (ours, theirs))
    sampled = 1 if basis.fine.narrow else 1 - imputed.from_targets
    return float(np.sqrt(max(ours / max(theirs, 1), 1)) * sampled)


def constant_fit(design: Design, fine: Standardised, coarse: Mapping[int, CoarseCovariance]) -> Fit:
    warn(note := "In the fine runs, all columns are constant. The estimate is zero.")
    zero = LowRank.of(np.empty((0, design.d)), 0)
    return Fit(
        _covariances=(zero, *(level.covariance for level in coarse.values())),
        mean=fine.centre,
        notes=(note,),
        _core=Bootstrap(zero, np.zeros(design.d), (), 0, design.sizes[0]),
    )
