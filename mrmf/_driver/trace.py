"""The record of one run of an optimiser."""

from dataclasses import dataclass
from enum import Enum
from typing import Any, NamedTuple

EVALUATIONS = ("cost", "gradient", "hessian")  # the calls that count as work


class Status(Enum):
    """How a fit or a run ended. Its `message` says what to try."""

    CONVERGED = "converged"
    """The solver reached a minimiser, or the estimator has a closed form."""
    MAX_ITERATIONS = "max-iterations"
    """The solver ran out of iterations."""
    STALLED = "stalled"
    """The solver stopped short of the tolerance, or at a point that is no minimiser."""
    COLLAPSED = "collapsed"
    """A level ran toward a singular matrix, where the unpenalised cost vanishes."""
    INDEFINITE = "indefinite"
    """The result has a negative eigenvalue, so it is not a covariance."""
    SINGULAR = "singular"
    """The result is a sample covariance with no inverse."""


class Iterate(NamedTuple):
    """The start or one accepted step of an optimiser, as a `history` records it."""

    cost: float
    gradient_norm: float
    newton_step: float
    seconds: float
    point: Any


@dataclass(frozen=True, eq=False, repr=False)
class Trace:
    """One run of one optimiser on one problem, as a `Race` holds it.

    Attributes
    ----------
    solver : str
    point : ndarray or list
        Where it converged, or else the best point that it accepted.
    status : Status
    message : str
        What happened, and what to try.
    history : tuple of Iterate
        The start and each accepted step, as in `Fit.history`.
    evaluations : dict
        How often the optimiser asked for the "cost", the "gradient" and a "hessian" product.
    preconditioner_calls : int
        How often it applied the preconditioner.
    error : Exception or None
        What it raised, if it crashed.
    """

    solver: str
    point: Any
    status: Status
    message: str
    history: tuple[Iterate, ...]
    evaluations: dict[str, int]
    preconditioner_calls: int
    error: Exception | None
    _work: tuple[int, ...]  # the evaluations up to each entry of the history

    def __repr__(self) -> str:
        return f"<Trace of {self.solver}: cost {self.history[-1].cost:.8g}. {self.message}>"
