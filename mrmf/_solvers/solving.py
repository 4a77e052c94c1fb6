"""Run one solver on a regression, and report it as a `Fit`."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from .. import _driver
from .._base import checks
from .._base.handles import core
from .._base.messages import warn
from .._draws import Laplace
from .._driver import Entry, Solver, Status, minimise
from .._fit import Fit, work_by_step
from .._regression import (
    AFFINE,
    Regression,
    RegressionProblem,
    curves_downward,
    far_minimum,
    out_of_scale,
)
from .square_root import square_root

SOLVERS = ("trust-regions", "square-root")


def solve(
    regression: Regression,
    solver: Solver = "trust-regions",
    *,
    initial: Sequence[ArrayLike] | None = None,
    tolerance: float = 1e-6,
    max_iterations: int | None = None,
) -> Fit:
    """Find the local minimiser of a regression that lies near its data.

    Parameters
    ----------
    regression : Regression
    solver : str, pymanopt optimiser or function, default "trust-regions"
        Or "square-root". An optimiser keeps its own limits, and prints unless it has
        ``verbosity=0``. A function is called as ``solver(problem, start, callback)``: see `race`.
    initial : sequence of array_like, optional
        A start: one matrix per level, in the units of the data. By default it is
        ``regression.unpack(regression.initial_point)``, and that point itself is accepted too.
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
        If the fit did not converge, or reached a far minimum: one where a variance is much smaller
        than the data and the penalty account for. Also if a variance is ten times larger or smaller
        than where the noise model was learnt.

    Notes
    -----
    If the solver stalls or runs out of steps, the fit holds the point with the least cost that it
    accepted. After a collapse, the fit holds the collapsed point.

    If you gave `initial`, or the regression has an ``extra_cost``, the final point is also checked
    for being a maximum or a saddle. If it is one, the status is `Status.STALLED`.

    A far minimum goes unnoticed in two cases. One is a regression with an ``extra_cost``. The other
    is a noise model whose own mean, in ``noise.means``, has an equally small variance.

    References
    ----------
    Maurais, Alsup, Peherstorfer and Marzouk, "Multifidelity Covariance Estimation via Regression on
    the Manifold of Symmetric Positive Definite Matrices", section 5.2, for "square-root".

    Examples
    --------
    >>> import mrmf
    >>> regression = mrmf.estimate(*mrmf.datasets.gaussian().draw((15, 300), 0)).regression
    >>> mrmf.solve(regression, "square-root").status
    <Status.CONVERGED: 'converged'>
    """
    if not isinstance(regression, Regression):
        raise ValueError("regression must be a Regression. For rows of samples, use mrmf.estimate.")
    check_solver(solver)
    check_limits(tolerance, max_iterations)
    start = None
    if initial is not None and not _is_initial_point(initial, regression):
        start = regression.pack(initial)
    return judged(run(regression, solver, start, tolerance, max_iterations), start is not None)


def _is_initial_point(initial: object, regression: Regression) -> bool:
    """Whether the caller passed the regression's `initial_point` as the start.

    That point is whitened, so to read it as matrices in the data's units would be a mistake.
    """
    return isinstance(initial, np.ndarray) and np.array_equal(initial, regression.initial_point)


def check_solver(solver: Solver) -> None:
    """Refuse anything but a built-in solver's name, a pymanopt optimiser or a function."""
    _driver.check_solver(solver, SOLVERS)


def check_limits(tolerance: float, max_iterations: int | None) -> None:
    """Refuse a tolerance or a limit of steps that is negative or no number."""
    checks.number(tolerance, "tolerance", 0)
    if max_iterations is not None:
        checks.integer(max_iterations, "max_iterations", 0)


def warned(fit: Fit) -> Fit:
    """The same fit, after a warning if it did not converge."""
    if not fit.converged:
        warn(fit.message)
    return fit


def judged(fit: Fit, is_start_given: bool = False) -> Fit:
    """The fit, after a warning if it did not converge or its minimum is doubtful.

    The doubts are also added to its notes.
    """
    if notes := doubts(warned(fit), is_start_given):
        warn(" ".join(notes))
        return replace(fit, notes=(*fit.notes, *notes))
    return fit


def doubts(fit: Fit, is_start_given: bool = False) -> list[str]:
    """The reasons to doubt a fit that converged: a far minimum, or a variance out of scale."""
    notes = []
    if finding := far_minimum_of(fit):
        cure = "Leave out `initial`. If it recurs, penalise" if is_start_given else "Penalise"
        notes.append(f"{finding} {cure} it toward a reference near its data, not a distant one.")
    if fit.converged and fit.regression:
        notes += filter(None, [out_of_scale(fit.regression.noise, fit.covariances)])
    return notes


def far_minimum_of(fit: Fit) -> str | None:
    """A message if a fit from `run` has converged to a far minimum."""
    if fit.regression is None or not fit.converged:
        return None
    return far_minimum(core(fit.regression), fit.regression.noise, fit.covariances)


def entry(regression: Regression, solver: Solver, start: np.ndarray | None = None) -> Entry:
    """The problem, the start and the solver that the driver needs to solve a regression.

    The problem's caches are empty, so that no earlier solve has a say. The square-root solver gets
    autograd's derivatives, which keeps it a check.
    """
    objective = copy.copy(core(regression))
    if solver == "square-root":
        objective = objective.by_autograd()
        solver = partial(square_root, objective)
    return Entry(
        RegressionProblem(objective), objective.start() if start is None else start, solver
    )


def run(
    regression: Regression,
    solver: Solver = "trust-regions",
    start: np.ndarray | None = None,
    tolerance: float = 1e-6,
    max_iterations: int | None = None,
) -> Fit:
    """Solve a regression as `solve` does, but without its checks and its warnings."""
    posed = entry(regression, solver, start)
    trace = minimise(*posed, tolerance, max_iterations)
    objective, status, message = core(posed.problem), trace.status, trace.message
    # Descent from our own start does not come to rest on a hill, but the caller may put it there.
    may_be_on_a_hill = start is not None or objective.extra is not None
    if status is Status.CONVERGED and may_be_on_a_hill and curves_downward(objective, trace.point):
        status = Status.STALLED
        message = (
            f"Stopped after {len(trace.history) - 1} steps at a maximum or a saddle of the cost, "
            "and not at a minimiser. Start elsewhere, with initial=."
        )
    last, geometry = trace.history[-1], regression.noise.geometry
    has_posterior = status is Status.CONVERGED and 0 not in regression.fixed
    return Fit(
        _covariances=tuple(objective.unpack(trace.point)),
        names=regression.names,
        solver=solver if isinstance(solver, str) else trace.solver,
        status=status,
        message=message,
        history=trace.history,
        evaluations=trace.evaluations,
        _work=work_by_step(trace),
        cost=last.cost,
        mahalanobis=objective.mahalanobis(trace.point),
        gradient_norm=last.gradient_norm,
        regression=regression,
        notes=() if geometry == AFFINE else (f"The geometry is {geometry}.",),
        _core=Laplace(core(regression), trace.point) if has_posterior else None,
        penalty=dict(regression.penalty),
        reference=dict(regression.reference),
    )
