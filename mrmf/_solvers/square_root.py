"""The paper's solver: unconstrained minimisation over symmetric B, with Sigma = B^2."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np
from scipy.optimize import minimize

from .._base import linalg
from .._base.linalg import symmetrize, unvec, vec
from .._regression import Objective, as_stack
from .._driver.monitor import Monitor

Differentiate = Callable[[np.ndarray], tuple[float, np.ndarray]]  # the cost and Euclidean gradient

# SciPy's first step has length 1. These are its lengths in B, which starts near the identity.
_UNIT, _POLISH = 0.02, 1e-5
# The paper's cost has other minima toward the boundary, and a long line search would jump to one.
_LONGEST_STEP = 5.0
_MEMORY = 2e7  # numbers that L-BFGS may keep


class _TooFar(Exception):
    """A line search went beyond the longest step."""


class SquareRoot:
    """L-BFGS, which runs until the monitor stops it or it stalls."""

    def __init__(
        self,
        objective: Objective,
        start: np.ndarray,
        monitor: Monitor,
        differentiate: Differentiate,
    ) -> None:
        stiffness = objective.stiffness
        self._scales = _UNIT * np.sqrt(stiffness.min() / stiffness)[:, None]
        self._reach = _LONGEST_STEP if objective.terms.ambient else np.inf
        self._monitor, self._shape = monitor, start.shape
        self._differentiate = monitor.counted("cost", monitor.counted("gradient", differentiate))
        self._x = (vec(linalg.apply(np.sqrt, as_stack(start))) / self._scales).ravel()

    def run(self) -> None:
        self._evaluate(self._x)
        self._accept()
        while self._descend_nearby():
            pass

        # Rounding in the cost ends the line searches a little short of the minimiser. Nearby, the
        # change of the cost is better had from two gradients, by the trapezoid rule.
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
        length = np.linalg.norm(x - self._x)
        if length > self._reach:
            raise _TooFar((x - self._x) * self._reach / length)
        root = unvec(self._scales * x.reshape(len(self._scales), -1))
        point = symmetrize(root @ root)
        try:
            cost, gradient = self._differentiate(point)
        except np.linalg.LinAlgError:  # B is singular; this makes the line search retreat
            return 1e30, np.zeros_like(x)
        self._latest = (x.copy(), float(cost), point, gradient)
        return cost, 2 * (self._scales * vec(symmetrize(gradient @ root))).ravel()

    def _accept(self) -> None:
        self._x, self._cost, point, gradient = self._latest
        riemannian = symmetrize(point @ gradient @ point)
        self._monitor.observe(
            point.reshape(self._shape), self._cost, riemannian.reshape(self._shape)
        )
