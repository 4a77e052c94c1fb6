"""The result of every estimator and solver."""

import textwrap
from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import Enum
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy.linalg import pinvh

from . import _checks
from ._design import Groups, level_sizes
from ._linalg import factor_pair, symmetrize
from ._regression import Regression


class Status(Enum):
    """How a fit ended. `Fit.message` says what to try."""

    CONVERGED = "converged"
    """The solver reached a minimiser, or the estimator has a closed form."""
    MAX_ITERATIONS = "max-iterations"
    """The solver ran out of iterations."""
    STALLED = "stalled"
    """The solver stopped by itself, short of the tolerance."""
    COLLAPSED = "collapsed"
    """A level ran toward a singular matrix, where the unpenalised cost vanishes."""
    INDEFINITE = "indefinite"
    """The result has a negative eigenvalue, so it is not a covariance."""
    SINGULAR = "singular"
    """The result is a sample covariance with no inverse."""


class Iterate(NamedTuple):
    """One entry of `Fit.history`."""

    cost: float
    gradient_norm: float
    newton_step: float
    seconds: float
    point: np.ndarray | None


class Uncertainty(Protocol):
    def radius(self, probability: float) -> float: ...

    def standard_errors(self) -> np.ndarray: ...


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fit:
    """An estimate, how it was reached, and how far to trust it. Print it for a summary.

    Attributes
    ----------
    covariances : tuple of ndarray
        One ``(d, d)`` matrix a level.
    mean : ndarray or None
        The multifidelity mean of level 0. None from `solve`, which sees no rows.
    names : tuple or None
        The column names, if the data had any.
    groups : dict
        The runs used in each coupling group, such as ``{(0, 1): 15, (1,): 497}``. Empty
        from `solve`.
    method : str
    solver : str or None
        None for a closed form.
    status : Status
    message : str
        What happened, and what to try.
    history : tuple of Iterate
        The start and each accepted step, as named tuples: `cost`, `gradient_norm`, `newton_step`
        (the estimated intrinsic distance to the minimiser), `seconds`, and the manifold `point`,
        which is kept for d up to 50.
    cost, mahalanobis, gradient_norm : float or None
        At the result. None for a closed form.
    regression : Regression or None
        The problem that was solved.
    reference_weights : dict
        The share of each candidate in the reference that the pilot-free estimator chose.
    gain : tuple of float or None
        The scalar gains of a control-variate estimator, one for each coarse level.
    notes : tuple of str
        What the estimator found out about the data.
    """

    covariances: tuple[np.ndarray, ...]
    mean: np.ndarray | None = None
    names: tuple[Any, ...] | None = None
    groups: Groups = field(default_factory=dict)
    method: str = "mrmf"
    solver: str | None = None
    status: Status = Status.CONVERGED
    message: str = "The estimate has a closed form."
    history: tuple[Iterate, ...] = ()
    cost: float | None = None
    mahalanobis: float | None = None
    gradient_norm: float | None = None
    regression: Regression | None = None
    reference_weights: Mapping[str, float] = field(default_factory=dict)
    gain: tuple[float, ...] | None = None
    notes: tuple[str, ...] = ()
    _uncertainty: Uncertainty | None = None

    @property
    def covariance(self) -> np.ndarray:
        """The covariance of the high-fidelity model, shape ``(d, d)``."""
        return self.covariances[0]

    @property
    def precision(self) -> np.ndarray:
        """The inverse of `covariance`; a generalised inverse if that is singular."""
        if _checks.is_positive_definite(self.covariance, margin=1e-13):
            whitener = factor_pair(self.covariance)[1]
            return whitener.T @ whitener
        scale = np.sqrt(np.abs(self.covariance.diagonal()))
        scale = np.outer(*[np.where(scale > 0, scale, 1)] * 2)
        return symmetrize(pinvh(self.covariance / scale, rtol=1e-13) / scale)

    @property
    def sizes(self) -> tuple[int, ...]:
        """The runs used of each level."""
        return level_sizes(self.groups)

    @property
    def converged(self) -> bool:
        """Whether the status is `Status.CONVERGED`."""
        return self.status is Status.CONVERGED

    @property
    def iterations(self) -> int:
        """The number of steps that the solver accepted."""
        return max(len(self.history) - 1, 0)

    @property
    def penalty(self) -> dict[int, float]:
        """The penalty weight of each penalised level."""
        return dict(self.regression.penalty) if self.regression else {}

    @property
    def reference(self) -> dict[int, np.ndarray]:
        """The matrix toward which each penalised level was pulled."""
        return dict(self.regression.reference) if self.regression else {}

    def error_radius(self, probability: float = 0.9) -> float:
        """The intrinsic distance from `covariance` within which the truth lies.

        Parameters
        ----------
        probability : float, default 0.9
            Strictly between 0 and 1.

        Returns
        -------
        float
            A radius r means that the variance of every combination of outputs is right to within
            a factor exp(r).
        """
        if not 0 < _checks.number(probability, "probability") < 1:
            raise ValueError(
                f"probability must lie between 0 and 1, such as 0.9, not {probability}."
            )
        return self._error_model().radius(float(probability))

    def standard_errors(self) -> np.ndarray:
        """The root mean squared error of each entry of `covariance`, shape ``(d, d)``."""
        return self._error_model().standard_errors()

    def _error_model(self) -> Uncertainty:
        if self.method != "mrmf":
            raise ValueError(f"method {self.method!r} has no error bars. Use the default, 'mrmf'.")
        if self._uncertainty is None:
            raise ValueError(f"This fit has no error bars. {self.message}")
        return self._uncertainty

    def __repr__(self) -> str:
        d = len(self.covariance)
        lines = {"Status": f"{self.status.value}. {self.message}"}
        if self.sizes:
            lines["Runs"] = ", ".join(
                f"{n:,} at level {level}" for level, n in enumerate(self.sizes)
            )
        if self.solver:
            lines["Solver"] = (
                f"{self.solver}, cost {self.cost:.4g}, Mahalanobis term {self.mahalanobis:.4g}"
            )
        if self.penalty:
            lines["Penalty"] = ", ".join(
                f"{w:.3g} on level {level}" for level, w in self.penalty.items()
            )
        if self.reference_weights:
            shares = sorted(self.reference_weights.items(), key=lambda item: -item[1])
            lines["Reference"] = ", ".join(f"{w:.0%} {name}" for name, w in shares if w >= 0.005)
        if self.gain:
            lines["Gain"] = ", ".join(f"{gain:.3g}" for gain in self.gain)
        labels = [f"{name} " for name in self.names] if self.names else [""] * d
        deviations = [
            label + (f"{variance**0.5:.3g}" if variance >= 0 else "(negative variance)")
            for label, variance in zip(labels[:10], self.covariance.diagonal(), strict=False)
        ]
        lines["Std. dev."] = ", ".join(deviations) + (", ..." if d > 10 else "")
        entries = [*lines.items(), *(("Note", note) for note in self.notes)]
        body = (
            textwrap.fill(text, 88, initial_indent=f"  {key:<11}", subsequent_indent=" " * 13)
            for key, text in entries
        )
        return "\n".join([f"{d} x {d} covariance by {self.method}", *body])
