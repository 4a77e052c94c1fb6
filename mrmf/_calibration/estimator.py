"""The paper's regression, for data of the sizes that a calibration was made for."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from .._base import checks, wishart
from .._base.handles import core
from .._data import Design
from .._default import Tables
from .._draws import Laplace
from .._driver import Solver
from .._fit import Fit
from .._regression import Regression
from .._rivals import mean_error_root, multifidelity_mean
from .._solvers import far_minimum_of, judged, run
from .record import Calibration

_HALVINGS = 17  # the most halvings of the weight, which span the default grid of `calibrate`


def calibrated_regression(
    calibration: Calibration,
    data: Sequence[Mapping[int, np.ndarray]],
    pooled: Sequence[np.ndarray],
    penalty: float,
) -> Regression:
    """The paper's regression on these matrices, with this penalty weight on level 0.

    `data` has the groups of the calibration's noise model, and `pooled` one matrix per level.
    """
    coarse = {level: pooled[level] for level in range(1, len(pooled))}
    reference = (
        pooled[1] if calibration.reference == "low-fidelity" else np.eye(calibration.dimension)
    )
    if calibration.fix_coarse:
        return Regression(
            data, calibration.noise, penalty={0: penalty}, reference={0: reference}, fixed=coarse
        )
    # A free level with no penalty can collapse. Each is tied to its pooled covariance, as firmly as
    # that many Gaussian rows would tie it.
    ties = {level: calibration.sizes[level] / 2 for level in coarse}
    return Regression(
        data, calibration.noise, penalty={0: penalty, **ties}, reference={0: reference, **coarse}
    )


def check_matches(calibration: Calibration, design: Design) -> None:
    """Refuse data whose dimension or sample sizes are not those of the calibration."""
    design.require_same_outputs("A calibration")
    cure = "Calibrate again, or leave the calibration out: the default needs no pilot."
    if design.d != calibration.dimension:
        raise ValueError(
            f"calibration is for dimension {calibration.dimension}, but the data have {design.d} "
            f"outputs. {cure}"
        )
    if design.patterns() != calibration.groups:
        expected: object = calibration.sizes
        given: object = design.sizes
        if expected == given:  # then only the groups show the difference
            expected, given = calibration.groups, design.patterns()
        raise ValueError(
            f"calibration is for sample sizes {expected}, but the data have sizes {given}. {cure}"
        )


def estimate_calibrated(design: Design, calibration: Calibration, solver: Solver) -> Fit:
    """The paper's estimate from these runs, with its mean and its error bars."""

    def covariance(part: Design, level: int) -> np.ndarray:
        return checks.positive_definite(
            part.moments(level)[1], f"The sample covariance of level {level}"
        )

    data = [
        {level: covariance(design.exactly(*group), level) for level in group}
        for group in calibration.noise.levels
    ]
    pooled = [covariance(design, level) for level in design.levels]
    spare = 0.0  # the mean squared error of a fixed coarse level, which the error bars must add
    if calibration.fix_coarse:
        tails = Tables(design).kurtosis(1, design.d)
        spare = tails * wishart.mean_square(design.sizes[1] - 1, design.d)
    fit = judged(_near_fit(calibration, data, pooled, solver))
    if isinstance(posterior := core(fit), Laplace):
        fit = replace(fit, _core=replace(posterior, spare=spare, mean_root=mean_error_root(design)))
    return replace(
        fit, mean=multifidelity_mean(design), reference_weights={calibration.reference: 1.0}
    )


def _near_fit(
    calibration: Calibration,
    data: Sequence[Mapping[int, np.ndarray]],
    pooled: Sequence[np.ndarray],
    solver: Solver,
) -> Fit:
    """The fit at the calibrated weight, or at a lower one if that gives a far minimum.

    The weight is halved for as long as it pulls these data into one.
    """
    first = run(calibrated_regression(calibration, data, pooled, calibration.penalty), solver)
    if far_minimum_of(first) is None:
        return first
    for weight in calibration.penalty * 0.5 ** np.arange(1, _HALVINGS + 1):
        fit = run(calibrated_regression(calibration, data, pooled, weight), solver)
        if fit.converged and far_minimum_of(fit) is None:
            note = (
                f"The calibrated weight, {calibration.penalty:.3g}, pulled these data into a far "
                f"minimum, with a variance much too small. It was lowered to {weight:.3g}."
            )
            return replace(fit, notes=(note,))
    return first
