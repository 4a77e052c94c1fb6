"""Error bars for the pilot-free estimator, from multifidelity Monte Carlo's variance.

If predictions explain a share p of the variance, they explain p^2 of that of a sample covariance.
That part is known as well as the coarse runs allow, and the rest as well as the fine runs do.
"""

from dataclasses import dataclass

import numpy as np

from .._base.factored import Factored, dense
from .._base.linalg import triangle
from .._base.warning import warn
from .._solvers import radius
from . import wishart
from .completion import cautious

_DOUBT = 0.055  # half the relative variance of the mean square itself, as seen in simulations
_TAILS = 5  # the coarse runs understate their own kurtosis too, but by no more than about this


def mean_square(directions: int, runs: float) -> float:
    """A Gaussian sample covariance's squared intrinsic error, continued as 1 / n to few runs."""
    least = directions + 2
    return wishart.mean_square(max(runs, least) - 1, directions) * max(least / runs, 1)


@dataclass(frozen=True)
class ErrorBars:
    covariance: np.ndarray | Factored
    by_output: np.ndarray  # the share of each output's variance that is left unexplained
    directions: int  # of the regression
    unexplained: float  # the mean share in those directions
    runs: int
    reach: float  # the runs that the predictions are worth
    kurtosis: float  # over the Gaussian value

    def radius(self, probability: float) -> float:
        self._warn_if_rough()
        if not self.directions:
            return 0.0
        fine, coarse = (mean_square(self.directions, n) for n in (self.runs, self.reach))
        total = float(self._mixed(self._explained(self.unexplained) ** 2, fine, coarse))
        dof = 1 / (min(self.kurtosis / triangle(self.directions), 1) + _DOUBT)
        return radius(total, dof, probability)

    def standard_errors(self) -> np.ndarray:
        matrix = dense(self.covariance)
        self._warn_if_rough()
        explained, deviations = self._explained(self.by_output), np.sqrt(matrix.diagonal())
        relative = self._mixed(np.outer(explained, explained), 1 / (self.runs - 1), 1 / self.reach)
        return np.hypot(np.outer(deviations, deviations), matrix) * np.sqrt(relative)

    def _explained(self, unexplained: float | np.ndarray) -> np.ndarray:
        """A sample lacks the rarest runs, where predictions are worst, so tails count again."""
        return np.maximum(1 - self.kurtosis * cautious(self.runs) * unexplained, 0)

    def _mixed(self, common: np.ndarray, fine: float, coarse: float) -> np.ndarray:
        return self.kurtosis * ((1 - common) * fine + common * min(self.kurtosis, _TAILS) * coarse)

    def _warn_if_rough(self) -> None:
        wide = isinstance(self.covariance, Factored)
        outputs = np.count_nonzero(self.covariance.diagonal()) if wide else self.directions
        if self.runs <= outputs or wide and outputs:
            scope = f" The radius covers only the {self.directions} leading directions." * wide
            warn(
                f"With {self.runs} fine runs for {outputs} outputs, the error bars may be far too "
                f"small. They need about four runs an output.{scope}"
            )
