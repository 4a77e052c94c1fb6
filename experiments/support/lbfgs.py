"""A preconditioned Riemannian L-BFGS with a Wolfe line search, as a plain function for `race`.

It uses only pymanopt's public names, and so runs on any manifold. The search bisects until the weak
Wolfe conditions hold. The stored vectors are carried along by the manifold's transport.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

MEMORY = 5
SUFFICIENT, CURVATURE = 1e-4, 0.9  # the usual constants of Wolfe's two conditions
TRIALS = 40
ROUNDING = 1e-12  # of a cost. A rise this small does not refuse a step that the slopes support


class Step(NamedTuple):
    """A point that the line search accepted, with its cost and gradient."""

    point: Any
    cost: float
    gradient: Any
    move: Any  # from the last point, carried to this one


def lbfgs(problem: Any, start: Any, callback: Callable[[Any], None]) -> Any:
    """Minimise a pymanopt problem, tell `callback` of each step, and return the last point."""
    manifold, point = problem.manifold, start
    cost, gradient = problem.cost(point), problem.riemannian_gradient(point)
    pairs: list[tuple[Any, Any, float]] = []  # a move, its change of gradient, and their product
    while step := wolfe(problem, point, cost, gradient, direction(problem, point, gradient, pairs)):
        callback(step.point)

        def carried(vector: Any, old: Any = point, new: Any = step.point) -> Any:
            return manifold.transport(old, new, vector)

        pairs = [(carried(s), carried(y), product) for s, y, product in pairs[1 - MEMORY :]]
        change = step.gradient - carried(gradient)
        product = manifold.inner_product(step.point, step.move, change)
        if product > 0:
            pairs.append((step.move, change, product))
        point, cost, gradient = step.point, step.cost, step.gradient
    return point


def direction(problem: Any, point: Any, gradient: Any, pairs: list[tuple[Any, Any, float]]) -> Any:
    """Return the search direction of L-BFGS, by its two-loop recursion.

    The first guess of the inverse Hessian is a multiple of the preconditioner.
    """

    def inner(u: Any, v: Any) -> float:
        return float(problem.manifold.inner_product(point, u, v))

    vector, weights = -gradient, []
    for move, change, product in reversed(pairs):
        weights.append(inner(move, vector) / product)
        vector = vector - weights[-1] * change
    vector = problem.preconditioner(point, vector)
    if pairs:
        _, change, product = pairs[-1]
        vector = product / inner(change, problem.preconditioner(point, change)) * vector
    for (move, change, product), weight in zip(pairs, reversed(weights), strict=True):
        vector = vector + (weight - inner(change, vector) / product) * move
    return vector


def wolfe(problem: Any, point: Any, cost: float, gradient: Any, along: Any) -> Step | None:
    """Return a step that lowers the cost enough and flattens the slope enough, or else None."""
    manifold = problem.manifold
    slope = manifold.inner_product(point, gradient, along)
    too_short, size, too_long = 0.0, min(1.0, 1 / manifold.norm(point, along)), np.inf
    for _ in range(TRIALS):
        trial = manifold.retraction(point, size * along)
        trial_cost = problem.cost(trial)
        if not trial_cost <= cost + SUFFICIENT * size * slope + ROUNDING * abs(cost):
            too_long = size
        else:
            trial_gradient = problem.riemannian_gradient(trial)
            carried = manifold.transport(point, trial, along)
            if manifold.inner_product(trial, trial_gradient, carried) >= CURVATURE * slope:
                return Step(trial, trial_cost, trial_gradient, size * carried)
            too_short = size
        size = 2 * size if too_long == np.inf else (too_short + too_long) / 2
    return None
