"""The paper's cost, written to be read beside it.

It is equation (5.2) of Maurais, Alsup, Peherstorfer and Marzouk:

    < log_Sigma S, Gamma^-1 log_Sigma S >  +  sum over levels l of  lambda_l dist^2(Sigma_l, R_l)

S stacks the data, and Sigma repeats each level's matrix once for each of its data. The paper's
reference R is the identity. `Regression.cost` evaluates this form. In the paper's geometry the
solvers use the faster one in `terms`, which the tests hold equal to it. In any other, autograd
differentiates this one.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import autograd.numpy as anp
import numpy as np

from .gamma import Gamma
from .geometry import GEOMETRIES
from .primitives import weigh

Matrices = Mapping[int, Any]  # by level


class Cost(NamedTuple):
    """A regression's cost: its data, their Gamma, and each penalty's weight and reference."""

    groups: Sequence[Matrices]
    gamma: Gamma
    weights: Mapping[int, float]
    reference: Matrices

    @property
    def data(self) -> np.ndarray:
        """The stack S of all the data, group by group, which is Gamma's order."""
        return np.array([group[level] for group in self.groups for level in group])

    @property
    def data_levels(self) -> list[int]:
        """The level of each datum."""
        return [level for group in self.groups for level in group]

    def residuals(self, sigma: Matrices) -> Any:
        """The residual log_Sigma S of each datum, in Gamma's coordinates."""
        log = GEOMETRIES[self.gamma.geometry].log
        data = self.data
        means = anp.stack([sigma[level] for level in self.data_levels])
        return self.gamma.coordinates(log(means, data), means, data)

    def mahalanobis(self, sigma: Matrices) -> Any:
        """The cost's first term: the squared Mahalanobis distance of equation (3.5)."""
        residuals = self.residuals(sigma)
        return anp.sum(residuals * weigh(self.gamma.solve, residuals))

    def penalty(self, sigma: Matrices) -> Any:
        """The cost's second term: the sum of the penalties on the levels in `sigma`."""
        squared_distance = GEOMETRIES[self.gamma.geometry].squared_distance
        levels = [level for level in sigma if level in self.weights]
        return sum(self.weights[i] * squared_distance(sigma[i], self.reference[i]) for i in levels)
