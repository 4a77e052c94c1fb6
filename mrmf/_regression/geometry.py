"""The geometries that a regression can have.

To add one, write its three functions as `bures_wasserstein` does, and list it in `GEOMETRIES`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .. import spd
from . import bures_wasserstein


class Geometry(NamedTuple):
    """The logarithm, squared distance and mean that define a geometry on SPD matrices.

    Each function takes stacks of SPD matrices. Write the first two in ``autograd.numpy``.
    """

    log: Callable[[Any, Any], Any]  # from a base A to a point B; to first order it must be B - A
    squared_distance: Callable[[Any, Any], Any]
    mean: Callable[[np.ndarray], np.ndarray]  # the base at which the logarithms average to zero
    condition_limit: float = np.inf  # for a geometry whose rounding errors depend on the units
    turn: float = 0.0  # the ratio of a variance to its datum's below which its residual shrinks


def _squared_intrinsic_distance(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return spd.distance(a, b) ** 2


AFFINE = "affine-invariant"  # the paper's. It needs no autograd: `terms` is its fast form

GEOMETRIES = {
    AFFINE: Geometry(spd.log, _squared_intrinsic_distance, spd.frechet_mean, turn=np.exp(-1)),
    "bures-wasserstein": Geometry(
        bures_wasserstein.log,
        bures_wasserstein.squared_distance,
        bures_wasserstein.mean,
        bures_wasserstein.CONDITION_LIMIT,
        turn=1 / 4,
    ),
}
