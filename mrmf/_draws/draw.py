"""One draw of the true mean and covariance, and what every posterior must offer."""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple, Protocol

import numpy as np

from .._base.low_rank import LowRank, Matrix


class Draw(NamedTuple):
    shift: np.ndarray  # of the mean, from the fit's
    covariance: Matrix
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
    """Of one posterior's draws. Wide ones keep their common basis, and get the mean variances."""
    shifts, variances = [], []
    matrices: list[Any] = []
    for draw in draws:
        shifts.append(draw.shift)
        matrices.append(draw.covariance)
        variances.append(draw.covariance.diagonal())  # the slow part, for wide data
    shift, count = np.mean(shifts, axis=0), len(matrices)
    if isinstance(matrices[0], np.ndarray):
        return Draw(shift, np.asarray(sum(matrices)) / count, 0.0)

    (basis,) = matrices[0].rows.rights
    core = np.asarray(sum(m.rows.left.T @ m.rows.left for m in matrices)) / count
    floor = np.asarray(sum(m.floor / m.rows.scale**2 for m in matrices)) / count
    unscaled = LowRank.in_basis(basis, core, floor, np.ones(len(floor))).diagonal()
    scale = np.sqrt(np.mean(variances, axis=0) / np.where(unscaled > 0, unscaled, 1))
    return Draw(shift, LowRank.in_basis(basis, core, floor, scale), 0.0)
