"""The paper's solver (section 5.2): minimise over symmetric B, with Sigma = B^2."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
from scipy.optimize import minimize

from .._base import linalg
from .._base.linalg import symmetrize, unvec, vec
from .._regression import Objective, as_stack

# SciPy's first step has length 1. These are its lengths in B, which starts near the identity, for
# the main descent and for the final polish.
_UNIT, _POLISH = 0.02, 1e-5
# The paper's cost has other minima toward the boundary, and a long line search would jump to one.
_LONGEST_STEP = 5.0
_MEMORY = 2e7  # numbers that L-BFGS may keep


class _TooFar(Exception):
    """A line search went beyond the longest step."""


def square_root(
    objective: Objective, problem: Any, start: np.ndarray, callback: Callable[[np.ndarray], None]
) -> None:
    """Minimise over the matrices' square roots, and pass each accepted point to `callback`.

    With the `objective` bound, which gives the scales of the levels, this is a plain optimiser.
    """
    _SquareRoot(objective, problem, start, callback).run()


class _SquareRoot:
    """One run of L-BFGS on the square roots, until its callback stops it or it stalls.

    Its variable x has the entries of each level's B, divided by that level's scale.
    """

    def __init__(
        self,
        objective: Objective,
        problem: Any,
        start: np.ndarray,
        callback: Callable[[np.ndarray], None],
    ) -> None:
        stiffness = objective.stiffness
        self._scales = _UNIT * np.sqrt(stiffness.min() / stiffness)[:, None]
        self._reach = _LONGEST_STEP if objective.terms.gamma.ambient else np.inf
        self._problem, self._callback, self._shape = problem, callback, start.shape
        self._x = (vec(linalg.apply(np.sqrt, as_stack(start))) / self._scales).ravel()

    def run(self) -> None:
        self._cost = self._evaluate(self._x)[0]
        while self._descend_nearby():
            pass
        self._polish()

    def _polish(self) -> None:
        """Go the last short way to the minimiser, where rounding in the cost ends line searches.

        Nearby, the change of the cost is better had from two gradients, by the trapezoid rule.
        """
        centre = self._x
        slope = _POLISH * self._evaluate(centre)[1]

        def change(step: np.ndarray) -> tuple[float, np.ndarray]:
            gradient = _POLISH * self._evaluate(centre + _POLISH * step)[1]
            return 0.5 * (slope + gradient) @ step, gradient

        with suppress(_TooFar):
            self._minimise(change, np.zeros_like(centre))

    def _descend_nearby(self) -> bool:
        """Descend until a step is too long; then take a short one, and say whether to go on."""
        try:
            self._minimise(self._evaluate, self._x)
        except _TooFar as error:
            for fraction in 0.5 ** np.arange(1, 20):
                if self._evaluate(self._x + fraction * error.args[0])[0] < self._cost:
                    self._accept()
                    return True
        return False

    def _minimise(
        self, function: Callable[[np.ndarray], tuple[float, np.ndarray]], x: np.ndarray
    ) -> None:
        """Run SciPy's L-BFGS from x, with its stopping rules switched off."""
        pairs = int(np.clip(_MEMORY / (2 * x.size), 5, 30))
        options = {"ftol": 0, "gtol": 0, "maxiter": 10**9, "maxfun": 10**9, "maxcor": pairs}
        minimize(
            function,
            x,
            jac=True,
            method="L-BFGS-B",
            callback=lambda _: self._accept(),
            options=options,
        )

    def _evaluate(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        """The cost and its gradient at x. If G is the gradient in Sigma, that in B is GB + BG."""
        length = np.linalg.norm(x - self._x)
        if length > self._reach:
            raise _TooFar((x - self._x) * self._reach / length)
        root = unvec(self._scales * x.reshape(len(self._scales), -1))
        point = symmetrize(root @ root).reshape(self._shape)
        try:
            gradient, cost = self._problem.euclidean_gradient(point), self._problem.cost(point)
        except np.linalg.LinAlgError:  # B is singular; this makes the line search retreat
            return 1e30, np.zeros_like(x)
        self._latest = x.copy(), cost, point
        return cost, 2 * (self._scales * vec(symmetrize(gradient @ root))).ravel()

    def _accept(self) -> None:
        """Move to the point that was last evaluated, and report it."""
        self._x, self._cost, point = self._latest
        self._callback(point)
