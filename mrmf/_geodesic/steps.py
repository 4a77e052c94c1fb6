"""The steps of a geodesic regression, from standardised rows to the fitted curve."""

import copy
from typing import NamedTuple

import numpy as np

from .._base.frechet import frechet_mean
from .._base.linalg import apply, congruence, parallel_rotation, symmetrize, triangle, vec
from .._driver import Solver, Trace, minimise
from .control_variates import link_levels
from .cost import GeodesicCost
from .curve import Curve, linear_regression
from .problem import GeodesicProblem
from .shrinkage import pull_on_intercept, pull_on_slopes


class Solution(NamedTuple):
    """A minimised cost: the curve, and the problem, start and run that gave it."""

    curve: Curve
    problem: GeodesicProblem
    start: np.ndarray
    trace: Trace


class UnpenalisedFit(NamedTuple):
    """The fit before any penalty, which the error bars resample."""

    curve: Curve
    errors: np.ndarray  # its residuals less their control variates, for the paired rows
    freedom: float  # the errors' degrees of freedom, for each entry
    gain: float = 0.0
    controls: np.ndarray | None = None  # the gain times the coarse residuals, for all the rows
    coarse_slopes: np.ndarray | None = None  # turned into the fine frame, as the controls are


def least_squares(
    covariates: np.ndarray, matrices: np.ndarray, solver: Solver = "trust-regions"
) -> Solution:
    """The curve with the least mean squared distance to the matrices.

    It starts from linear regression in the tangent space at their Fréchet mean.
    """
    count, p = covariates.shape
    mean = frechet_mean(matrices, np.full(count, 1 / count))
    constant = Curve(np.linalg.cholesky(mean), np.zeros((p, *mean.shape)))
    place = covariates.mean(axis=0)
    line = linear_regression(covariates - place, constant.residuals(covariates, matrices))
    with np.errstate(over="raise"):  # the intercept may lie far from these rows
        start = constant.moved(line, place)
    return _solve(GeodesicCost(covariates, matrices, np.ones(count)), start, solver)


def fit_one_level(
    covariates: np.ndarray, fine: np.ndarray, solver: Solver
) -> tuple[list[Solution], UnpenalisedFit]:
    """Least squares on the fine matrices alone."""
    solution = least_squares(covariates, fine, solver)
    errors = solution.curve.residuals(covariates, fine)
    return [solution], UnpenalisedFit(solution.curve, errors, len(fine) - 1 - covariates.shape[1])


def fit_two_levels(
    covariates: np.ndarray,
    fine: np.ndarray,
    coarse: np.ndarray,
    log_unit_ratios: np.ndarray,
    solver: Solver,
) -> tuple[list[Solution], UnpenalisedFit]:
    """Fit with coarse matrices. The list has every solution on the way, and the answer last.

    Each level's outputs have been divided by their own scales. For each output, `log_unit_ratios`
    is log(coarse scale / fine scale).
    """
    n, d = fine.shape[:2]
    paired = covariates[:n]
    place = paired.mean(axis=0)  # where the fine level is known best

    # 1. Fit each level alone.
    coarse_fit, fine_fit = least_squares(covariates, coarse), least_squares(paired, fine)
    coarse_residuals = coarse_fit.curve.residuals(covariates, coarse)
    fine_residuals = fine_fit.curve.residuals(paired, fine)

    # 2. Make control variates of the coarse residuals.
    fine_whitener = np.linalg.inv(fine_fit.curve.frames(place))
    parallel = parallel_rotation(fine_whitener, coarse_fit.curve.frames(place))
    link = link_levels(paired, fine_residuals, coarse_residuals[:n], parallel)
    controls = link.gain * congruence(link.rotation, coarse_residuals)
    coarse_slopes = congruence(link.rotation, coarse_fit.curve.slopes)

    # 3. Minimise the Mahalanobis distance alone.
    controlled_fit = _solve(GeodesicCost(paired, fine, np.ones(n), controls[:n]), fine_fit.curve)
    curve = controlled_fit.curve
    errors = curve.residuals(paired, fine) - controls[:n]
    freedom = n - 1 - paired.shape[1] - link.fitted_numbers / triangle(d)

    # 4. See how far the noise of that fit lets it move toward the coarse one. With no degrees of
    # freedom the noise is unknown, and counts as 0, so that nothing moves.
    noise = vec(errors) / np.sqrt(freedom or np.inf)
    toward_coarse = curve.residuals(place[None], coarse_fit.curve.matrices(place[None]))[0]
    intercept = pull_on_intercept(curve.frames(place), toward_coarse, log_unit_ratios, noise)
    slopes = pull_on_slopes(curve.slopes, coarse_slopes, noise, paired - place)

    # 5. Minimise with the penalty, whose reference matrix is one more row.
    reference = congruence(curve.frames(place), apply(np.exp, intercept.reference))
    cost = GeodesicCost(
        covariates=np.vstack([paired, place]),
        matrices=np.concatenate([fine, [reference]]),
        weights=np.append(np.ones(n), intercept.weight),
        controls=np.concatenate([controls[:n], np.zeros((1, d, d))]),
        slope_penalty=slopes.weight,
        reference_slopes=slopes.reference,
    )
    intercept_step = intercept.share * intercept.reference
    slope_steps = slopes.share * (slopes.reference - curve.slopes)
    start = curve.moved(np.concatenate([[intercept_step], slope_steps]), place)
    solutions = [coarse_fit, fine_fit, controlled_fit, _solve(cost, start, solver)]
    return solutions, UnpenalisedFit(curve, errors, freedom, link.gain, controls, coarse_slopes)


def _solve(cost: GeodesicCost, start: Curve, solver: Solver = "trust-regions") -> Solution:
    """Minimise a cost whose matrices are not yet whitened, from this curve."""
    whitened = symmetrize(congruence(np.linalg.inv(start.frame), cost.matrices))
    problem = GeodesicProblem(cost._replace(matrices=whitened))
    point = problem.point_of(start.slopes)
    if not np.isfinite(problem.cost(point)):
        raise np.linalg.LinAlgError("The cost is not finite at the start")
    trace = minimise(problem, point, solver)
    curve = problem.curve_of(trace.point, start.frame)
    return Solution(curve, copy.copy(problem), point, trace)  # the copy holds no working arrays
