"""One draw of the true mean and covariance, and what every posterior must offer."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np

from .._base.low_rank import LowRank, column_slices


@dataclass(frozen=True, eq=False)
class ScaledLowRank:
    """A wide covariance, ``D (basis.T @ core @ basis + diag(floor)) D`` with ``D = diag(scale)``.

    All the draws of a fit share the basis, so each takes about the memory of three runs.
    """

    basis: np.ndarray
    core: np.ndarray
    floor: np.ndarray
    scale: np.ndarray

    def __len__(self) -> int:
        return len(self.floor)

    def __matmul__(self, vectors: np.ndarray) -> np.ndarray:
        rows = vectors.T * self.scale
        return ((rows @ self.basis.T @ self.core @ self.basis + rows * self.floor) * self.scale).T

    def diagonal(self) -> np.ndarray:
        return self._variances

    @cached_property
    def _variances(self) -> np.ndarray:
        blocks = (self.basis[:, part] for part in column_slices(*self.basis.shape))
        inside = np.concatenate([np.einsum("kj,kj->j", self.core @ b, b) for b in blocks])
        return (np.maximum(inside, 0) + self.floor) * self.scale**2

    def factored(self) -> LowRank:
        values, vectors = np.linalg.eigh(self.core)
        rows = vectors.T @ self.basis * self.scale
        return LowRank(rows, np.maximum(values, 0), self.floor * self.scale**2)

    def dense(self) -> np.ndarray:
        return self.factored().dense()


class Draw(NamedTuple):
    shift: np.ndarray  # of the mean, from the fit's
    covariance: np.ndarray | ScaledLowRank
    distance: float  # intrinsic, from the fit's covariance, in the directions of its regression
    seed: int | None = None  # for the shape of its runs, if it has any


class Posterior(Protocol):
    def draws(self, rng: np.random.Generator) -> Iterator[Draw]:
        """Without end. The first ones do not depend on how many are taken."""

    def warnings(self, of_radius: bool) -> list[str]:
        """Why the draws may mislead."""

    def storable(self) -> "Posterior":
        """The same, as a dataclass of arrays."""


def average(draws: Iterable[Draw]) -> Draw:
    shifts, variances = [], []
    matrices: list[Any] = []
    for draw in draws:
        shifts.append(draw.shift)
        matrices.append(draw.covariance)
        variances.append(draw.covariance.diagonal())  # the slow part, for wide data
    shift, first = np.mean(shifts, axis=0), matrices[0]
    if not isinstance(first, ScaledLowRank):
        return Draw(shift, np.asarray(sum(matrices)) / len(matrices), 0.0)
    core = np.asarray(sum(m.core for m in matrices)) / len(matrices)
    floor = np.asarray(sum(m.floor for m in matrices)) / len(matrices)
    plain = ScaledLowRank(first.basis, core, floor, np.ones(len(floor))).diagonal()
    scale = np.sqrt(np.mean(variances, axis=0) / np.where(plain > 0, plain, 1))
    return Draw(shift, ScaledLowRank(first.basis, core, floor, scale), 0.0)
