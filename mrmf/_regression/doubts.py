"""Recognise the minima of the paper's cost that should not be trusted.

A *far* one lies away from the data. The residual sigma log(s / sigma) turns at sigma = s / e and
then falls back to zero. So beyond the turn, a variance that is far too small seems to fit, and a
weak penalty is enough to hold it there.

One that is *out of scale* lies away from the noise model. The paper's Gamma is in the outputs' own
units, and holds near the means where it was learnt. Data in other units, a wrong fixed level and a
penalty that outweighs the data all lead away from there.
"""

import math

import numpy as np
from scipy.linalg import eigh

from .. import spd
from .._base.handles import core
from .._fit import Fit
from .._regression import NoiseModel, as_stack

_TURN = 1 / math.e
# On the paper's example, sound minimisers keep over 0.7 of every variance of the start, and the far
# ones mostly under 0.3.
_KEPT = 0.5
# A variance from ten Gaussian runs is this far out in 4 samples of 10,000. A unit that is ten times
# larger or smaller gives 100.
_LARGEST_FACTOR = 10


def far_minimum(fit: Fit) -> str | None:
    """What is wrong, if a fit from `run` lies beyond the turn and its penalties do not explain it.

    They explain it if they save more than the move from the start would cost, had the residuals
    kept growing as they do near the data.
    """
    if fit.regression is None or not fit.converged:
        return None
    objective, noise = core(fit.regression), fit.regression.noise
    terms, found = objective.terms, np.array(fit.covariances)
    if not isinstance(noise, NoiseModel) or objective.extra is not None:
        return None  # the default's residual has no turn, and we cannot judge an extra pull
    data, point = len(terms.moving), as_stack(objective.pack(found[terms.free]))
    before_turn = objective.expansion(point).values[:data, 0] > _TURN
    beyond = terms.membership[:, :data] @ before_turn == 0
    if not beyond.any():
        return None

    near = np.array(objective.unpack(objective.start()))
    kept = np.array([_kept(found[i], near[i], noise.means[i]) for i in terms.free])
    slot = np.where(beyond, kept, np.inf).argmin()
    move = spd.log(near, found)[terms.data_levels]
    move = terms.gamma.coordinates(move, near[terms.data_levels], found[terms.data_levels])
    saved = terms.cost.penalty(dict(enumerate(near))) - terms.cost.penalty(dict(enumerate(found)))
    if kept[slot] > _KEPT or np.vdot(move, terms.gamma.solve(move)) < saved:
        return None
    return (
        f"Level {terms.free[slot]} reached a far minimum, where a variance is {1 / kept[slot]:.1f} "
        "times smaller than the data suggest."
    )


def _kept(found: np.ndarray, start: np.ndarray, learnt: np.ndarray) -> float:
    """The least share of a variance of the start that is left, if the noise model's mean agrees.

    Few runs overstate some variance by so much that the truth itself lies beyond the turn. To lose
    that excess is no fault.
    """
    shares, directions = eigh(found, start)
    of_learnt = shares / np.einsum("ij,ik,kj->j", directions, learnt, directions)
    return float(np.where(of_learnt < _KEPT, shares, 1).min())


def out_of_scale(fit: Fit) -> str | None:
    """What is wrong, if a fit from `run` has an output's variance far from the noise model's."""
    if fit.regression is None or not isinstance(noise := fit.regression.noise, NoiseModel):
        return None
    fitted, learnt = (
        np.einsum("lii->li", np.array(matrices)) for matrices in (fit.covariances, noise.means)
    )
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
