"""Step 2, continued. Kernel ridge regressions on the principal components of the coarse rows.

One singular value decomposition for each kernel gives the fit and the leave-one-out errors of every
ridge, for any targets.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from .._base.linalg import evenly


class Kernel(NamedTuple):
    """A linear kernel on scaled principal components, with or without a curved term.

    Components are scaled to the `power` of their standard deviations: 1 leaves them as they are,
    and 0 whitens them. A `length` adds a Matérn 5/2 term of that length scale.
    """

    power: float
    length: float | None


# Linear in the leading components, linear in all alike, and curved over the range of the data.
KERNELS = (Kernel(1, None), Kernel(0, None), Kernel(1, 4))
# The ridges that are tried, each to be multiplied by the number of rows. They run from
# interpolation to no fit at all, about one for each factor of ten.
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
        """The value of each landmark's function at these scores, one column a landmark.

        With r = sqrt(5) distance / length, it is (1 + r + r^2 / 3) exp(-r), times length^2 / 2.
        That factor makes it bend about as much as the linear term rises.
        """
        points = scores * self.scale
        squares = points @ (-2 * self.landmarks.T)
        squares += np.einsum("ij,ij->i", points, points)[:, None]
        squares += np.einsum("ij,ij->i", self.landmarks, self.landmarks)
        r = np.sqrt(np.abs(squares) * (5 / self.length**2))
        return (1 + r * (1 + r / 3)) * np.exp(np.log(self.length**2 / 2) - r)


@dataclass(frozen=True)
class Ridge:
    """The ridge regressions of one kernel on the coupled rows, each with a free constant.

    The features are the scaled scores, and then the kernel basis whitened by `root`. `left` and
    `right` are their singular vectors. The last three fields have one row for each ridge.
    """

    scale: np.ndarray  # the factor on the scores of each component
    basis: KernelBasis | None  # None for a linear kernel
    root: np.ndarray  # the Cholesky factor of the kernel's matrix at the landmarks
    left: np.ndarray
    right: np.ndarray
    inverses: np.ndarray  # s / (s^2 + n ridge), for each singular value s
    fitted: np.ndarray  # s^2 / (s^2 + n ridge): the share of each singular vector that is fitted
    leverages: np.ndarray  # of the coupled rows

    def leave_one_out(self, targets: np.ndarray, rows: slice = slice(None)) -> np.ndarray:
        """The error in each of these rows of a fit to all the others, by ridge, row and target.

        It is the row's ordinary residual over 1 - its leverage.
        """
        centred = targets - targets.mean(axis=0)
        errors = self.left[rows] @ (self.fitted[:, :, None] * (self.left.T @ centred))
        np.subtract(centred[rows], errors, out=errors)
        errors /= 1 - self.leverages[:, rows, None]
        return errors

    def solve(self, targets: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The slopes on the scores, and the coefficients on the kernel basis, of an averaged fit.

        `weights` gives each ridge a weight in each target.
        """
        centred = targets - targets.mean(axis=0)
        solution = self.right.T @ (self.inverses.T @ weights * (self.left.T @ centred))
        linear, curved = np.split(solution, [len(self.scale)])
        if self.basis:
            curved = solve_triangular(self.root.T, curved)
        return self.scale[:, None] * linear, curved


def decompose(kernel: Kernel, scores: np.ndarray, variances: np.ndarray) -> Ridge:
    """Prepare the ridge regressions of one kernel.

    `scores` are the coupled rows' principal components, whose `variances` are over all the coarse
    rows.
    """
    n, deviations = len(scores), np.sqrt(variances)
    scale = deviations**kernel.power / np.hypot(deviations, _FAINT * deviations.max(initial=0))
    scale /= np.linalg.norm(scale * deviations)  # so the scaled scores have the total variance 1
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
