"""From the records of the five steps to the `Fit` that a user gets."""

from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import replace

import numpy as np

from .._base.factored import Factored
from .._base.warning import warn
from .._data import Design
from .._draws import Bootstrap
from .._fit import Fit
from .basis import Basis
from .diagnostics import level_notes
from .imputation import Imputed
from .penalty import Penalty, Reference
from .standardise import Standardised
from .strata import Stratum


def report(
    solved: Fit,
    design: Design,
    strata: Sequence[Stratum],
    imputed: Imputed,
    basis: Basis,
    penalty: Penalty | None,
    coarse: Mapping[int, Reference],
    runs: float,
) -> Fit:
    """`solved` is in the basis, and `runs` is the imputed covariance's effective sample size."""
    notes = level_notes(design, strata)
    if basis.note:
        warn(basis.note)
        notes.append(basis.note)

    share = penalty.share if penalty else 0.0
    if penalty:  # that share of the error gives way to the reference's
        runs = 1 / ((1 - share) / runs + share / penalty.runs)
    weights = {"completed table": 1 - share, "coarse covariance": share}

    covariance, scale = basis.covariance(solved.covariance), np.zeros(design.d)
    scale[basis.fine.columns] = basis.fine.scale
    directions, n = len(solved.covariance), design.sizes[0]
    posterior = Bootstrap(copy(covariance), scale, imputed.samples, directions, n, share)
    return replace(
        solved,
        _covariances=(covariance, *(level.covariance for level in coarse.values())),
        mean=basis.mean(imputed.mean),
        reference_weights=weights if solved.penalty[0] or penalty else {},
        effective_runs=runs,
        notes=tuple(notes),
        _core=posterior if solved.converged else None,
    )


def constant_fit(design: Design, fine: Standardised, coarse: Mapping[int, Reference]) -> Fit:
    warn(note := "In the fine runs, all columns are constant. The estimate is zero.")
    zero = Factored.of(np.empty((0, design.d)), 0)
    return Fit(
        _covariances=(zero, *(level.covariance for level in coarse.values())),
        mean=fine.centre,
        notes=(note,),
        _core=Bootstrap(zero, np.zeros(design.d), (), 0, design.sizes[0]),
    )
