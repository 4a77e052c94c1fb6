"""Race optimisers on regressions, or on problems of one's own."""

from collections.abc import Iterable, Mapping
from typing import Any

import pymanopt

from .._driver import Entry, Race, Solver, minimise, run_race
from .._regression import Regression
from .solving import check_limits, check_solver, entry


def race(
    problems: Iterable[Regression | tuple[pymanopt.Problem, Any]],
    solvers: Mapping[str, Solver],
    tolerance: float = 1e-6,
    max_iterations: int | None = None,
) -> Race:
    """Run every solver on every problem, from one start and with one stopping rule.

    A run counts as solved only if it converged to the least cost that any solver found.

    Parameters
    ----------
    problems : sequence
        Each is a `Regression`, or a pair of a `pymanopt.Problem` and a start, on any manifold.
    solvers : dict
        From a label to "trust-regions", a pymanopt optimiser, or a function. Regressions also take
        "square-root". A function is called as ``solver(problem, start, callback)``. It calls
        ``callback(point)`` after each step that it accepts, and returns its last point. The
        callback ends it, by raising, once the stopping rule is met.
    tolerance : float, default 1e-6
        A run has converged once its preconditioned gradient is this short. For a regression that
        is the distance to the minimiser. With no preconditioner it is the length of the gradient.
    max_iterations : int, optional
        The most steps. By default 500 for trust-regions and 10,000 for the others.

    Returns
    -------
    Race

    Warns
    -----
    MRMFWarning
        Once for each solver that crashes. Those runs count as failures, and the race goes on.

    Notes
    -----
    `max_iterations` counts accepted steps, so it cannot stop a function that never calls the
    callback.

    pymanopt's optimisers have no callback. Each new point at which one asks for the gradient counts
    as a step. For ``NelderMead`` and ``ParticleSwarm``, each new best point counts instead.

    A run in which a level collapsed is ignored when the least cost is found.

    Examples
    --------
    >>> import mrmf
    >>> def newton_like(problem, point, callback):
    ...     while True:
    ...         step = problem.preconditioner(point, problem.riemannian_gradient(point))
    ...         point = problem.manifold.retraction(point, -step / 2)
    ...         callback(point)
    >>> problems = mrmf.datasets.regressions(3, d=2, runs=50, rng=0)
    >>> result = mrmf.race(problems, {"ours": "trust-regions", "mine": newton_like})
    >>> result.traces["mine"][0].status
    <Status.CONVERGED: 'converged'>
    """
    if not isinstance(solvers, Mapping) or not solvers:
        raise ValueError("solvers must be a dict from label to solver: {'ours': 'trust-regions'}.")
    for solver in solvers.values():
        check_solver(solver)
    check_limits(tolerance, max_iterations)
    listed = list(problems) if isinstance(problems, Iterable) else []
    if not listed:
        raise ValueError("problems must be a list with at least one problem. For one, use [it].")
    entries = [_entries(problem, f"problems[{i}]", solvers) for i, problem in enumerate(listed)]
    return run_race(entries, tolerance, max_iterations)


def _entries(problem: Any, name: str, solvers: Mapping[str, Solver]) -> dict[str, Entry]:
    """Each solver's entry for one problem, once that problem has been checked."""
    if isinstance(problem, Regression):
        start = problem.initial_point
        return {label: entry(problem, solver, start) for label, solver in solvers.items()}

    is_pair = isinstance(problem, tuple | list) and len(problem) == 2
    if not (is_pair and isinstance(problem[0], pymanopt.Problem)):
        raise ValueError(f"{name} must be a Regression, or a pair (pymanopt.Problem, start).")
    if "square-root" in solvers.values():
        raise ValueError(f"The square-root solver needs a Regression, and {name} is none.")
    try:  # so that a fault of the problem is not blamed on each solver in turn
        minimise(problem[0], problem[1], max_iterations=0)
    except Exception as error:
        raise ValueError(
            f"{name} cannot be evaluated at its start ({error!r}). Check that the start is a point "
            "of its manifold, and that it has a gradient, which the stopping rule needs."
        ) from error
    return {label: Entry(problem[0], problem[1], solver) for label, solver in solvers.items()}
