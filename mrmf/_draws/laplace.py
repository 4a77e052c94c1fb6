"""Draws for a solved regression: Gaussian in the tangent space, with the curvature of its cost."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from .._base.checks import check_memory
from .._base.linalg import (
    apply,
    compose,
    congruence,
    factor_pair,
    parallel_rotation,
    symmetrize,
    triangle,
    unvec,
    upper,
    vec,
)
from .._regression import DenseGamma, EntrywiseEquations, Objective, as_stack
from .draw import Draw

_COPIES = 6  # of a dense operator are in memory while an extra cost's curvature is added


@dataclass(frozen=True, eq=False)
class TangentGaussian:
    """A posterior under which the logarithm of the true covariance is Gaussian.

    The truth is ``factor @ expm(U) @ factor.T``. The vector of U is the `centre` plus a standard
    normal times `root`, which is a matrix or acts entry by entry. The error of the mean is a
    standard normal times `mean_root`.
    """

    factor: np.ndarray
    root: np.ndarray
    mean_root: np.ndarray
    centre: np.ndarray | float = 0.0
    doubts: tuple[str, ...] = ()  # what the estimator found against the error bars

    def draws(self, rng: np.random.Generator) -> Iterator[Draw]:
        while True:
            normal = rng.standard_normal(triangle(len(self.factor)))
            tangent = normal @ self.root if self.root.ndim == 2 else normal * self.root
            logs, vectors = np.linalg.eigh(unvec(self.centre + tangent))
            covariance = symmetrize(compose(self.factor @ vectors, np.exp(logs)))
            shift = rng.standard_normal(len(self.mean_root)) @ self.mean_root
            yield Draw(shift, covariance, float(np.linalg.norm(logs)))

    def warnings(self, of_radius: bool) -> list[str]:
        return list(self.doubts)

    def storable(self) -> "TangentGaussian":
        return self


@dataclass(frozen=True, eq=False)
class Laplace:
    """The posterior of a solved regression, by Laplace's approximation at its solution `point`.

    It reads the penalty as a prior, which counts its bias. The cost is twice a negative log
    density, so the error has the covariance 2 H^-1. The Gauss-Newton operator stands for the
    Hessian H, and an extra cost adds its curvature.

    `spare` is the mean squared intrinsic error that fixed levels pass on, which the cost cannot
    see. `mean_root` is as in `TangentGaussian`. Level 0 must be free.
    """

    objective: Objective
    point: np.ndarray
    spare: float = 0.0
    mean_root: np.ndarray | None = None

    def draws(self, rng: np.random.Generator) -> Iterator[Draw]:
        return self._gaussian.draws(rng)

    def warnings(self, of_radius: bool) -> list[str]:
        return []

    def storable(self) -> TangentGaussian:
        return self._gaussian

    @cached_property
    def _gaussian(self) -> TangentGaussian:
        """The approximation itself, which is computed on first use."""
        terms, point = self.objective.terms, as_stack(self.point)
        cholesky, q = np.linalg.cholesky(point[0]), triangle(terms.d)
        factor = terms.scales[0] @ cholesky
        mean_root = np.empty((0, terms.d)) if self.mean_root is None else self.mean_root
        if isinstance(terms.gamma, DenseGamma) or self.objective.extra:
            values, vectors = np.linalg.eigh(self._dense_covariance() + self.spare / q * np.eye(q))
            root = compose(vectors, np.sqrt(np.maximum(values, 0)))
            return TangentGaussian(factor, root, mean_root)

        # Any other Gamma gives errors that are independent in some axes, as they are at its means.
        equations = terms.normal_equations(terms.ridge)
        assert isinstance(equations, EntrywiseEquations)
        root = np.array(np.sqrt(equations.inverse[..., 0, 0] + self.spare / q))
        if equations.axes is None:
            return TangentGaussian(factor, root, mean_root)
        whitened = terms.anchor_frames[0] @ cholesky
        rotation = parallel_rotation(whitened.T, equations.axes[0])
        return TangentGaussian(factor @ rotation, upper(root), mean_root)

    def _dense_covariance(self) -> np.ndarray:
        """The covariance 2 H^-1 of level 0's error, whitened by its point's Cholesky factor."""
        objective, point = self.objective, as_stack(self.point)
        expansion, q = objective.expansion(point), triangle(objective.terms.d)
        is_dense = isinstance(objective.terms.gamma, DenseGamma)
        gauss_newton = objective.gauss_newton() if is_dense else objective.preconditioner
        apply_inverse = partial(gauss_newton.apply, expansion)
        if objective.extra is None:
            return 2 * _as_matrix(apply_inverse, point, q)[:, :q]

        size = len(point) * q
        cure = "Write the extra_cost as a penalty, or use fewer outputs."
        check_memory(_COPIES * 8 * size**2, "The error bars of an extra_cost", cure)

        # With the Gauss-Newton operator G and the extra curvature E, H^-1 = (I + G^-1 E)^-1 G^-1.
        extra = _extra_curvature(objective, point, size)
        inverse = _as_matrix(apply_inverse, point, size)
        inverse_hessian = np.linalg.solve(np.eye(size) + inverse @ extra, inverse)
        return 2 * symmetrize(inverse_hessian)[:q, :q]


def _extra_curvature(objective: Objective, point: np.ndarray, size: int) -> np.ndarray:
    """The Hessian of the objective's extra cost, of which only the positive part is kept.

    The Gauss-Newton operator, to which it is added, has no negative curvature either.
    """
    without_extra = type(objective)(objective.terms)

    def extra_hessian(tangent: np.ndarray) -> np.ndarray:
        return objective.hessian(point, tangent) - without_extra.hessian(point, tangent)

    hessian = symmetrize(_as_matrix(extra_hessian, point, size))
    return apply(lambda values: np.maximum(values, 0), hessian)


def _as_matrix(
    operator: Callable[[np.ndarray], np.ndarray], point: np.ndarray, rows: int
) -> np.ndarray:
    """The first rows of a symmetric operator's matrix, in coordinates whitened by the point."""
    factors, whiteners = factor_pair(point)
    images = []
    for direction in np.eye(rows, len(point) * triangle(point.shape[-1])):
        tangent = congruence(factors, unvec(direction.reshape(len(point), -1)))
        images.append(vec(congruence(whiteners, operator(tangent))).ravel())
    return np.array(images)
