"""The front door of geodesic regression: read the rows, fit them, and report."""

from typing import Any

import numpy as np

from .._base.frechet import frechet_mean
from .._base.linalg import ROUNDING, factor_pair, whitened_logs
from .._base.messages import warn
from .._driver import Solver, Status, Trace, check_solver
from .bootstrap import WildBootstrap, effective_rows
from .covariates import standardise
from .curve import Curve, design_matrix
from .fit import GeodesicFit, Workings
from .model import Model
from .rows import read_rows
from .steps import fit_one_level, fit_two_levels

_TOO_WIDE = (
    "The matrices, or their trend over the range of x, span too many orders of magnitude for "
    "floating point. Look for a nearly singular matrix or an outlier in x, and spread the fine "
    "matrices over all of x."
)


def geodesic_regression(
    x: Any, hi: Any, lo: Any = None, solver: Solver = "trust-regions"
) -> GeodesicFit:
    r"""Fit a trend to SPD matrices, with the help of many cheap ones if you have them.

    The fitted matrix at $x$ is $\exp_P \sum_j (x_j - c_j) S_j$, where $c$ is the mean of $x$. The
    intercept $P$ and the slopes $S_j$ minimise the squared intrinsic distances to the matrices. The
    answer is the best geodesic, whether or not the truth is one.

    With `lo`, the coarse residuals are control variates for the fine ones, and a penalty pulls the
    fit toward the coarse fit. Neither needs tuning. The coarse instrument may be biased, have other
    units or mix the channels.

    Parameters
    ----------
    x : array_like, Series, data frame, dict or None
        The covariates, of shape (rows,) or (rows, p), with a row for each matrix of `lo`, or of
        `hi` if there is no `lo`. Dates and durations count in days. None fits no slope, which
        gives the Fréchet mean.
    hi : array_like, shape (n, d, d)
        The fine, or good, matrices: at least p + 1, in any form that `mrmf.spd` takes.
    lo : array_like, shape (N, d, d), optional
        The coarse, or cheap, matrices. ``lo[:n]`` and ``x[:n]`` pair with `hi`. Those rows should
        be a fair sample of all.
    solver : "trust-regions", pymanopt optimiser or function
        As in `race`. With `lo`, it solves the last problem, and trust-regions the earlier ones.

    Returns
    -------
    GeodesicFit

    Warns
    -----
    MRMFWarning
        If the solver does not converge, or if the paired rows lie to one side of the others.

    Notes
    -----
    Labelled outputs are matched by label, and the results are in the order of `hi`. Labelled rows
    are paired by label too, so the partners of `hi` may then lie anywhere in `lo` and `x`. Rows
    that have no label in common are paired by position, with a warning. A default index is no
    label. Dates that have a time zone are read in UTC, and a period counts as its start.

    Examples
    --------
    >>> import numpy as np
    >>> import mrmf
    >>> matrices = [np.diag([1, 9]), np.diag([2, 3]), np.diag([4, 1])]
    >>> fit = mrmf.geodesic_regression([10, 20, 30], matrices)
    >>> fit.predict([40])[0].diagonal().round(3)
    array([8.   , 0.333])
    """
    check_solver(solver, ["trust-regions"])
    rows = read_rows(x, hi, lo)
    n = len(rows.fine)
    standardisation = standardise(rows.covariates)
    covariates = standardisation.apply(rows.covariates.values)
    _warn_of_extrapolation(covariates[:n])

    fine, scales = _without_units(rows.fine, n)
    try:
        if rows.coarse is None:
            solutions, unpenalised = fit_one_level(covariates, fine, solver)
        else:
            coarse, coarse_scales = _without_units(rows.coarse, n)
            log_ratios = np.log(coarse_scales) - np.log(scales)
            solutions, unpenalised = fit_two_levels(covariates, fine, coarse, log_ratios, solver)
    except (np.linalg.LinAlgError, FloatingPointError) as error:
        raise ValueError(f"The fit failed: {error}. {_cure(solver)}") from error

    answer = solutions[-1]
    failures = [s.trace for s in solutions if s.trace.status is not Status.CONVERGED]
    message = _failure(failures[0]) if failures else answer.trace.message
    if failures:
        warn(message)

    model = Model(answer.curve, standardisation, scales)
    paired = rows.covariates.values[:n] - standardisation.centre
    bootstrap = WildBootstrap(covariates, effective_rows(paired), unpenalised, answer.curve)
    return GeodesicFit(
        intercept=model.intercept,
        slopes=model.slopes,
        centre=model.centre,
        r_squared=_r_squared(answer.curve, covariates[:n], fine),
        gain=unpenalised.gain,
        status=failures[0].status if failures else Status.CONVERGED,
        message=message,
        problem=answer.problem,
        initial_point=answer.start,
        _core=Workings(model, bootstrap, rows.covariates, fine, rows.outputs, lo is not None),
    )


def _without_units(matrices: np.ndarray, paired: int) -> tuple[np.ndarray, np.ndarray]:
    """The matrices with each output divided by its scale, and those scales. A scale is the
    geometric mean of the standard deviations in the paired rows."""
    scales = np.exp(np.log(matrices[:paired].diagonal(0, 1, 2)).mean(axis=0) / 2)
    return matrices / scales / scales[:, None], scales


def _warn_of_extrapolation(paired: np.ndarray) -> None:
    """Warn if these rows of standardised covariates leave the intercept noisier than one matrix."""
    intercept_weights = np.linalg.pinv(design_matrix(paired))[0]
    if paired.size and np.sum(intercept_weights**2) > 1:
        warn(
            f"The {len(paired)} rows that have a matrix in hi lie to one side of the other rows of "
            "x, so most of the fit is extrapolated, and may be far off. Spread the fine matrices "
            "over all of x, or keep only the coarse ones near them."
        )


def _failure(trace: Trace) -> str:
    """The message for a run that did not converge."""
    steps = len(trace.history) - 1
    cure = _cure(trace.solver)
    return f"The fit did not converge: the solver stopped after {steps} steps. {cure}"


def _cure(solver: Solver) -> str:
    """What to try when this solver fails. Only a failure of trust-regions is laid to the data."""
    return _TOO_WIDE if solver == "trust-regions" else "Use solver='trust-regions'."


def _r_squared(curve: Curve, covariates: np.ndarray, fine: np.ndarray) -> float:
    """One less the squared distances from the curve, over those from the Fréchet mean."""
    mean = frechet_mean(fine, np.full(len(fine), 1 / len(fine)))
    total = np.sum(whitened_logs(factor_pair(mean)[1], fine, with_vectors=False)[0] ** 2)
    if total <= fine.size * ROUNDING**2:  # the matrices are all the same
        return 0.0
    return float(1 - np.sum(curve.residuals(covariates, fine) ** 2) / total)
