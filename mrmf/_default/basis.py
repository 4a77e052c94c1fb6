"""Step 5, continued. Choose the coordinates of the regression, for narrow and for wide data."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._base.checks import is_positive_definite
from .._base.linalg import ROUNDING, factor_pair, symmetrize
from .._base.low_rank import COMPONENTS, LowRank, Matrix, product
from .._data import Design
from .pooling import total_variance
from .standardise import Standardised
from .subspace import Subspace, describe, spectrum, varying_subspace

ROWS_PER_DIRECTION = 4  # the fewest with which a sample covariance is worth regressing on


def definite(semidefinite: np.ndarray) -> np.ndarray:
    """A semidefinite matrix made definite, by a ridge at the level of its rounding error.

    Smooth outputs are all but dependent, so any sum or product of their covariances can come out
    indefinite. Every matrix that the default makes for its regression passes through here.
    """
    ridge = ROUNDING * len(semidefinite) * np.diag(semidefinite.diagonal())
    return symmetrize(semidefinite) + ridge


@dataclass(frozen=True)
class Basis(ABC):
    """The coordinates of the regression, with the maps into them and back to the outputs."""

    fine: Standardised
    projection: np.ndarray  # standardised rows times this are in the basis
    imputed: LowRank  # the imputed covariance, in standardised outputs
    note: str | None  # what a user should be told of constant and dependent outputs

    def restrict(self, covariance: Matrix) -> np.ndarray:
        """A covariance of the standardised outputs, as a definite matrix in the basis."""
        return definite(self.projection.T @ (covariance @ self.projection))

    @cached_property
    def matrix(self) -> np.ndarray:
        """The imputed covariance in the basis."""
        return self.restrict(self.imputed)

    @abstractmethod
    def matched_covariance(self, level: int, covariance: LowRank) -> np.ndarray | None:
        """A coarse level's covariance in the basis, or None if it cannot be a reference."""

    @abstractmethod
    def variance(self, covariance: LowRank) -> float:
        """One number for the size of a covariance of the standardised outputs."""

    @abstractmethod
    def covariance(self, regressed: np.ndarray) -> Matrix:
        """The covariance of all the outputs in their units, from the regression's solution."""

    @abstractmethod
    def mean(self, standardised: np.ndarray) -> np.ndarray:
        """The mean of all the outputs in their units, from that of the standardised ones."""


@dataclass(frozen=True)
class Outputs(Basis):
    """The basis of narrow data: the outputs in their units, less any that the others determine."""

    subspace: Subspace

    def matched_covariance(self, level: int, covariance: LowRank) -> np.ndarray | None:
        """The level's covariance, if it matches every output and is definite in them."""
        match = self.fine.matches[level]
        if not match.matched.all():
            return None
        matrix = self.restrict(match.covariance(covariance, self.fine.scale))
        return matrix if is_positive_definite(matrix, 2 * ROUNDING) else None  # twice the ridge

    def variance(self, covariance: LowRank) -> float:
        """The trace once the imputed covariance is whitened, so all directions count alike."""
        rows = covariance.rows @ self._whitener
        squares = covariance.weights @ rows**2 + covariance.floor @ self._whitener**2
        return float(squares.sum())

    @cached_property
    def _whitener(self) -> np.ndarray:
        """The map of standardised rows to coordinates where the imputed covariance is I."""
        return self.projection @ factor_pair(self.matrix)[1].T

    def covariance(self, regressed: np.ndarray) -> np.ndarray:
        return self.subspace.extend(regressed)

    def mean(self, standardised: np.ndarray) -> np.ndarray:
        return self.fine.centre + self.subspace.basis @ (standardised @ self.projection)


@dataclass(frozen=True)
class LeadingAxes(Basis):
    """The basis of wide data: the leading principal axes of the imputed covariance."""

    def matched_covariance(self, level: int, covariance: LowRank) -> None:
        """None, since no coarse covariance serves as a reference for wide data.

        The axes were chosen where the estimate is large, so no reference would seem to agree along
        them.
        """

    def variance(self, covariance: LowRank) -> float:
        return total_variance(covariance)

    def covariance(self, regressed: np.ndarray) -> LowRank:
        """The imputed covariance, with its part along the axes mapped to the regressed one."""
        imputed, axes = self.imputed, self.projection
        change = np.linalg.cholesky(regressed) @ factor_pair(self.matrix)[1]
        shift = imputed.rows @ axes @ (change.T - np.eye(len(change)))
        rows = product(np.hstack([np.eye(len(shift)), shift]), imputed.rows, axes.T)
        return self.fine.in_outputs(LowRank(rows, imputed.weights, imputed.floor))

    def mean(self, standardised: np.ndarray) -> np.ndarray:
        mean = self.fine.centre.copy()
        mean[self.fine.columns] += standardised * self.fine.scale
        return mean


def choose_basis(design: Design, fine: Standardised, imputed: LowRank) -> Basis:
    """The basis for these fine rows, whose imputed covariance is `imputed`."""
    constant = np.setdiff1d(np.arange(design.d), fine.columns)
    if not fine.narrow:
        count = max(design.sizes[0] // ROWS_PER_DIRECTION, 1)
        count = min(count, COMPONENTS // 2)  # the later of the kept axes are poorly known
        axes = imputed.leading_axes(count)[1]
        return LeadingAxes(fine, axes.T, imputed, describe(design, constant))

    fine_spectrum = spectrum(design, 0)
    alike_levels = [level for level in design.levels if design.has_same_outputs(level)]
    longest_level = max(alike_levels, key=design.sizes.__getitem__)
    witness = spectrum(design, longest_level) if fine_spectrum.has_few_rows else fine_spectrum
    subspace = varying_subspace(fine_spectrum, witness)

    # Least squares projects the standardised outputs onto the subspace.
    scale = fine.scale[np.searchsorted(fine.columns, subspace.columns)]
    span = subspace.basis[fine.columns] * scale / fine.scale[:, None]
    projection = np.linalg.solve(span.T @ span, span.T).T * scale
    return Outputs(fine, projection, imputed, describe(design, constant, subspace), subspace)
