"""Choose the penalty weight by solving resampled problems; section 5.1.1 of the paper."""

from dataclasses import replace

import numpy as np

from .. import spd
from .._data import Groups
from .._solvers import run
from .estimator import calibrated_regression
from .record import Calibration

Replicate = dict[tuple[int, ...], dict[int, np.ndarray]]  # covariances, by group and level

RULES = ("accurate", "closest")


def with_chosen_penalty(calibration: Calibration, draws: list[Replicate], rule: str) -> Calibration:
    """The calibration, with the weight that `rule` chooses from solves of the resampled draws."""
    minima, distances = _solve_all(calibration, draws)
    means = minima.mean(axis=0)
    standard_errors = minima.std(axis=0, ddof=1) / np.sqrt(len(draws))
    if rule == "closest":
        chosen = np.abs(means - calibration.target).argmin()
    else:
        # The curve is flat for small weights, so which is closest is mostly chance, and the largest
        # match can pull the estimate into a far minimum. The trials decide among the matches.
        # Where the flat part lies above the target, it takes the target's place.
        lowest = int(means.argmin())
        matches = means <= max(calibration.target, means[lowest]) + standard_errors[lowest]
        chosen = np.where(matches, np.mean(distances**2, axis=0), np.inf).argmin()
    return replace(
        calibration,
        penalty=float(calibration.penalties[chosen]),
        mahalanobis=means,
        mahalanobis_error=standard_errors,
    )


def _solve_all(calibration: Calibration, draws: list[Replicate]) -> tuple[np.ndarray, np.ndarray]:
    """The Mahalanobis term at each minimiser, and its distance from the pilot's fine covariance.

    Both have a row for each draw and a column for each weight.
    """
    minima = np.empty((len(draws), len(calibration.penalties)))
    distances, truth = np.empty_like(minima), calibration.noise.means[0]
    levels = range(len(calibration.sizes))
    pooled = [[_pooled(draw, calibration.groups, level) for level in levels] for draw in draws]
    data = [[draw[group] for group in calibration.noise.levels] for draw in draws]
    for i, penalty in enumerate(calibration.penalties):  # one weight's solves share a factorisation
        for row in range(len(draws)):
            regression = calibrated_regression(calibration, data[row], pooled[row], float(penalty))
            fit = run(regression, tolerance=1e-3, max_iterations=50)
            minima[row, i], distances[row, i] = fit.mahalanobis, spd.distance(truth, fit.covariance)
    return minima, distances


def _pooled(draw: Replicate, groups: Groups, level: int) -> np.ndarray:
    """The average of a level's covariances over its groups, by their degrees of freedom."""
    having = [group for group in draw if level in group]
    dofs = [groups[group] - 1 for group in having]
    return np.average([draw[group][level] for group in having], axis=0, weights=dofs)
