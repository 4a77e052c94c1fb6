"""The fast form of `cost`: one stack of terms, in whitened coordinates.

A point holds one matrix for each free level. Every datum of a free level, and every penalty, is a
term: M = W point W' is the level's matrix whitened by the datum or the reference. That is the
paper's affine preconditioning, and it leaves each residual a scalar function of M.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._base.linalg import compose, congruence, eigh_spd, factor_pair, symmetrize
from .cost import Cost
from .gamma import NormalEquations


class Terms:
    """What the hand-derived and autograd costs both read. The terms are data, then penalties."""

    def __init__(self, cost: Cost, fixed: Mapping[int, np.ndarray]) -> None:
        groups, gamma, penalty, reference = cost
        data = [group[level] for group in groups for level in group]
        self.cost, self.gamma, self.fixed, self.d = cost, gamma, fixed, gamma.dimension
        self.data_levels = [level for group in gamma.levels for level in group]
        self.count = 1 + max(self.data_levels)
        self.free = [level for level in range(self.count) if level not in fixed]
        penalised = [level for level in self.free if penalty.get(level)]
        moving = [i for i, level in enumerate(self.data_levels) if level not in fixed]
        self.moving = np.array(moving)
        self.penalties = np.array([penalty[level] for level in penalised]).reshape(-1, 1, 1)

        factors, whiteners = factor_pair(
            np.array([*data, *(reference[level] for level in penalised)])
        )
        frames = gamma.frames(factors[: len(data)])

        # Each level is whitened by its most precise datum, so points stay near the identity.
        by_weight = sorted(moving, key=gamma.weights.__getitem__)
        anchor = {self.data_levels[i]: i for i in by_weight}
        anchors = [anchor[level] for level in self.free]
        self.anchors = [moving.index(datum) for datum in anchors]  # as terms
        self.scales, self._unscales = factors[anchors], whiteners[anchors]
        self.anchor_frames = frames[anchors]

        term_levels = [self.data_levels[i] for i in moving] + penalised
        terms = moving + list(range(len(data), len(factors)))
        self.slots = np.array([self.free.index(level) for level in term_levels])
        self.membership = (self.slots == np.arange(len(self.free))[:, None]).astype(float)
        self.whiteners = whiteners[terms] @ self.scales[self.slots]
        self.frames = np.array([*frames[moving], *[np.eye(self.d)] * len(penalised)])
        self.ambient = len(moving) if gamma.ambient else 0  # so many leading terms have -m log m
        weights = np.concatenate([gamma.weights[moving], self.penalties.ravel()])
        self.stiffness = self.membership @ weights  # about half the Hessian, on each free level
        self.design = np.equal.outer(self.free, self.data_levels).astype(float)  # levels by data
        self.ridge = np.array([penalty.get(level, 0.0) for level in self.free])

        # The residuals of fixed levels never change; the others are added to this.
        self.offsets = -gamma.biases[:, None, None] * np.eye(self.d)
        held = [i for i, level in enumerate(self.data_levels) if level in fixed]
        if held:
            self.offsets[held] += self._held_residuals(held, whiteners, frames)
        self.constant = float(cost.penalty(fixed))

    def normal_equations(self, ridge: np.ndarray) -> NormalEquations:
        return self.gamma.normal_equations(self.design, ridge)

    def pack(self, free: np.ndarray) -> np.ndarray:
        return symmetrize(congruence(self._unscales, free))

    def unpack(self, point: np.ndarray) -> list[np.ndarray]:
        return [symmetrize(matrix) for matrix in self.matrices(point).values()]

    def matrices(self, point: Any) -> dict[int, Any]:
        """One for each level, in order, in a form that autograd can follow."""
        free = congruence(self.scales, symmetrize(point))
        by_level = {**self.fixed, **{level: free[i] for i, level in enumerate(self.free)}}
        return dict(sorted(by_level.items()))

    def _held_residuals(
        self, held: list[int], whiteners: np.ndarray, frames: np.ndarray
    ) -> np.ndarray:
        """Of the data of fixed levels, before their bias is taken off."""
        stack = np.array([self.fixed[self.data_levels[i]] for i in held])
        values, vectors = eigh_spd(stack, whiteners[held])
        phi = -np.log(values) * (values if self.gamma.ambient else 1)
        return compose(frames[held] @ vectors, phi)

    def weigh(self, parts: np.ndarray) -> np.ndarray:
        """Half the second derivative of the cost in the residuals, on one matrix per term."""
        data = len(self.moving)
        if data == len(self.offsets):
            weighed = self.gamma.solve(parts[:data])
        else:
            padded = np.zeros_like(self.offsets)
            padded[self.moving] = parts[:data]
            weighed = self.gamma.solve(padded)[self.moving]
        return np.concatenate([weighed, self.penalties * parts[data:]])

    def by_level(self, parts: np.ndarray) -> np.ndarray:
        """Sum the matrices of the terms of each free level."""
        return (self.membership @ parts.reshape(len(parts), -1)).reshape(-1, self.d, self.d)
