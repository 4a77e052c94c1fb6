"""The coordinates in which the default poses its regression, for narrow and for wide data."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import qr

from .._base.checks import is_positive_definite
from .._base.linalg import ROUNDING, congruence, factor_pair, symmetrize
from .._base.low_rank import COMPONENTS, LowRank, Matrix, product
from .._base.messages import listing, named
from .._data import Design
from .pooling import total_variance
from .standardise import Standardised

_NULL = 1e-13  # an eigenvalue of a correlation matrix below this, times the largest, is zero
_SOLE = 0.99  # a run with this share of an output's variation outweighs all the others
_ENOUGH = 8  # runs; among fewer, that happens by chance
ROWS_PER_DIRECTION = 4  # the fewest with which a sample covariance is worth regressing on


@dataclass(frozen=True)
class Spectrum:
    """One level's sample moments, with the null space of its correlation matrix."""

    covariance: np.ndarray
    scale: np.ndarray  # standard deviations; 0 for a constant column
    null: np.ndarray  # orthonormal columns, in standardised outputs; constant columns not included
    rank: int
    tolerance: float
    few: bool  # whether the rank is limited by the number of distinct rows


def spectrum(design: Design, level: int) -> Spectrum:
    (mean, scale), covariance = design.spread(level), design.moments(level)[1]
    rounding = design.layouts[level].rounding * np.abs(mean)
    inverse = np.divide(1, scale, out=np.zeros_like(scale), where=scale > 0)
    # A constant column gets eigenvalue -1, which keeps it apart from the dependent ones.
    values, vectors = np.linalg.eigh(covariance * inverse * inverse[:, None] - np.diag(scale == 0))
    stored = design.layouts[level].rounding.max() ** 2 + np.max(rounding * inverse) ** 2
    tolerance = max(_NULL * values[-1], min(4 * stored, 1e-6))
    varies = values > tolerance
    null = vectors[:, ~varies & (values > -0.5)]
    few = bool(null.size) and not _has_distinct_rows(design, level, int(varies.sum()) + 2)
    return Spectrum(covariance, scale, null, int(varies.sum()), tolerance, few)


@dataclass(frozen=True)
class Subspace:
    """All the outputs, centred, are ``basis @ outputs[columns]``."""

    columns: np.ndarray
    basis: np.ndarray
    dependent: np.ndarray

    def extend(self, matrix: np.ndarray) -> np.ndarray:
        return (
            matrix if len(matrix) == len(self.basis) else symmetrize(congruence(self.basis, matrix))
        )


def describe(design: Design, constant: np.ndarray, subspace: Subspace | None = None) -> str | None:
    """What a user should be told of the fine outputs, if anything."""
    dependent = subspace.dependent if subspace else constant[:0]
    if subspace and len(dependent) and _rests_on_one_run(design.rows(0)[:, dependent]):
        return (
            "One fine run outweighs all the others in some outputs, so the runs cannot show every "
            f"way in which columns {listing(design.layouts[0].labels(dependent))} vary. The "
            f"estimate is semidefinite, of rank {len(subspace.columns)}. If you need an inverse, "
            "make more fine runs."
        )
    findings = []
    if labels := design.layouts[0].labels(constant):
        findings.append(f"{named('column', labels)} {'is' if len(labels) == 1 else 'are'} constant")
    if labels := design.layouts[0].labels(dependent):
        findings.append(f"columns {listing(labels)} depend linearly on each other")
    if not findings:
        return None
    rank = f", of rank {len(subspace.columns)}" if subspace else ""
    return (
        f"In the fine runs, {' and '.join(findings)}. The estimate is semidefinite{rank}. If the "
        "model is really so and you need an inverse, drop the redundant columns."
    )


def _rests_on_one_run(rows: np.ndarray) -> bool:
    """Whether one run makes nearly all of some column's squared deviations from its median."""
    squares = (rows - np.median(rows, axis=0)) ** 2
    return len(rows) >= _ENOUGH and bool((squares.max(axis=0) > _SOLE * squares.sum(axis=0)).any())


def varying_subspace(own: Spectrum, witness: Spectrum) -> Subspace:
    """The subspace in which a level varies.

    With few rows every sample is singular, and the level alone cannot show a dependence. It then
    inherits those of `witness`, the level with most rows, that its own rows obey too.
    """
    null = own.null if not own.few else _inherited(own, witness)
    dropped = qr(null.T, mode="r", pivoting=True)[1][: null.shape[1]] if null.size else []
    kept = own.scale > 0
    kept[dropped] = False
    columns = np.flatnonzero(kept)
    basis = np.eye(len(kept))[:, columns]
    if null.size:
        relation = -np.linalg.solve(null[dropped].T, null[columns].T)
        basis[dropped] = relation * own.scale[dropped, None] / own.scale[columns]
    dependent = np.flatnonzero(np.linalg.norm(null, axis=1) > 1e-4)
    return Subspace(columns, basis, dependent)


def _inherited(own: Spectrum, witness: Spectrum) -> np.ndarray:
    none = np.empty((len(own.scale), 0))
    if witness.few or not witness.null.size:
        return none
    ratio = np.divide(
        own.scale, witness.scale, out=np.zeros_like(own.scale), where=witness.scale > 0
    )
    vectors, singular, _ = np.linalg.svd(ratio[:, None] * witness.null, full_matrices=False)
    candidates = vectors[:, singular > 1e-6 * singular[0]]
    raw = candidates / np.where(own.scale > 0, own.scale, 1)[:, None]
    values, rotation = np.linalg.eigh(raw.T @ own.covariance @ raw)
    obeyed = values <= own.tolerance
    # If the rows span all that they can among the candidates, the rest is zero by counting alone.
    return candidates @ rotation[:, obeyed] if (~obeyed).sum() < own.rank else none


def _has_distinct_rows(design: Design, level: int, count: int) -> bool:
    seen: set[bytes] = set()
    for block in design.blocks(level):
        for row in block:
            seen.add(row.tobytes())
            if len(seen) >= count:
                return True
    return False


def definite(semidefinite: np.ndarray) -> np.ndarray:
    """With a ridge at the level of its own rounding error.

    Smooth outputs are all but dependent, so any sum or product of their covariances can come out
    indefinite. Every matrix that the default makes for its regression passes through here.
    """
    ridge = ROUNDING * len(semidefinite) * np.diag(semidefinite.diagonal())
    return symmetrize(semidefinite) + ridge


@dataclass(frozen=True)
class Basis(ABC):
    fine: Standardised
    projection: np.ndarray  # standardised rows times this are in the basis
    imputed: LowRank  # the imputed covariance, in standardised outputs
    note: str | None  # what a user should be told of constant and dependent outputs

    def restrict(self, covariance: Matrix) -> np.ndarray:
        return definite(self.projection.T @ (covariance @ self.projection))

    @cached_property
    def matrix(self) -> np.ndarray:
        """The imputed covariance in the basis."""
        return self.restrict(self.imputed)

    @abstractmethod
    def matched_covariance(self, level: int, covariance: LowRank) -> np.ndarray | None:
        """A coarse level's covariance in the basis, if it can serve as a reference."""

    @abstractmethod
    def variance(self, covariance: LowRank) -> float:
        """One number for the size of a covariance of the standardised outputs."""

    @abstractmethod
    def covariance(self, regressed: np.ndarray) -> Matrix:
        """From the basis to all the outputs, in their own units."""

    @abstractmethod
    def mean(self, standardised: np.ndarray) -> np.ndarray:
        """From the standardised outputs to all of them, in their own units."""


@dataclass(frozen=True)
class Outputs(Basis):
    """For narrow data: the outputs in their own units, less any that the others determine."""

    subspace: Subspace

    def matched_covariance(self, level: int, covariance: LowRank) -> np.ndarray | None:
        """If that level has every output, and is definite in them."""
        match = self.fine.matches[level]
        if not match.matched.all():
            return None
        matrix = self.restrict(match.covariance(covariance, self.fine.scale))
        return matrix if is_positive_definite(matrix, 2 * ROUNDING) else None  # twice the ridge

    def variance(self, covariance: LowRank) -> float:
        """Relative to the imputed covariance, so that every direction counts alike."""
        rows = covariance.rows @ self._whitener
        squares = covariance.weights @ rows**2 + covariance.floor @ self._whitener**2
        return float(squares.sum())

    @cached_property
    def _whitener(self) -> np.ndarray:
        return self.projection @ factor_pair(self.matrix)[1].T

    def covariance(self, regressed: np.ndarray) -> np.ndarray:
        return self.subspace.extend(regressed)

    def mean(self, standardised: np.ndarray) -> np.ndarray:
        return self.fine.centre + self.subspace.basis @ (standardised @ self.projection)


@dataclass(frozen=True)
class LeadingAxes(Basis):
    """For wide data: the leading principal axes of the imputed covariance."""

    def matched_covariance(self, level: int, covariance: LowRank) -> None:
        """The axes were chosen where the estimate is large, so no reference would seem to agree."""

    def variance(self, covariance: LowRank) -> float:
        return total_variance(covariance)

    def covariance(self, regressed: np.ndarray) -> LowRank:
        """Beyond the axes it is the imputed covariance."""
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
    constant = np.setdiff1d(np.arange(design.d), fine.columns)
    if not fine.narrow:
        count = max(design.sizes[0] // ROWS_PER_DIRECTION, 1)
        count = min(count, COMPONENTS // 2)  # the later of the kept axes are poorly known
        axes = imputed.leading_axes(count)[1]
        return LeadingAxes(fine, axes.T, imputed, describe(design, constant))

    own = spectrum(design, 0)
    same = [level for level in design.levels if design.has_same_outputs(level)]
    witness = spectrum(design, max(same, key=design.sizes.__getitem__)) if own.few else own
    subspace = varying_subspace(own, witness)
    # Least squares projects the standardised outputs onto the subspace.
    scale = fine.scale[np.searchsorted(fine.columns, subspace.columns)]
    span = subspace.basis[fine.columns] * scale / fine.scale[:, None]
    projection = np.linalg.solve(span.T @ span, span.T).T * scale
    return Outputs(fine, projection, imputed, describe(design, constant, subspace), subspace)
