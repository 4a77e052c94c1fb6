"""Step 5, continued. Find the outputs that are constant, or that the others determine exactly.

The regression needs definite matrices, so it leaves those outputs out, and they are restored after.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import qr

from .._base.linalg import congruence, symmetrize
from .._base.messages import listing, named
from .._data import Design

_NULL = 1e-13  # an eigenvalue of a correlation matrix below this, times the largest, is zero
_MOST_NULL = 1e-6  # a larger eigenvalue is not zero, however coarsely the runs were stored
_TAKES_PART = 1e-4  # an output with a smaller weight in every dependence has only rounding error
_LEAST_SINGULAR = 1e-6  # over the largest. A dependence with less lies in constant outputs
_SOLE = 0.99  # a run with this share of an output's variation outweighs all the others
_ENOUGH = 8  # runs; among fewer, that happens by chance


@dataclass(frozen=True)
class Spectrum:
    """One level's sample covariance, with the null space of its correlation matrix."""

    covariance: np.ndarray
    scale: np.ndarray  # standard deviations; 0 for a constant column
    null: np.ndarray  # orthonormal columns, in standardised outputs; constant columns not included
    rank: int
    tolerance: float  # an eigenvalue of the correlations up to this counts as zero
    has_few_rows: bool  # whether the rank is limited by the number of distinct rows


def spectrum(design: Design, level: int) -> Spectrum:
    """Find the rank and the null space of a level's sample correlations."""
    (mean, scale), covariance = design.spread(level), design.moments(level)[1]
    rounding = design.layouts[level].rounding * np.abs(mean)
    inverse = np.divide(1, scale, out=np.zeros_like(scale), where=scale > 0)
    # A constant column gets eigenvalue -1, which keeps it apart from the dependent ones.
    values, vectors = np.linalg.eigh(covariance * inverse * inverse[:, None] - np.diag(scale == 0))
    # Runs that were stored in low precision keep a dependence only to within that precision.
    storage_error = design.layouts[level].rounding.max() ** 2 + np.max(rounding * inverse) ** 2
    tolerance = max(_NULL * values[-1], min(4 * storage_error, _MOST_NULL))
    varies = values > tolerance
    null = vectors[:, ~varies & (values > -0.5)]
    has_few_rows = bool(null.size) and not _has_distinct_rows(design, level, int(varies.sum()) + 2)
    return Spectrum(covariance, scale, null, int(varies.sum()), tolerance, has_few_rows)


@dataclass(frozen=True)
class Subspace:
    """The outputs that determine all the others: centred, all are ``basis @ outputs[columns]``."""

    columns: np.ndarray  # the outputs that are kept
    basis: np.ndarray
    dependent: np.ndarray  # the outputs that take part in an exact dependence, kept or not

    def extend(self, matrix: np.ndarray) -> np.ndarray:
        """The covariance of all the outputs, from that of the kept ones."""
        if len(matrix) == len(self.basis):
            return matrix
        return symmetrize(congruence(self.basis, matrix))


def describe(design: Design, constant: np.ndarray, subspace: Subspace | None = None) -> str | None:
    """A note for the user on constant and dependent fine outputs, or None if there are none."""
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


def varying_subspace(level: Spectrum, witness: Spectrum) -> Subspace:
    """The subspace in which a level varies.

    With few rows every sample is singular, and the level alone cannot show a dependence. It then
    inherits those of `witness`, the level with most rows, that its own rows obey too.
    """
    null = level.null if not level.has_few_rows else _inherited(level, witness)
    # A pivoted QR picks one output to drop for each dependence.
    dropped = qr(null.T, mode="r", pivoting=True)[1][: null.shape[1]] if null.size else []
    kept = level.scale > 0
    kept[dropped] = False
    columns = np.flatnonzero(kept)
    basis = np.eye(len(kept))[:, columns]
    if null.size:
        relation = -np.linalg.solve(null[dropped].T, null[columns].T)
        basis[dropped] = relation * level.scale[dropped, None] / level.scale[columns]
    dependent = np.flatnonzero(np.linalg.norm(null, axis=1) > _TAKES_PART)
    return Subspace(columns, basis, dependent)


def _inherited(level: Spectrum, witness: Spectrum) -> np.ndarray:
    """The part of the witness's null space that the level's rows obey too, as columns."""
    no_dependence = np.empty((len(level.scale), 0))
    if witness.has_few_rows or not witness.null.size:
        return no_dependence
    ratio = np.divide(
        level.scale, witness.scale, out=np.zeros_like(level.scale), where=witness.scale > 0
    )
    vectors, singular, _ = np.linalg.svd(ratio[:, None] * witness.null, full_matrices=False)
    candidates = vectors[:, singular > _LEAST_SINGULAR * singular[0]]
    in_outputs = candidates / np.where(level.scale > 0, level.scale, 1)[:, None]
    values, rotation = np.linalg.eigh(in_outputs.T @ level.covariance @ in_outputs)
    obeyed = values <= level.tolerance
    # If the rows span all that they can among the candidates, the rest is zero by counting alone.
    return candidates @ rotation[:, obeyed] if (~obeyed).sum() < level.rank else no_dependence


def _has_distinct_rows(design: Design, level: int, count: int) -> bool:
    """Whether the level has at least `count` different rows."""
    seen: set[bytes] = set()
    for block in design.blocks(level):
        for row in block:
            seen.add(row.tobytes())
            if len(seen) >= count:
                return True
    return False
