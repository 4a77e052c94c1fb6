"""pymanopt's optimisers, with trust-regions as the default, under the monitor's eye."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np
import pymanopt
from pymanopt.optimizers import NelderMead, ParticleSwarm, TrustRegions
from pymanopt.optimizers.optimizer import Optimizer

from .._regression import Objective
from .monitor import Monitor


def minimise_on_manifold(
    objective: Objective, solver: str | Optimizer, start: np.ndarray, monitor: Monitor, limit: int
) -> None:
    def observed(point: np.ndarray) -> np.ndarray:
        """pymanopt asks for the gradient once at each accepted point, so the monitor looks here."""
        value = objective.gradient(point)
        if not np.array_equal(point, monitor.point):
            monitor.observe(point, objective.cost(point), value)
        return value

    def tried(point: np.ndarray) -> float:
        if solver == "trust-regions" and monitor.history:
            monitor.observe_trial(point)
        return objective.cost(point)

    manifold, cost = objective.manifold, monitor.counted("cost", tried)
    hessian = monitor.counted("hessian", objective.hessian)
    problem = objective.problem(cost, monitor.counted("gradient", observed), hessian)
    if isinstance(solver, str):
        # The preconditioner makes the radius a number of standard deviations. rho_regularization
        # keeps the last steps, which lower the cost by less than its rounding, from rejection.
        optimiser = TrustRegions(
            max_iterations=4 * limit + 50,
            max_time=np.inf,
            min_gradient_norm=0,
            rho_regularization=1e6,
            verbosity=0,
        )
        scale = np.sqrt(abs(objective.cost(start)) + manifold.dim)
        optimiser.run(
            problem, initial_point=start, mininner=0, Delta_bar=100 * scale, Delta0=scale / 2
        )
    elif isinstance(solver, NelderMead | ParticleSwarm):  # these draw their own population
        observed(start)
        observed(_search(objective, solver, start, cost))
    else:
        observed(solver.run(problem, initial_point=start).point)


def _search(
    objective: Objective,
    solver: Optimizer,
    start: np.ndarray,
    counted: Callable[[np.ndarray], float],
) -> np.ndarray:
    """The best point that a population sees. A swarm can fly off the manifold, which ends it."""
    least, best = objective.cost(start), start

    @pymanopt.function.numpy(objective.manifold)
    def cost(point: np.ndarray) -> float:
        nonlocal least, best
        value = counted(point)
        if value < least:
            least, best = value, point.copy()
        return value if np.isfinite(value) else np.inf

    with suppress(ValueError), np.errstate(all="ignore"):  # LinAlgError is one too
        solver.run(pymanopt.Problem(objective.manifold, cost))
    return best
