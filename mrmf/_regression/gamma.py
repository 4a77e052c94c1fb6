"""Gamma, the covariance of a regression's residuals, as the cost and its derivatives use it."""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np
from scipy.linalg import block_diag, lapack

from .. import spd
from .._base.linalg import congruence, congruence_matrix, factor_pair, transpose, unvec, vec
from .geometry import AFFINE

Levels = tuple[tuple[int, ...], ...]  # the levels of each group

JITTER = 1e-13  # the share of a diagonal that is added to it, so that rounding leaves it definite


class DenseEquations:
    """The normal equations of the cost, had each residual been a datum less its level's matrix.

    They are (D Gamma^-1 D' + ridge) x = b, where D sums the data of each free level, and x and b
    have a matrix for each, in Gamma's coordinates. The start and the preconditioner solve them.
    """

    def __init__(self, precision: np.ndarray, design: np.ndarray, ridge: np.ndarray) -> None:
        free, data = design.shape
        q = len(precision) // data
        blocks, normal = precision.reshape(data, q, data, q), np.zeros((free, q, free, q))
        for (a, i), (b, j) in itertools.product(np.argwhere(design).tolist(), repeat=2):
            normal[a, :, b] += blocks[i, :, j]
        normal = normal.reshape(free * q, -1)
        normal.flat[:: free * q + 1] += np.repeat(ridge, q) + JITTER * normal.diagonal()
        self._cholesky = np.linalg.cholesky(normal).T

    def solve(self, right: np.ndarray) -> np.ndarray:
        """The solution x, for the right side b."""
        return unvec(lapack.dpotrs(self._cholesky, vec(right).ravel())[0].reshape(len(right), -1))


class EntrywiseEquations:
    """Normal equations that fall apart into one small system for each entry of the matrices.

    The entries are taken in each level's `axes`, and `normal` has the shape (d, d, free, free). If
    all the entries share one system, any axes will do, and none are given.
    """

    def __init__(self, normal: np.ndarray, axes: np.ndarray | None) -> None:
        self.inverse, self.axes = np.linalg.inv(normal), axes

    def solve(self, right: np.ndarray) -> np.ndarray:
        """The solution, for a right side that has one matrix for each free level."""
        if self.axes is None:
            return np.tensordot(self.inverse, right, 1)
        entries = congruence(transpose(self.axes), right)
        return congruence(self.axes, np.einsum("ijab,bij->aij", self.inverse, entries))


NormalEquations = DenseEquations | EntrywiseEquations


class Gamma(ABC):
    """The covariance of the residuals log_Sigma S, of which there is one for each datum.

    Each kind of Gamma holds the residuals in coordinates that suit it.

    With S = LL' and M = L^-1 Sigma L^-T, the affine-invariant residual equals E phi(M) E' - bias I,
    which is the form that is differentiated by hand. phi(m) is -m log m if Gamma is `ambient`, and
    otherwise -log m.
    """

    levels: Levels
    dimension: int
    geometry = AFFINE
    ambient: bool  # whether it stays fixed among the symmetric matrices, or moves with the point
    biases: np.ndarray  # one for each datum
    weights: np.ndarray  # the mean precision of each datum's residual

    @abstractmethod
    def coordinates(self, logs: np.ndarray, means: np.ndarray, data: np.ndarray) -> np.ndarray:
        """The residuals, given the tangent vectors from the means to the data."""

    @abstractmethod
    def solve(self, residuals: np.ndarray) -> np.ndarray:
        """Gamma^-1 times the residuals. That inverse is symmetric."""

    @abstractmethod
    def frames(self, factors: np.ndarray) -> np.ndarray:
        """The frame E of each datum, given its Cholesky factor L."""

    @abstractmethod
    def normal_equations(self, design: np.ndarray, ridge: np.ndarray) -> NormalEquations:
        """The normal equations of the linearised cost, with the penalty weights `ridge`.

        `design` has a row for each free level, with ones at its data.
        """


class AmbientGamma(Gamma):
    """The paper's Gamma, which has one block for each group and is the same at every point.

    The residuals are whitened by the Cholesky factors of the `means`, which removes the units.
    """

    ambient = True

    def __init__(self, levels: Levels, means: np.ndarray) -> None:
        self.levels, self.dimension, self.means = levels, means.shape[-1], means
        self._whiteners = factor_pair(means)[1][[level for group in levels for level in group]]
        self.biases = np.zeros(len(self._whiteners))

    def coordinates(self, logs: np.ndarray, means: np.ndarray, data: np.ndarray) -> np.ndarray:
        return congruence(self._whiteners, logs)

    def frames(self, factors: np.ndarray) -> np.ndarray:
        return self._whiteners @ factors

    @abstractmethod
    def block(self, group: int) -> np.ndarray:
        """The covariance of a group's whitened residuals, as vectors."""


class DenseGamma(AmbientGamma):
    """A Gamma whose blocks are held as full matrices, so that they can be any covariances."""

    def __init__(
        self,
        levels: Levels,
        means: np.ndarray,
        blocks: Sequence[np.ndarray],
        geometry: str = AFFINE,
    ) -> None:
        super().__init__(levels, means)
        self._blocks, self.geometry = tuple(blocks), geometry
        roots = (factor_pair(block)[1] for block in blocks)
        self.precision = block_diag(*(root.T @ root for root in roots))
        self.weights = self.precision.diagonal().reshape(len(self._whiteners), -1).mean(axis=1)
        self._kept: list[tuple[tuple[bytes, bytes], DenseEquations]] = []

    def block(self, group: int) -> np.ndarray:
        return self._blocks[group]

    def solve(self, residuals: np.ndarray) -> np.ndarray:
        return unvec((self.precision @ vec(residuals).ravel()).reshape(len(residuals), -1))

    def normal_equations(self, design: np.ndarray, ridge: np.ndarray) -> NormalEquations:
        """The factorised normal equations, of which the last two are kept for the next solve.

        A solve needs two: one with its penalties and one without.
        """
        key, kept = (design.tobytes(), ridge.tobytes()), dict(self._kept)
        equations = kept.pop(key, None) or DenseEquations(self.precision, design, ridge)
        self._kept = [*list(kept.items())[-1:], (key, equations)]
        return equations


class GaussianGamma(AmbientGamma):
    """The Gamma of Gaussian runs in groups of one or two levels, held in O(d^2) numbers.

    In the axes of a group's canonical correlations rho, entry (i, j) of its two residuals has the
    correlation rho_i rho_j, and is independent of all the other entries.
    """

    def __init__(
        self, levels: Levels, means: np.ndarray, cross: np.ndarray, runs: Sequence[int]
    ) -> None:
        """Find each group's axes, and the precision of each entry in them.

        `cross[a, b]` is the covariance of the whitened outputs of levels a and b.
        """
        super().__init__(levels, means)
        self._cross, self._runs = cross, runs
        self._partners: list[int] = []  # the other datum of each one's group, or else itself
        axes, diagonal, off_diagonal = [], [], []  # for each datum
        for group, count in zip(levels, runs, strict=True):
            first, is_pair = len(self._partners), len(group) == 2
            self._partners += [first + 1, first] if is_pair else [first]
            left, rho, right = np.linalg.svd(cross[group[0], group[-1]])
            axes += [left, right.T] if is_pair else [left]

            # A pair of entries has the covariance 2 / (n - 1) [[1, c], [c, 1]], for their
            # correlation c. Its inverse is (n - 1) / 2 / (1 - c^2) [[1, -c], [-c, 1]].
            correlations = np.outer(rho, rho) if is_pair else np.zeros_like(left)
            precision = (count - 1) / 2 / (1 - correlations**2)
            diagonal += [precision] * len(group)
            off_diagonal += [-correlations * precision] * len(group)
        self._axes = np.array(axes)
        self._diagonal, self._off_diagonal = np.array(diagonal), np.array(off_diagonal)
        self.weights = self._diagonal.mean(axis=(1, 2))

    def block(self, group: int) -> np.ndarray:
        return wishart_block(self._cross, self.levels[group], self._runs[group])

    def solve(self, residuals: np.ndarray) -> np.ndarray:
        entries = congruence(transpose(self._axes), residuals)
        weighed = self._diagonal * entries + self._off_diagonal * entries[self._partners]
        return congruence(self._axes, weighed)

    def normal_equations(self, design: np.ndarray, ridge: np.ndarray) -> NormalEquations:
        """The normal equations entry by entry. They are exact unless a free level is in two pairs.

        Each level takes the axes of its most precise pair, and in those the precisions of any other
        pair are averaged.
        """
        slots = {datum: slot for slot, datum in np.argwhere(design)}
        axes, rotations = self._axes_of_levels(slots)
        normal = np.zeros((self.dimension, self.dimension, 1, 1)) + np.diag(ridge)
        for datum, slot in slots.items():
            normal[..., slot, slot] += congruence(rotations[datum].T ** 2, self._diagonal[datum])
            if (partner := self._partners[datum]) in slots:
                shares = rotations[datum] * rotations[partner]
                normal[..., slot, slots[partner]] += congruence(shares.T, self._off_diagonal[datum])
        return EntrywiseEquations(normal, np.array([axes[slot] for slot in range(len(design))]))

    def _axes_of_levels(
        self, slots: dict[int, int]
    ) -> tuple[dict[int, np.ndarray], dict[int, np.ndarray]]:
        """The axes of each free level, and the rotation from each datum's axes to its level's.

        `slots` has the place of each datum's level among the free ones.
        """
        axes: dict[int, np.ndarray] = {}
        rotations: dict[int, np.ndarray] = {}
        for datum in sorted(slots, key=self._rank):
            slot = slots[datum]
            if slot not in axes:  # if its partner has been rotated, it is rotated alike
                of_partner = rotations.get(self._partners[datum], np.eye(self.dimension))
                axes[slot] = self._axes[datum] @ of_partner
            rotations[datum] = self._axes[datum].T @ axes[slot]
        return axes, rotations

    def _rank(self, datum: int) -> tuple[bool, float]:
        """A key that sorts the most precise data first. A lone datum has no axes, so it is last."""
        return self._partners[datum] == datum, -self.weights[datum]


def wishart_block(cross: np.ndarray, group: tuple[int, ...], runs: int) -> np.ndarray:
    """One group's block of Gamma, for sample covariances of Gaussian runs.

    With n runs, Cov(S_a, S_b) is 2 / (n - 1) times the symmetric Kronecker square of the
    cross-covariance of the levels a and b.
    """
    return (
        2 / (runs - 1) * np.block([[congruence_matrix(cross[a, b]) for b in group] for a in group])
    )


class TransportedGamma(Gamma):
    """A Gamma that is carried along with the point. It needs no pilot, and O(d^2) numbers.

    Each residual is whitened at its datum, and turned by its rotation into axes that all the data
    share. There every entry is independent of the others, and has the same `precision` matrix
    across the data.
    """

    ambient = False

    def __init__(
        self, levels: Levels, rotations: np.ndarray, precision: np.ndarray, biases: np.ndarray
    ) -> None:
        self.levels, self.dimension = levels, rotations.shape[-1]
        self._rotations, self._precision = rotations, precision
        self.biases, self.weights = biases, precision.diagonal()

    def coordinates(self, logs: np.ndarray, means: np.ndarray, data: np.ndarray) -> np.ndarray:
        frames = self._rotations @ factor_pair(data)[1]
        whitened = congruence(frames, spd.transport(means, data, logs))
        return whitened - self.biases[:, None, None] * np.eye(self.dimension)

    def solve(self, residuals: np.ndarray) -> np.ndarray:
        return (self._precision @ residuals.reshape(len(residuals), -1)).reshape(residuals.shape)

    def frames(self, factors: np.ndarray) -> np.ndarray:
        return self._rotations

    def normal_equations(self, design: np.ndarray, ridge: np.ndarray) -> NormalEquations:
        return EntrywiseEquations(congruence(design, self._precision) + np.diag(ridge), None)
