"""The hand-derived gradient and exact Hessian of the cost of geodesic regression.

The cost is a chain, in the symbols of `cost`:

    point  ->  B = log(point)  ->  K = exp(-B_0 / 2) and E_i = exp(-W_i / 2)  ->  T_i = E_i K
           ->  M_i = T_i Y_i T_i'  ->  R_i = log(M_i)  ->  cost

The gradient goes back along it. A name such as `by_whiteners` is the derivative of the cost by that
link. The Hessian differentiates each line of the gradient in turn, and a name that starts with `d_`
is the change of that quantity along the given direction.

The links M and R are kept in the eigenbasis V of M, whose eigenvalues are m. There a large
eigenvalue never hides a small one, however far a matrix lies from the fit.
"""

from functools import cached_property

import numpy as np

from .._base.linalg import symmetrize, transpose
from .cost import Evaluation, GeodesicCost


class Derivatives:
    """The Euclidean gradient at the point of an evaluation, and products with the Hessian."""

    def __init__(self, evaluation: Evaluation) -> None:
        self._evaluation = evaluation
        cost, residuals = evaluation.cost, evaluation.residuals
        exponentials, count = evaluation.exponentials, len(cost.matrices)
        self._row_weights = 2 * cost.weights[:, None, None] / count
        self._slope_weight = 2 * cost.slope_penalty / count
        self._k, self._e = exponentials.value[0], exponentials.value[1:]
        inverses = exponentials.inverse
        self._frames = inverses[0] @ inverses[1:] @ residuals.vectors  # T^-1 V
        self._data = transpose(self._frames) * residuals.eigenvalues[:, :, None]  # V' T Y

        self._by_residuals = self._row_weights * residuals.into_basis(evaluation.errors)
        self._by_whitened = residuals.differences * self._by_residuals
        self._by_whiteners = 2 * residuals.vectors @ self._by_whitened @ self._data
        by_exponentials = _by_factors(self._by_whiteners, self._k, self._e)
        self._by_exponentials = exponentials.into_basis(by_exponentials)
        by_exponents = exponentials.out_of_basis(exponentials.differences * self._by_exponentials)
        self._by_coefficients = _by_coefficients(cost, by_exponents)
        self._by_coefficients[1:] += self._slope_weight * evaluation.slope_errors

    @cached_property
    def gradient(self) -> np.ndarray:
        return symmetrize(self._evaluation.coefficients.derivative(self._by_coefficients))

    def hessian(self, direction: np.ndarray) -> np.ndarray:
        """The change of the gradient along a direction."""
        cost, coefficients = self._evaluation.cost, self._evaluation.coefficients
        exponentials, residuals = self._evaluation.exponentials, self._evaluation.residuals

        # Forward, from the point to the residuals.
        d_coefficients = coefficients.derivative(direction)
        d_exponents = exponentials.into_basis(cost.exponents(d_coefficients))
        d_exponentials = exponentials.out_of_basis(exponentials.differences * d_exponents)
        d_k, d_e = d_exponentials[0], d_exponentials[1:]
        d_whiteners = d_e @ self._k + self._e @ d_k
        relative = transpose(residuals.vectors) @ d_whiteners @ self._frames  # V' dT T^-1 V
        d_whitened = 2 * symmetrize(relative * residuals.eigenvalues[:, None, :])
        d_residuals = residuals.differences * d_whitened

        # Back, by the product rule on each line of the gradient.
        d_by_whitened = residuals.differences * self._row_weights * d_residuals
        d_by_whitened += residuals.second_derivative(d_whitened, self._by_residuals)
        d_by_whitened += self._by_whitened @ relative  # since V' T Y changes by relative V' T Y
        d_by_whiteners = 2 * residuals.vectors @ d_by_whitened @ self._data
        d_by_exponentials = _by_factors(d_by_whiteners, self._k, self._e)
        d_by_exponentials += _by_factors(self._by_whiteners, d_k, d_e)
        d_by_exponents = exponentials.differences * exponentials.into_basis(d_by_exponentials)
        d_by_exponents += exponentials.second_derivative(d_exponents, self._by_exponentials)
        d_by_coefficients = _by_coefficients(cost, exponentials.out_of_basis(d_by_exponents))
        d_by_coefficients[1:] += self._slope_weight * d_coefficients[1:]
        bend = coefficients.second_derivative(
            coefficients.into_basis(direction), coefficients.into_basis(self._by_coefficients)
        )
        d_gradient = coefficients.derivative(d_by_coefficients) + coefficients.out_of_basis(bend)
        return symmetrize(d_gradient)


def _by_factors(by_whiteners: np.ndarray, k: np.ndarray, e: np.ndarray) -> np.ndarray:
    """The derivative by K, followed by those by each E_i, from those by T_i = E_i K."""
    by_k = np.sum(e @ by_whiteners, axis=0, keepdims=True)
    return symmetrize(np.concatenate([by_k, by_whiteners @ k]))


def _by_coefficients(cost: GeodesicCost, by_exponents: np.ndarray) -> np.ndarray:
    """The derivatives by B_0, ..., B_p: the adjoint of the linear map `GeodesicCost.exponents`."""
    by_slopes = np.tensordot(cost.covariates.T, by_exponents[1:], 1)
    return -np.concatenate([by_exponents[:1], by_slopes]) / 2
