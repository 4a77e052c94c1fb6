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
    """Solve each draw at each weight, and choose one."""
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
    means, errors = minima.mean(axis=0), minima.std(axis=0, ddof=1) / np.sqrt(len(draws))
    if rule == "closest":
        chosen = np.abs(means - calibration.target).argmin()
    else:
        # The curve is flat for small weights, so which is closest is mostly chance, and the largest
        # match can pull the estimate into a far minimum. The trials decide among the matches.
        # Where the flat part lies above the target, it takes the target's place.
        lowest = int(means.argmin())
        matches = means <= max(calibration.target, means[lowest]) + errors[lowest]
        chosen = np.where(matches, np.mean(distances**2, axis=0), np.inf).argmin()
    return replace(
        calibration,
        penalty=float(calibration.penalties[chosen]),
        mahalanobis=means,
        mahalanobis_error=errors,
    )


def _pooled(draw: Replicate, groups: Groups, level: int) -> np.ndarray:
    own = [group for group in draw if level in group]
    return np.average([draw[g][level] for g in own], axis=0, weights=[groups[g] - 1 for g in own])
