"""The cost of geodesic regression, written to be read beside its formula.

    (1 / n) [ sum over rows i of  w_i |R_i - C_i|^2  +  mu  sum over j of  |B_j - reference_j|^2 ]

    R_i = log(T_i Y_i T_i'),    T_i = exp(-W_i / 2) exp(-B_0 / 2),    W_i = sum over j of z_ij B_j

Row i has the matrix Y_i and the covariates z_i. The intercept is exp(B_0), and B_1, ..., B_p are
the slopes. T_i whitens the fitted matrix, so R_i is the residual of `Curve`, and |R_i| is the
distance from the fit to Y_i. With w = 1, C = 0 and mu = 0, this is least squares.

With coarse matrices, the control variate C_i is the coarse residual times the *gain*, which is the
coefficient in the regression of fine residuals on coarse ones. Up to a factor and a constant, the
first sum is then the Mahalanobis distance of the paired residuals. That is the paper's cost with a
fixed coarse level, and with a model for the mean.

The penalty has two parts. One is the second sum. The other is a last row, counted in n, that has
the weight lambda and no control variate. It adds lambda times the squared distance to a reference
matrix.

The unknown is the stack of the p + 1 SPD matrices exp(B_0), ..., exp(B_p).
"""

from typing import NamedTuple

import numpy as np

from .._base.linalg import eigh_spd, whitened_logs
from .matrix_function import Exponential, Logarithm


class GeodesicCost(NamedTuple):
    """The data of the cost. The matrices are whitened by the intercept that the solver starts
    from, so that neither the cost nor the solver's path depends on the outputs' units."""

    covariates: np.ndarray  # z, of shape (n, p)
    matrices: np.ndarray  # Y, of shape (n, d, d)
    weights: np.ndarray  # w, of shape (n,)
    controls: np.ndarray | float = 0.0  # C, of shape (n, d, d)
    slope_penalty: float = 0.0  # mu
    reference_slopes: np.ndarray | float = 0.0  # of shape (p, d, d)

    def exponents(self, coefficients: np.ndarray) -> np.ndarray:
        """The exponents in T, from the stack B_0, ..., B_p: -B_0 / 2, and then each -W_i / 2."""
        tangents = np.tensordot(self.covariates, coefficients[1:], 1)
        return -np.concatenate([coefficients[:1], tangents]) / 2


class Evaluation:
    """The cost at one point, with the steps on the way to it, which its derivatives need."""

    def __init__(self, cost: GeodesicCost, point: np.ndarray) -> None:
        self.cost, self.point = cost, point
        eigenvalues, eigenvectors = eigh_spd(point)
        self.coefficients = Logarithm(np.log(eigenvalues), eigenvectors)  # B
        self.exponentials = Exponential(*np.linalg.eigh(cost.exponents(self.coefficients.value)))
        whiteners = self.exponentials.value[1:] @ self.exponentials.value[0]  # T
        self.residuals = Logarithm(*whitened_logs(whiteners, cost.matrices))  # R

        self.errors = self.residuals.value - cost.controls
        self.slope_errors = self.coefficients.value[1:] - cost.reference_slopes
        squares = cost.weights @ np.sum(self.errors**2, axis=(1, 2))
        penalty = cost.slope_penalty * np.sum(self.slope_errors**2)
        self.value = float(squares + penalty) / len(cost.matrices)
