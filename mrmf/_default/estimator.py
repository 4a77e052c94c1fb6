"""The default estimator's five steps, in order."""

import numpy as np

from .._base.progress import progress_bar
from .._data import Design
from .._driver import Solver
from .._fit import Fit
from .._solvers import run, warned
from .basis import choose_basis
from .imputation import impute
from .ordering import in_standard_order
from .penalty import CoarseCovariance, toward_coarse, toward_given
from .pooling import effective_runs
from .regression import pose_regression
from .report import constant_fit, report, warn_of_unrelated_levels
from .shrinkage import shrink_residuals
from .standardise import Tables, standardise_level
from .strata import LARGEST_TABLE, fit_surrogates


def estimate_without_pilot(
    design: Design,
    solver: Solver,
    screen: bool,
    reference: np.ndarray | None,
) -> Fit:
    """Estimate the mean and the covariance of the fine outputs, by the default method.

    `reference` is a user's covariance of the fine outputs, or its diagonal. `screen` says whether
    to warn of levels that seem unrelated to the fine one.
    """
    with progress_bar("estimate", 5, "step") as advance:
        design = in_standard_order(design)
        tables = Tables(design)
        coarse = {i: _coarse_covariance(i, tables) for i in design.levels[1:]}
        fine = standardise_level(tables, 0, design.levels[1:])
        if not len(fine.columns):
            return constant_fit(design, fine, coarse)
        given = None if reference is None else fine.of_outputs(reference)
        advance()

        strata = fit_surrogates(fine, tables)
        advance()

        imputed = impute(strata, design)
        advance()

        imputed = shrink_residuals(imputed, fine, tables, given)
        advance()

        basis = choose_basis(design, fine, imputed.covariance())
        runs = effective_runs(imputed.samples, basis.variance)
        penalties = toward_coarse(tables, strata, basis, coarse, runs)
        penalties += toward_given(given, basis, design.sizes[0], runs)
        regression = pose_regression(design, imputed, basis, penalties, runs)
        solved = warned(run(regression, solver))

    if screen:
        warn_of_unrelated_levels(design, strata)
    return report(solved, tables, strata, imputed, basis, penalties, coarse)


def _coarse_covariance(level: int, tables: Tables) -> CoarseCovariance:
    """Estimate the covariance of one coarse level.

    It is imputed, as the fine one is, from any levels that have more runs. If there are none, or if
    its table is too large to hold, it is the sample covariance.
    """
    design = tables.design
    size, width = design.sizes[level], design.layouts[level].width
    longer = [i for i in design.levels[1:] if design.sizes[i] > size]
    predictors = [i for i in longer if design.having(level, i).size]
    if predictors and size * width <= LARGEST_TABLE:
        standardised = standardise_level(tables, level, predictors)
        if len(standardised.columns):
            imputed = impute(fit_surrogates(standardised, tables), design.unweighted())
            imputed = shrink_residuals(imputed, standardised, tables, None)
            return CoarseCovariance(
                standardised.in_outputs(imputed.covariance()), effective_runs(imputed.samples)
            )
    return CoarseCovariance(tables[level,].covariance, size)
