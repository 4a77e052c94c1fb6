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

_COPIES = 6  # of a dense operator, while the curvature of an extra cost is added


@dataclass(frozen=True, eq=False)
class TangentGaussian:
    """The truth is ``factor @ expm(U) @ factor.T``. The vector of U is the `centre` plus a standard
    normal times `root`, which is a matrix or acts entry by entry. The error of the mean is a
    standard normal times `mean_root`."""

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
    """Reads the penalty as a prior, which counts its bias. The error then has the covariance
    (Hessian / 2)^-1, where the Gauss-Newton operator stands for the Hessian. An extra cost adds its
    own curvature.

    `spare` is the mean squared intrinsic error that fixed levels pass on, which the cost cannot
    see. Level 0 must be free.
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
        """Of level 0's error, whitened by the Cholesky factor of its point."""
        objective, point = self.objective, as_stack(self.point)
        at, q = objective.expansion(point), triangle(objective.terms.d)
        is_dense = isinstance(objective.terms.gamma, DenseGamma)
        inverse = objective.gauss_newton() if is_dense else objective.preconditioner
        if objective.extra is None:
            return 2 * _matrix(partial(inverse.apply, at), point, q)[:, :q]

        # As Gauss and Newton do, keep only the part of the extra curvature that is positive.
        size, without = len(point) * q, type(objective)(objective.terms)
        cure = "Write the extra_cost as a penalty, or use fewer outputs."
        check_memory(_COPIES * 8 * size**2, "The error bars of an extra_cost", cure)
        extra = _matrix(
            lambda u: objective.hessian(point, u) - without.hessian(point, u), point, size
        )
        extra = apply(lambda values: np.maximum(values, 0), symmetrize(extra))
        covariance = _matrix(partial(inverse.apply, at), point, size)
        return (
            2 * symmetrize(np.linalg.solve(np.eye(size) + covariance @ extra, covariance))[:q, :q]
        )


def _matrix(
    operator: Callable[[np.ndarray], np.ndarray], point: np.ndarray, rows: int
) -> np.ndarray:
    """The first rows of a symmetric operator, on tangent vectors that are whitened by the point."""
    (factors, whiteners), found = factor_pair(point), []
    for direction in np.eye(rows, len(point) * triangle(point.shape[-1])):
        tangent = congruence(factors, unvec(direction.reshape(len(point), -1)))
        found.append(vec(congruence(whiteners, operator(tangent))).ravel())
    return np.array(found)
