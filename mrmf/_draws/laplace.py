"""Draws for a solved regression: Gaussian in the tangent space, with the curvature of its cost."""

import copy
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._base.linalg import compose, factor_pair, symmetrize, triangle, unvec, vec
from .._regression import Objective, as_stack
from .draw import Draw


@dataclass(frozen=True, eq=False)
class TangentGaussian:
    """The truth is ``factor @ expm(U) @ factor.T``, where the vector of U is standard normal times
    `root`, a matrix or a number. The error of the mean is standard normal times `mean_root`."""

    factor: np.ndarray
    root: np.ndarray
    mean_root: np.ndarray

    def draws(self, rng: np.random.Generator) -> Iterator[Draw]:
        while True:
            tangent = np.dot(rng.standard_normal(triangle(len(self.factor))), self.root)
            logs, vectors = np.linalg.eigh(unvec(tangent))
            covariance = symmetrize(compose(self.factor @ vectors, np.exp(logs)))
            shift = rng.standard_normal(len(self.mean_root)) @ self.mean_root
            yield Draw(shift, covariance, float(np.linalg.norm(logs)))

    def warnings(self, of_radius: bool) -> list[str]:
        return []

    def storable(self) -> "TangentGaussian":
        return self


@dataclass(frozen=True, eq=False)
class Laplace:
    """Reads the penalty as a prior, which counts its bias. The error then has the covariance
    (Hessian / 2)^-1, where the Gauss-Newton operator stands for the Hessian.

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
        (factors, whiteners), q = factor_pair(point), triangle(terms.d)
        if terms.gamma.precision is None:  # the noise is isotropic
            root = np.array(np.sqrt(1 / terms.stiffness[0] + self.spare / q))
        else:
            objective, rows = copy.copy(self.objective), []  # empty caches: it is built here
            for direction in unvec(np.eye(q)):
                tangent = np.zeros_like(point)
                tangent[0] = factors[0] @ direction @ factors[0].T
                step = objective.precondition(point, tangent)[0]
                rows.append(vec(whiteners[0] @ step @ whiteners[0].T))
            values, vectors = np.linalg.eigh(2 * np.array(rows) + self.spare / q * np.eye(q))
            root = compose(vectors, np.sqrt(np.maximum(values, 0)))
        mean_root = np.empty((0, terms.d)) if self.mean_root is None else self.mean_root
        return TangentGaussian(terms.scales[0] @ factors[0], root, mean_root)
