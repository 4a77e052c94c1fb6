"""One draw of the true mean and covariance, and what every posterior must offer."""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple, Protocol

import numpy as np

from .._base.low_rank import LowRank, Matrix


class Draw(NamedTuple):
    """A true mean and covariance that the data leave plausible."""

    shift: np.ndarray  # of the mean, from the fit's
    covariance: Matrix
    distance: float  # intrinsic, from the fit's covariance, along its leading axes if it is wide
    seed: int | None = None  # fixes the shape of its simulated runs, if the posterior knows one


class Posterior(Protocol):
    """A source of draws, from which a fit takes its error bars."""

    def draws(self, rng: np.random.Generator) -> Iterator[Draw]:
        """Yield draws without end. The first ones do not depend on how many are taken."""

    def warnings(self, of_radius: bool) -> list[str]:
        """The reasons why intervals may mislead, or why the error radius may if `of_radius`."""

    def storable(self) -> "Posterior":
        """A posterior with the same draws, as a dataclass of arrays that can be saved."""


def average(draws: Iterable[Draw]) -> Draw:
    """The mean of one posterior's draws, which are read one at a time and not kept.

    The mean of wide draws is not of low rank, since each scales the outputs differently. In its
    place comes their mean before that scaling, in their common basis, scaled to the mean variances.
    """
    count = 0
    totals: list[np.ndarray] = []
    for draw in draws:
        terms = _terms_to_average(draw)
        totals = list(map(np.add, totals, terms)) if totals else terms
        count += 1
    means = [total / count for total in totals]
    if not isinstance(draw.covariance, LowRank):
        shift, covariance = means
        return Draw(shift, covariance, 0.0)

    shift, in_basis, floor, variances = means
    rows: Any = draw.covariance.rows
    (basis,) = rows.rights
    unscaled = LowRank.in_basis(basis, in_basis, floor, np.ones(len(floor))).diagonal()
    scale = np.sqrt(variances / np.where(unscaled > 0, unscaled, 1))
    return Draw(shift, LowRank.in_basis(basis, in_basis, floor, scale), 0.0)


def _terms_to_average(draw: Draw) -> list[np.ndarray]:
    """The arrays of a draw that `average` takes the means of.

    They are its shift and its covariance. A wide covariance was made by `LowRank.in_basis`, and
    gives its matrix in the basis, its floor before the scaling, and its variances.
    """
    covariance = draw.covariance
    if not isinstance(covariance, LowRank):
        return [draw.shift, covariance]
    rows: Any = covariance.rows
    unscaled_floor = covariance.floor / rows.scale**2
    return [draw.shift, rows.left.T @ rows.left, unscaled_floor, covariance.diagonal()]
