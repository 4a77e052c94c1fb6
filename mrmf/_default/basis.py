"""The coordinates in which the default poses its regression."""

from dataclasses import dataclass

import numpy as np

from .._base.checks import is_positive_definite
from .._base.factored import Factored, principal_axes
from .._base.linalg import factor_pair, symmetrize
from .._data import Design, Subspace, describe, spectrum, varying_subspace
from .imputation import Completer

_ROWS_PER_DIRECTION = 4  # the fewest with which a sample covariance is worth regressing on
_MOST_DIRECTIONS = 100


@dataclass(frozen=True)
class Frame:
    """Standardised rows times `read` are in the frame. Narrow data have a `subspace`, and their
    frame is the outputs themselves, less any that the others determine. The frame of wide data is
    the leading directions of the completed table."""

    read: np.ndarray
    subspace: Subspace | None
    oddity: str | None  # what a user should be told of constant and dependent outputs

    def restrict(self, covariance: Factored) -> np.ndarray:
        """With a ridge at the level of rounding error, so that it is definite."""
        matrix = symmetrize(self.read.T @ (covariance @ self.read))
        return matrix + 1e-14 * len(matrix) * np.diag(matrix.diagonal())

    def twin(self, completer: Completer, level: int, covariance: Factored) -> np.ndarray | None:
        """A coarse level's covariance, if it is definite and has a narrow frame's outputs.

        It is projected as the fine one is, since it need not obey the fine runs' dependences.
        """
        twins = completer.twins[level]
        if not self.subspace or twins.min() < 0:
            return None
        matrix = symmetrize(self.read.T @ (covariance.take(twins, 1 / completer.scale) @ self.read))
        return matrix if is_positive_definite(matrix, 1e-14) else None

    def extend(
        self, completer: Completer, completed: Factored, regressed: np.ndarray
    ) -> np.ndarray | Factored:
        """The estimate in the outputs. Outside the frame it is the completed covariance."""
        if self.subspace:
            return self.subspace.extend(regressed)
        change = np.linalg.cholesky(regressed) @ factor_pair(self.restrict(completed))[1]
        rows = completed.rows @ self.read @ (change.T - np.eye(len(change))) @ self.read.T
        rows += completed.rows
        return completer.restored(Factored(rows, completed.weights, completed.floor))

    def mean(self, completer: Completer, shift: np.ndarray) -> np.ndarray:
        if self.subspace:
            return completer.centre + self.subspace.basis @ (shift @ self.read)
        mean = completer.centre.copy()
        mean[completer.columns] += shift * completer.scale
        return mean


def choose_frame(design: Design, completer: Completer, completed: Factored) -> Frame:
    constant = np.setdiff1d(np.arange(design.d), completer.columns)
    if not completer.narrow:
        count = min(max(design.sizes[0] // _ROWS_PER_DIRECTION, 1), _MOST_DIRECTIONS)
        rows = np.sqrt(completed.weights)[:, None] * completed.rows
        axes = principal_axes(lambda: [rows], (len(rows), len(completed)), count)[1]
        return Frame(axes.T, None, describe(design, constant))

    own = spectrum(design, 0)
    same = [level for level in design.levels if design.has_same_outputs(level)]
    witness = spectrum(design, max(same, key=design.sizes.__getitem__)) if own.few else own
    subspace = varying_subspace(own, witness)
    # Least squares projects the standardised outputs onto the subspace.
    scale = completer.scale[np.searchsorted(completer.columns, subspace.columns)]
    basis = subspace.basis[completer.columns] * scale / completer.scale[:, None]
    read = np.linalg.solve(basis.T @ basis, basis.T).T * scale
    return Frame(read, subspace, describe(design, constant, subspace))
