"""The fast form of `cost`, as one stack of terms that all have the same shape.

A *term* is a datum or a penalty. Either pulls one level's matrix Sigma toward a matrix S = LL',
which is the datum or the penalty's reference. Whiten Sigma by S, as the paper's affine
preconditioning does. The term's residual is then a scalar function phi of one matrix:

    M = L^-1 Sigma L^-T,    residual = E phi(M) E' - bias I.

A datum takes phi, its *frame* E and its bias from `Gamma`. The frame turns the residual into the
coordinates in which Gamma is given, and the bias is the mean that the residual has at the true
Sigma. If Gamma is *ambient*, which means that it is the covariance of log_Sigma S itself, phi(m) is
-m log m. Otherwise it is -log m. A penalty has phi(m) = -log m, E = I and no bias, so that the
squared norm of its residual is dist^2(Sigma, S).
"""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .._base.linalg import compose, congruence, eigh_spd, factor_pair, symmetrize
from .cost import Cost
from .gamma import Gamma, NormalEquations


class _CostTerm(NamedTuple):
    """One datum or one penalty."""

    level: int
    factor: np.ndarray  # L
    whitener: np.ndarray  # L^-1
    frame: np.ndarray  # E
    weight: float  # the mean precision of a datum's residual, or a penalty's lambda


class Terms:
    """A cost's terms as stacked arrays, which the hand-derived and the autograd costs both read.

    The stack has the terms of the free levels: first their data, and then their penalties. A
    *point* has one matrix for each free level. That is the level's Sigma whitened by its most
    precise datum, its *anchor*, so that points stay near the identity.
    """

    def __init__(self, cost: Cost, fixed: Mapping[int, np.ndarray]) -> None:
        self.cost, self.gamma, self.d = cost, cost.gamma, cost.gamma.dimension
        self.fixed = fixed
        self.free = sorted(set(cost.data_levels) - set(fixed))

        # What no point changes is evaluated once, and left out of the stack: `offsets` has the
        # constant part of every datum's residual, and `constant` the fixed levels' penalties.
        all_data = _data_terms(cost)
        self.offsets = _constant_residuals(all_data, fixed, cost.gamma)
        self.constant = float(cost.penalty(fixed))

        # The stack. `moving` has the places of its data among all of Gamma's.
        self.moving = np.array([i for i, datum in enumerate(all_data) if datum.level not in fixed])
        data = [all_data[i] for i in self.moving]
        terms = data + _penalty_terms(cost, self.free)
        self.data_count = len(data)

        # For each free level, its anchor's place in the stack. Sigma = scale @ point @ scale'.
        self.anchors = [_most_precise(data, level) for level in self.free]
        self.scales = np.array([terms[i].factor for i in self.anchors])
        self._inverse_scales = np.array([terms[i].whitener for i in self.anchors])

        # For each term, its level's place in a point. Its whitener here is L^-1 @ scale, so that
        # M = whitener @ point[slot] @ whitener'.
        self.slots = np.array([self.free.index(term.level) for term in terms])
        self.whiteners = np.array([term.whitener for term in terms]) @ self.scales[self.slots]
        self.frames = np.array([term.frame for term in terms])
        self.weights = np.array([term.weight for term in terms])

    # Between a point and the levels' matrices.

    def pack(self, free: np.ndarray) -> np.ndarray:
        """The point at which the free levels have these matrices."""
        return symmetrize(congruence(self._inverse_scales, free))

    def unpack(self, point: np.ndarray) -> list[np.ndarray]:
        """The matrix of every level at a point, fixed levels included."""
        return [symmetrize(matrix) for matrix in self.matrices(point).values()]

    def matrices(self, point: Any) -> dict[int, Any]:
        """The matrix of every level, in order of level, in a form that autograd can follow."""
        free = congruence(self.scales, symmetrize(point))
        by_level = {**self.fixed, **{level: free[i] for i, level in enumerate(self.free)}}
        return dict(sorted(by_level.items()))

    # The two parts of the stack.

    @cached_property
    def ambient_count(self) -> int:
        """The number of leading terms whose phi(m) is -m log m. The rest have -log m."""
        return self.data_count if self.gamma.ambient else 0

    @cached_property
    def penalties(self) -> np.ndarray:
        """The lambda of each penalty in the stack, shaped to multiply its residual."""
        return self.weights[self.data_count :, None, None]

    def weigh(self, changes: np.ndarray) -> np.ndarray:
        """Changes of the terms' residuals, times Gamma^-1 for the data and lambda for a penalty.

        That is half the second derivative of the cost in the residuals.
        """
        of_data, of_penalties = changes[: self.data_count], changes[self.data_count :]
        if self.fixed:  # Gamma also covers their data, whose residuals do not change
            padded = np.zeros_like(self.offsets)
            padded[self.moving] = of_data
            weighed = self.gamma.solve(padded)[self.moving]
        else:
            weighed = self.gamma.solve(of_data)
        return np.concatenate([weighed, self.penalties * of_penalties])

    # What the terms add up to on each free level.

    def by_level(self, values: np.ndarray) -> np.ndarray:
        """For each free level, the sum over its terms of one number or one matrix a term."""
        if values.ndim == 1:
            return self._membership @ values
        return (self._membership @ values.reshape(len(values), -1)).reshape(-1, self.d, self.d)

    @cached_property
    def _membership(self) -> np.ndarray:
        """A row for each free level, with ones at its terms."""
        return (self.slots == np.arange(len(self.free))[:, None]).astype(float)

    @cached_property
    def stiffness(self) -> np.ndarray:
        """The total weight of each free level's terms, which is about half the Hessian there."""
        return self.by_level(self.weights)

    @cached_property
    def anchor_frames(self) -> np.ndarray:
        """The frame E of each free level's anchor."""
        return self.frames[self.anchors]

    @cached_property
    def ridge(self) -> np.ndarray:
        """The lambda of each free level, or 0 if it has no penalty."""
        return np.array([self.cost.weights.get(level, 0.0) for level in self.free])

    @cached_property
    def design(self) -> np.ndarray:
        """The design matrix: a row for each free level, with ones at its data among Gamma's."""
        return np.equal.outer(self.free, self.cost.data_levels).astype(float)

    def normal_equations(self, ridge: np.ndarray) -> NormalEquations:
        """The normal equations of the linearised cost, with this lambda on each free level."""
        return self.gamma.normal_equations(self.design, ridge)


def _data_terms(cost: Cost) -> list[_CostTerm]:
    """A term for each datum, in Gamma's order, whether its level is free or fixed."""
    factors, whiteners = factor_pair(cost.data)
    frames = cost.gamma.frames(factors)
    return list(map(_CostTerm, cost.data_levels, factors, whiteners, frames, cost.gamma.weights))


def _penalty_terms(cost: Cost, levels: Sequence[int]) -> list[_CostTerm]:
    """A term for each of these levels that has a penalty."""
    terms = []
    for level in levels:
        if weight := cost.weights.get(level):
            factor, whitener = factor_pair(cost.reference[level])
            terms.append(_CostTerm(level, factor, whitener, np.eye(len(factor)), weight))
    return terms


def _most_precise(data: Sequence[_CostTerm], level: int) -> int:
    """The position of the level's datum that has the largest weight. The last one wins a tie."""
    positions = [i for i, datum in enumerate(data) if datum.level == level]
    return max(reversed(positions), key=lambda i: data[i].weight)


def _constant_residuals(
    data: Sequence[_CostTerm], fixed: Mapping[int, np.ndarray], gamma: Gamma
) -> np.ndarray:
    """The part of each datum's residual, E phi(M) E' - bias I, that no point changes.

    For a free level that is -bias I. For a fixed level it is the whole residual.
    """
    residuals = -gamma.biases[:, None, None] * np.eye(gamma.dimension)
    for i, datum in enumerate(data):
        if datum.level in fixed:
            values, vectors = eigh_spd(fixed[datum.level], datum.whitener)
            phi = -np.log(values) * (values if gamma.ambient else 1)
            residuals[i] += compose(datum.frame @ vectors, phi)
    return residuals
