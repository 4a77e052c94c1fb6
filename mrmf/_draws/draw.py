"""One draw of the true mean and covariance, and what every posterior must offer."""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple, Protocol

import numpy as np

from .._base.low_rank import LowRank, Matrix


class Draw(NamedTuple):
    shift: np.ndarray  # of the mean, from the fit's
    covariance: Matrix
    distance: float  # intrinsic, from the fit's covariance, along its leading axes if it is wide
    seed: int | None = None  # for the shape of its runs, if it has any


class Posterior(Protocol):
    def draws(self, rng: np.random.Generator) -> Iterator[Draw]:
        """Without end. The first ones do not depend on how many are taken."""

    def warnings(self, of_radius: bool) -> list[str]:
        """Why the draws may mislead."""

    def storable(self) -> "Posterior":
        """The same, as a dataclass of arrays."""


def average(draws: Iterable[Draw]) -> Draw:
    """Of one posterior's draws, which are not kept. Wide ones keep their common basis, and get the
    mean variances."""
    count = 0
    totals: list[Any] = [0] * 4
    for draw in draws:
        count += 1
        matrix: Any = draw.covariance
        terms = [draw.shift, matrix]
        if isinstance(draw.covariance, LowRank):
            root, scale = matrix.rows.left, matrix.rows.scale
            terms = [draw.shift, root.T @ root, matrix.floor / scale**2, matrix.diagonal()]
        totals = [total + term for total, term in zip(totals, terms, strict=False)]
    shift, core, *by_output = (total / count for total in totals)
    if not by_output:
        return Draw(shift, core, 0.0)

    (basis,), (floor, variances) = matrix.rows.rights, by_output
    unscaled = LowRank.in_basis(basis, core, floor, np.ones(len(floor))).diagonal()
    scale = np.sqrt(variances / np.where(unscaled > 0, unscaled, 1))
    return Draw(shift, LowRank.in_basis(basis, core, floor, scale), 0.0)
