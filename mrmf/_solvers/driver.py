"""Solve a regression, with one solver or with two that check each other."""

import copy
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from pymanopt.optimizers import NelderMead, ParticleSwarm, TrustRegions
from pymanopt.optimizers.optimizer import Optimizer

from .. import spd
from .._base import checks
from .._base.handles import core
from .._base.warning import warn
from .._fit import Fit, Status
from .._regression import Objective, Regression
from .laplace import Laplace
from .monitor import Monitor, Stop
from .square_root import SquareRoot

SOLVERS = ("trust-regions", "square-root")


def solve(
    regression: Regression,
    solver: str | Optimizer = "trust-regions",
    *,
    initial: Sequence[ArrayLike] | None = None,
    tolerance: float = 1e-6,
    max_iterations: int | None = None,
) -> Fit:
    """Find the local minimiser of a regression that lies near its data.

    Parameters
    ----------
    regression : Regression
    solver : {"trust-regions", "square-root"} or a pymanopt optimiser
        An optimiser keeps its own limits, and prints unless it has ``verbosity=0``.
    initial : sequence of array_like, optional
        A start, one matrix a level. By default `Regression.initial_point`.
    tolerance : float, default 1e-6
        Stop when the estimated intrinsic distance to the minimiser is below this.
    max_iterations : int, optional
        By default 500 for trust-regions and 10,000 for the others.

    Returns
    -------
    Fit

    Warns
    -----
    MRMFWarning
        If the fit did not converge.
    """
    if not isinstance(regression, Regression):
        raise ValueError("regression must be a Regression. For rows of samples, use mrmf.estimate.")
    check_solver(solver)
    tolerance = checks.number(tolerance, "tolerance", 0)
    if max_iterations is not None:
        max_iterations = checks.integer(max_iterations, "max_iterations", 0)
    start = None if initial is None else regression.pack(initial)
    return warned(run(regression, solver, start, tolerance, max_iterations))


def check_solver(solver: str | Optimizer) -> None:
    if not isinstance(solver, Optimizer) and not (isinstance(solver, str) and solver in SOLVERS):
        raise ValueError(
            f"unknown solver {solver!r}. Choose 'trust-regions', 'square-root' or an instance of a "
            "pymanopt optimiser, such as ConjugateGradient(verbosity=0)."
        )


def warned(fit: Fit) -> Fit:
    if not fit.converged:
        warn(fit.message)
    return fit


def run(
    regression: Regression,
    solver: str | Optimizer = "trust-regions",
    start: np.ndarray | None = None,
    tolerance: float = 1e-6,
    max_iterations: int | None = None,
    spare: float = 0.0,
) -> Fit:
    """`solve`, without its checks and its warning. `spare` is as in `Laplace`."""
    if max_iterations is None:
        max_iterations = 500 if solver == "trust-regions" else 10_000
    objective = copy.copy(core(regression))  # empty caches: no earlier solve has a say
    if start is None:
        start = objective.start()
    monitor = Monitor(objective, tolerance, max_iterations)
    with suppress(Stop):
        if solver == "square-root":
            SquareRoot(objective, start, monitor).run()
        else:
            _minimise_on_manifold(objective, solver, start, monitor, max_iterations)
    last, converged = monitor.history[-1], monitor.status is Status.CONVERGED
    return Fit(
        _covariances=tuple(objective.unpack(monitor.point)),
        solver=str(solver),
        status=monitor.status,
        message=monitor.message(),
        history=tuple(monitor.history),
        cost=last.cost,
        mahalanobis=objective.expansion(monitor.point).mahalanobis,
        gradient_norm=last.gradient_norm,
        regression=regression,
        _core=Laplace(core(regression), monitor.point, spare) if converged else None,
    )


def _minimise_on_manifold(
    objective: Objective, solver: str | Optimizer, start: np.ndarray, monitor: Monitor, limit: int
) -> None:
    def gradient(point: np.ndarray) -> np.ndarray:
        """pymanopt asks for the gradient once at each accepted point, so the monitor looks here."""
        value = objective.gradient(point)
        if not np.array_equal(point, monitor.point):
            monitor.observe(point, objective.cost(point), value)
        return value

    manifold, problem = objective.manifold, objective.problem(gradient)
    if isinstance(solver, str):
        # The preconditioner makes the radius a number of standard deviations. rho_regularization
        # keeps the last steps, whose gain is below the rounding error of the cost, from rejection.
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
        gradient(start)
        gradient(solver.run(problem).point)
    else:
        gradient(solver.run(problem, initial_point=start).point)


@dataclass(frozen=True, eq=False, repr=False)
class CrossCheck:
    """The result of `cross_check`.

    Attributes
    ----------
    trust_regions, square_root : Fit
    distance : float
        The intrinsic distance between the two solutions, over all levels.
    agree : bool
        Whether both converged, and within the tolerance of each other.
    """

    trust_regions: Fit
    square_root: Fit
    distance: float
    agree: bool

    def __repr__(self) -> str:
        fits = "; ".join(
            f"{fit.solver}: {fit.status.value}, cost {fit.cost:.8g}"
            for fit in (self.trust_regions, self.square_root)
        )
        verdict = "agree" if self.agree else "disagree"
        return f"The solvers {verdict}, at intrinsic distance {self.distance:.1e} ({fits})."


def cross_check(regression: Regression, *, tolerance: float = 1e-5) -> CrossCheck:
    """Solve with trust-regions and with the square-root solver, and compare.

    The two share no derivative of the cost. To check an estimate, pass ``fit.regression``.

    Parameters
    ----------
    regression : Regression
    tolerance : float, default 1e-5
        The largest intrinsic distance that counts as agreement.

    Returns
    -------
    CrossCheck

    Warns
    -----
    MRMFWarning
        If they disagree.
    """
    if not isinstance(regression, Regression):
        raise ValueError("regression must be a Regression, such as fit.regression.")
    tolerance = checks.number(tolerance, "tolerance", 0)
    first, second = (run(regression, solver, tolerance=tolerance / 10) for solver in SOLVERS)
    distance = float(np.linalg.norm(spd.distance(first.covariances, second.covariances)))
    agree = first.converged and second.converged and distance <= tolerance
    result = CrossCheck(first, second, distance, agree)
    if not agree:
        warn(f"{result} The cost may have several minima: prefer the lower, or raise the penalty.")
    return result
