"""The paper's cost, written to be read beside it.

It is equation (5.2) of Maurais, Alsup, Peherstorfer and Marzouk:

    < log_Sigma S, Gamma^-1 log_Sigma S >  +  sum over levels l of  lambda_l d^2(Sigma_l, R_l)

S stacks the data, and Sigma repeats each level's matrix once for each of its data. The paper's
reference R is the identity. `Regression.cost` evaluates this form. Solvers use the faster one in
`terms`, which the tests hold equal to it.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from .. import spd
from .gamma import Gamma

Matrices = Mapping[int, np.ndarray]  # by level


def mahalanobis(sigma: Matrices, groups: Sequence[Matrices], gamma: Gamma) -> float:
    """The first term: the squared Mahalanobis distance of equation (3.5)."""
    data = np.array([group[level] for group in groups for level in group])
    means = np.array([sigma[level] for group in groups for level in group])
    residuals = gamma.coordinates(spd.log(means, data), means, data)
    return float(np.vdot(residuals, gamma.solve(residuals)))


def penalty(sigma: Matrices, weights: Mapping[int, float], reference: Matrices) -> float:
    """The second term, for the levels in `sigma`."""
    levels = [level for level in sigma if level in weights]
    return float(sum(weights[i] * spd.distance(sigma[i], reference[i]) ** 2 for i in levels))
