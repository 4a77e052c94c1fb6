"""Recognise the ends of a solve that should not be trusted.

The paper's residual sigma log(s / sigma) turns at sigma = s / e, and then falls back to zero. So
beyond the turn, a variance that is far too small seems to fit. With no penalty the level can
*collapse* toward a singular matrix. A weak penalty is enough to hold it there, in a *far* minimum.

One that is *out of scale* lies away from the noise model. The paper's Gamma is in the outputs' own
units, and holds near the means where it was learnt. Data in other units, a wrong fixed level and a
penalty that outweighs the data all lead away from there.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np
from scipy.linalg import eigh

from .. import spd
from .._base.linalg import congruence, symmetrize
from .cost import Cost
from .geometry import GEOMETRIES
from .noise import Noise, NoiseModel
from .objective import Objective, as_stack

# A level has collapsed once some variance is below this fraction of that of every one of its data
# and of its reference. Sampling error cannot explain such a ratio.
_COLLAPSE = 1e-4
_MOST_DIRECTIONS = 100  # the most directions in which the curvature is tested
# On the paper's example, sound minimisers keep over 0.7 of every variance of the start, and the far
# ones mostly under 0.3.
_KEPT = 0.5
# A variance from ten Gaussian runs is this far out in 4 samples of 10,000. A unit that is ten times
# larger or smaller gives 100.
_LARGEST_FACTOR = 10


def collapse(objective: Objective, point: np.ndarray) -> str | None:
    """A message if a level has collapsed toward a singular matrix at this point."""
    terms = objective.terms
    if not terms.gamma.ambient:  # the transported cost grows without bound toward the boundary
        return None
    least_ratios = objective.expansion(point).values[:, 0]  # the least eigenvalue of each M
    healthy_terms = terms.by_level(least_ratios > _COLLAPSE)
    if healthy_terms.all():
        return None
    level = terms.free[healthy_terms.argmin()]
    return (
        f"Level {level} collapsed toward a singular matrix, so this is no estimate. Give it a "
        f"larger penalty[{level}], with reference[{level}] near its data, or fix it."
    )


def far_minimum(objective: Objective, noise: Noise, minimiser: Sequence[np.ndarray]) -> str | None:
    """A message if a minimiser lies beyond the turn and its penalties do not explain that."""
    if not isinstance(noise, NoiseModel) or objective.extra is not None:
        return None  # the default's residual has no turn, and we cannot judge an extra pull
    terms, end = objective.terms, np.array(minimiser)
    is_beyond = _are_beyond_turn(objective, end, GEOMETRIES[noise.geometry].turn)
    if not is_beyond.any():
        return None

    start = np.array(objective.unpack(objective.start()))
    kept = np.array([_kept(end[i], start[i], noise.means[i]) for i in terms.free])
    slot = np.where(is_beyond, kept, np.inf).argmin()
    if kept[slot] > _KEPT or _penalties_explain(terms.cost, start, end):
        return None
    return (
        f"Level {terms.free[slot]} reached a far minimum, where a variance is {1 / kept[slot]:.1f} "
        "times smaller than the data suggest."
    )


def _are_beyond_turn(objective: Objective, matrices: np.ndarray, turn: float) -> np.ndarray:
    """For each free level, whether its matrix lies beyond the turn of every one of its data."""
    terms = objective.terms
    point = as_stack(objective.pack(matrices[terms.free]))
    is_before_turn = objective.expansion(point).values[:, 0] > turn
    is_before_turn[terms.data_count :] = False  # only the data count, and not the penalties
    return terms.by_level(is_before_turn) == 0


def _penalties_explain(cost: Cost, start: np.ndarray, end: np.ndarray) -> bool:
    """Whether the penalties save more than the move from `start` to `end` would cost.

    The move is priced as if the residuals kept growing as they do near the data.
    """
    levels = cost.data_levels
    move = cost.gamma.coordinates(spd.log(start, end)[levels], start[levels], end[levels])
    saved = cost.penalty(dict(enumerate(start))) - cost.penalty(dict(enumerate(end)))
    return bool(np.vdot(move, cost.gamma.solve(move)) < saved)


def _kept(end: np.ndarray, start: np.ndarray, learnt: np.ndarray) -> float:
    """The least share of a variance of the start that is left at the end of a solve.

    A direction counts only if its variance is also well below the one at which the noise model was
    `learnt`.

    Few runs overstate some variance by so much that the truth itself lies beyond the turn. To lose
    that excess is no fault.
    """
    shares, directions = eigh(end, start)
    of_learnt = shares / np.einsum("ij,ik,kj->j", directions, learnt, directions)
    return float(np.where(of_learnt < _KEPT, shares, 1).min())


def out_of_scale(noise: Noise, minimiser: Sequence[np.ndarray]) -> str | None:
    """A message if a minimiser has an output's variance far from the noise model's."""
    if not isinstance(noise, NoiseModel):
        return None
    fitted, learnt = (np.einsum("lii->li", np.array(m)) for m in (minimiser, noise.means))
    logs = np.log(fitted) - np.log(learnt)
    level, output = np.unravel_index(np.abs(logs).argmax(), logs.shape)
    if abs(logs[level, output]) <= np.log(_LARGEST_FACTOR):
        return None
    return (
        f"Output {output} of level {level} has a variance of {fitted[level, output]:.3g}, but the "
        f"noise model was learnt at {learnt[level, output]:.3g}, so the estimate and its error "
        "bars may be far off. Check that the data, any fixed level and the reference (by default "
        "the identity) have the units of the pilot, and that no penalty outweighs the data."
    )


def curves_downward(objective: Objective, point: np.ndarray) -> bool:
    """Whether a stationary point is a maximum or a saddle of the cost.

    This is Steihaug's test: conjugate gradients solve a random system without meeting negative
    curvature only if the Hessian has none.
    """
    inner = partial(objective.manifold.inner_product, point)
    residual = symmetrize(np.random.default_rng(0).standard_normal(point.shape))
    residual = congruence(np.linalg.cholesky(point), residual)
    direction = objective.precondition(point, residual)
    first = square = inner(residual, direction)
    for _ in range(_MOST_DIRECTIONS):
        product = objective.hessian(point, direction)
        if (curvature := inner(direction, product)) < 0:
            return True
        if not curvature or square < 1e-12 * first:
            break
        residual = residual - square / curvature * product
        preconditioned, previous = objective.precondition(point, residual), square
        square = inner(residual, preconditioned)
        direction = preconditioned + square / previous * direction
    return False
