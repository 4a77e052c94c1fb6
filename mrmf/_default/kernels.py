"""Kernel ridge regression."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from .._base.linalg import evenly


class Kernel(NamedTuple):
    """Components are scaled to the `power` of their standard deviations: 1 leaves them as they
    are, and 0 whitens them. A `length` adds a Matérn 5/2 term to the linear one."""

    power: float
    length: float | None


# Linear in the leading components, linear in all alike, and curved over the range of the data.
KERNELS = (Kernel(1, None), Kernel(0, None), Kernel(1, 4))
# For each row. They run from interpolation to no fit at all, about one for each factor of ten.
RIDGES = np.append(np.geomspace(1e-7, 30, 9), np.inf)
LANDMARKS = 200  # the most coupled rows that get a kernel, so that time is linear in the others
_FAINT = 1e-3  # components with under this share of the leading deviation are not whitened up


@dataclass(frozen=True)
class KernelBasis:
    """Matérn 5/2 functions, centred on some of the coupled rows: Nyström's landmarks."""

    scale: np.ndarray  # from the scores of the components to the landmarks' coordinates
    landmarks: np.ndarray
    length: float

    def at(self, scores: np.ndarray) -> np.ndarray:
        """One column a landmark. The factor makes it bend about as the linear term rises."""
        points = scores * self.scale
        squares = points @ (-2 * self.landmarks.T)
        squares += np.einsum("ij,ij->i", points, points)[:, None]
        squares += np.einsum("ij,ij->i", self.landmarks, self.landmarks)
        r = np.sqrt(np.abs(squares) * (5 / self.length**2))
        return (1 + r * (1 + r / 3)) * np.exp(np.log(self.length**2 / 2) - r)


@dataclass(frozen=True)
class Ridge:
    """One kernel on the coupled rows, for every ridge and any targets, with a free constant.

    Its features are the scaled scores, and then the kernel basis whitened by `root`. `left` and
    `right` are their singular vectors. The last three fields have one row for each ridge.
    """

    scale: np.ndarray
    basis: KernelBasis | None
    root: np.ndarray
    left: np.ndarray
    right: np.ndarray
    inverses: np.ndarray  # of the singular values, damped by the ridge
    fitted: np.ndarray  # the share of each singular vector that is fitted
    leverages: np.ndarray  # of the coupled rows

    def leave_one_out(self, targets: np.ndarray, rows: slice = slice(None)) -> np.ndarray:
        """For each ridge, the error in each of these rows of a fit to all the others."""
        centred = targets - targets.mean(axis=0)
        errors = self.left[rows] @ (self.fitted[:, :, None] * (self.left.T @ centred))
        np.subtract(centred[rows], errors, out=errors)
        errors /= 1 - self.leverages[:, rows, None]
        return errors

    def solve(self, targets: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The fit that gives each ridge a weight in each target: its slopes on the scores, and its
        coefficients on the kernel basis."""
        centred = targets - targets.mean(axis=0)
        solution = self.right.T @ (self.inverses.T @ weights * (self.left.T @ centred))
        linear, curved = np.split(solution, [len(self.scale)])
        if self.basis:
            curved = solve_triangular(self.root.T, curved)
        return self.scale[:, None] * linear, curved


def decompose(kernel: Kernel, scores: np.ndarray, variances: np.ndarray) -> Ridge:
    """`scores` are the coupled rows' principal components, whose `variances` are over all rows."""
    n, deviations = len(scores), np.sqrt(variances)
    scale = deviations**kernel.power / np.hypot(deviations, _FAINT * deviations.max(initial=0))
    scale /= np.linalg.norm(scale * deviations)
    features, basis, root = scores * scale, None, np.eye(0)
    if kernel.length:
        landmarks = evenly(n, LANDMARKS)
        basis = KernelBasis(scale, features[landmarks], kernel.length)
        values = basis.at(scores)
        root = np.linalg.cholesky(values[landmarks] + RIDGES[0] * np.eye(len(landmarks)))
        features = np.hstack([features, solve_triangular(root, values.T, lower=True).T])

    left, singular, right = np.linalg.svd(features - features.mean(axis=0), full_matrices=False)
    inverses = singular / (singular**2 + n * RIDGES[:, None])
    fitted = singular * inverses
    leverages = 1 / n + fitted @ (left * left).T
    return Ridge(scale, basis, root, left, right, inverses, fitted, leverages)
