"""Run one solver on a regression, and report it as a `Fit`."""

import copy
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import autograd
import numpy as np
from numpy.typing import ArrayLike
from pymanopt.optimizers.optimizer import Optimizer

from .._base import checks
from .._base.handles import core
from .._base.messages import warn
from .._draws import Laplace
from .._fit import Fit, Status
from .._regression import AFFINE, Regression
from .._regression.doubts import far_minimum, out_of_scale
from .._driver.monitor import Monitor, Stop
from .._driver.optimisers import minimise_on_manifold
from .square_root import SquareRoot

SOLVERS = ("trust-regions", "square-root")
# For races alone. As a check it would prove nothing, since it shares the hand-derived gradient.
RACE_SOLVER = "square-root, analytic"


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
    solver : str or pymanopt optimiser, default "trust-regions"
        Or "square-root". An optimiser keeps its own limits, and prints unless it has
        ``verbosity=0``.
    initial : sequence of array_like, optional
        A start, one matrix per level. By default `Regression.initial_point`.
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
    tolerance = checks.number(tolerance, "tolerance", 0)
    if max_iterations is not None:
        max_iterations = checks.integer(max_iterations, "max_iterations", 0)
    start = None if initial is None else regression.pack(initial)
    return judged(run(regression, solver, start, tolerance, max_iterations), start is not None)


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


def judged(fit: Fit, has_own_start: bool = False) -> Fit:
    """`warned`, and with a warning and a note if the minimum is a doubtful one."""
    if notes := doubts(warned(fit), has_own_start):
        warn(" ".join(notes))
        return replace(fit, notes=(*fit.notes, *notes))
    return fit


def doubts(fit: Fit, has_own_start: bool = False) -> list[str]:
    notes = []
    if finding := far_minimum(fit):
        cure = "Leave out `initial`. If it recurs, penalise" if has_own_start else "Penalise"
        notes.append(f"{finding} {cure} it toward a reference near its data, not a distant one.")
    if fit.converged and (finding := out_of_scale(fit)):
        notes.append(finding)
    return notes


def run(
    regression: Regression,
    solver: str | Optimizer = "trust-regions",
    start: np.ndarray | None = None,
    tolerance: float = 1e-6,
    max_iterations: int | None = None,
) -> Fit:
    """`solve`, without its checks and its warnings."""
    if max_iterations is None:
        max_iterations = 500 if solver == "trust-regions" else 10_000
    objective = copy.copy(core(regression))  # empty caches: no earlier solve has a say
    # Descent from our own start does not come to rest on a hill, but the caller may put it there.
    may_be_on_a_hill = start is not None or objective.extra is not None
    if start is None:
        start = objective.start()
    monitor = Monitor(objective, tolerance, max_iterations)
    with suppress(Stop):
        if solver == "square-root":
            differentiate = autograd.value_and_grad(objective.traced_cost)
            SquareRoot(objective, start, monitor, differentiate).run()
        elif solver == RACE_SOLVER:
            SquareRoot(objective, start, monitor, objective.cost_and_euclidean_gradient).run()
        else:
            minimise_on_manifold(objective, solver, start, monitor, max_iterations)
    monitor.finish(may_be_on_a_hill)
    last, geometry = monitor.history[-1], regression.noise.geometry
    has_posterior = monitor.status is Status.CONVERGED and 0 not in regression.fixed
    return Fit(
        _covariances=tuple(objective.unpack(monitor.point)),
        names=regression.names,
        solver=str(solver),
        status=monitor.status,
        message=monitor.message(),
        history=tuple(monitor.history),
        evaluations=monitor.evaluations,
        _work=tuple(monitor.work),
        cost=last.cost,
        mahalanobis=objective.mahalanobis(monitor.point),
        gradient_norm=last.gradient_norm,
        regression=regression,
        notes=() if geometry == AFFINE else (f"The geometry is {geometry}.",),
        _core=Laplace(core(regression), monitor.point) if has_posterior else None,
        penalty=dict(regression.penalty),
        reference=dict(regression.reference),
    )
