"""pymanopt's optimisers as plain functions of a problem, a start and a callback."""

import copy
from collections.abc import Callable
from typing import Any

import numpy as np
from pymanopt.optimizers import ConjugateGradient, NelderMead, ParticleSwarm, TrustRegions
from pymanopt.optimizers.line_search import AdaptiveLineSearcher
from pymanopt.optimizers.optimizer import Optimizer

from .monitor import CountedProblem, Monitor, parts_of

# Over a short distance the cost differs from its quadratic model by rounding alone. Each step there
# gains at least a digit, so more steps than these only follow that rounding.
_SHORT, _MOST_SHORT_STEPS = 1e-7, 12
_ROUNDING = (
    "Rounding error hides any further progress, so more steps would not help. Raise the tolerance, "
    "or bring the data and the reference to a similar scale."
)
_HALVINGS = 40  # in a line search, so many take a step of length 1 down to 1e-12


def trust_regions(problem: CountedProblem, start: Any, monitor: Monitor) -> Any:
    """Run pymanopt's trust-regions, with settings that leave the stopping to the monitor."""
    cost, short_steps = problem.cost, 0

    def tried(point: Any) -> float:
        """The cost of a trial point. Too many short steps end the run."""
        nonlocal short_steps
        if _is_short_step(monitor.point, point):
            short_steps += 1
        if short_steps > _MOST_SHORT_STEPS:
            monitor.give_up(_ROUNDING)
        return float(cost(point))

    # The preconditioner makes the radius a number of standard deviations. rho_regularization keeps
    # the last steps, which lower the cost by less than its rounding, from rejection.
    optimiser = TrustRegions(
        max_iterations=4 * monitor.max_iterations + 50,
        max_time=np.inf,
        min_gradient_norm=0,
        rho_regularization=1e6,
        verbosity=0,
    )
    scale = np.sqrt(abs(monitor.first_cost) + problem.manifold.dim)
    problem.cost = tried
    _accept_at_each_gradient(problem, monitor.accept)
    options = {"mininner": 0, "Delta_bar": 100 * scale, "Delta0": scale / 2}
    return optimiser.run(problem, initial_point=start, **options).point


def _is_short_step(start: Any, end: Any) -> bool:
    """Whether no array of a point has moved by more than `_SHORT` times its typical entry."""
    for new, old in zip(parts_of(end), parts_of(start), strict=True):
        change = new - old
        if np.vdot(change, change).real * np.size(old) > _SHORT**2 * np.vdot(old, old).real:
            return False
    return True


def run_optimiser(
    optimiser: Optimizer, problem: CountedProblem, start: Any, monitor: Monitor
) -> Any:
    """Run any of pymanopt's optimisers, or a subclass of one.

    They have no callback, so their steps are inferred from what they ask of the problem.
    """
    if isinstance(optimiser, NelderMead | ParticleSwarm):  # these draw their own population
        _accept_each_improvement(problem, monitor)
        optimiser.run(problem)
        return None
    _accept_at_each_gradient(problem, monitor.accept)
    return _patient(optimiser).run(problem, initial_point=start).point


def _accept_at_each_gradient(problem: CountedProblem, accept: Callable[[Any], None]) -> None:
    """Make the problem report each point whose gradient is asked for as a step.

    pymanopt asks for the gradient once at each point that it accepts, and nowhere else.
    """
    gradient = problem.riemannian_gradient

    def watched(point: Any) -> Any:
        value = gradient(point)
        accept(point)
        return value

    problem.riemannian_gradient = watched


def _accept_each_improvement(problem: CountedProblem, monitor: Monitor) -> None:
    """Make the problem report a step whenever a population's point is the best so far."""
    cost, least = problem.cost, monitor.first_cost

    def watched(point: Any) -> float:
        nonlocal least
        value = float(cost(point))
        if value < least:
            least = value
            monitor.accept(point)
        return value if np.isfinite(value) else np.inf

    problem.cost = watched


def _patient(optimiser: Optimizer) -> Optimizer:
    """The optimiser, with a longer line search if it is conjugate gradient with the default.

    The line search of conjugate gradient starts at the length 1, and by default gives up after ten
    halvings. So it could never leave a start within 0.001 of the minimiser.
    """
    searcher = vars(optimiser).get("_line_searcher")
    is_default = searcher is not None and vars(searcher) == vars(AdaptiveLineSearcher())
    if type(optimiser) is ConjugateGradient and is_default:
        optimiser = copy.copy(optimiser)
        vars(optimiser)["_line_searcher"] = AdaptiveLineSearcher(max_iterations=_HALVINGS)
    return optimiser
