"""Find the subspace in which the fine outputs vary."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import qr

from .._base.linalg import congruence, symmetrize
from .._base.messages import listing, named
from .._data import Design

_NULL = 1e-13  # an eigenvalue of a correlation matrix below this, times the largest, is zero
_SOLE = 0.99  # a run with this share of an output's variation outweighs all the others
_ENOUGH = 8  # runs; among fewer, that happens by chance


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
