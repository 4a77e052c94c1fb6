"""The result of every estimator and solver."""

import math
import textwrap
from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import Enum
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import eigh, pinvh
from scipy.sparse.linalg import LinearOperator, eigsh

from ._base import checks
from ._base.factored import SQUARE, Factored, dense
from ._base.linalg import factor_pair, symmetrize
from ._base.warning import warn
from ._data import Groups, Layout, level_sizes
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
    mean : ndarray or None
        The multifidelity mean of level 0, shaped like one fine run. None from `solve`, which
        sees no rows.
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
        The problem that was solved. For wide data it is in their leading directions.
    reference_weights : dict
        What the penalty's reference is made of, and the share of each part.
    gain : tuple of float or None
        The scalar gains of a control-variate estimator, one for each coarse level.
    notes : tuple of str
        What the estimator found out about the data.
    """

    _covariances: tuple[np.ndarray | Factored, ...]
    _layouts: tuple[Layout, ...] = ()  # one a level, if the fit comes from rows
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
    _core: Uncertainty | None = None

    @cached_property
    def covariance(self) -> np.ndarray:
        """The covariance of the high-fidelity model, shape ``(d, d)``; a field is in C order.

        For wide data it is formed on first use, and refused above 10,000 outputs. `std`, `modes`
        and `operator` have no limit.
        """
        return self._layout.to_matrix(self._dense)

    @cached_property
    def covariances(self) -> tuple[np.ndarray, ...]:
        """One matrix a level, each formed as `covariance` is."""
        coarse = list(map(dense, self._covariances[1:]))
        if self._layouts:
            coarse = list(map(Layout.to_matrix, self._layouts[1:], coarse))
        return (self.covariance, *coarse)

    @property
    def std(self) -> np.ndarray:
        """The standard deviation of each output, shaped like one fine run.

        Warns
        -----
        MRMFWarning
            If an indefinite estimate has negative variances. Those give NaN.
        """
        variances = self._covariances[0].diagonal()
        if negative := int(np.sum(variances < 0)):
            warn(f"{negative} variances are negative, so their std is NaN. {self.message}")
        return self._layout.to_runs(np.sqrt(np.where(variances < 0, np.nan, variances)))

    @property
    def operator(self) -> LinearOperator:
        """`covariance` as a SciPy `LinearOperator` of shape ``(d, d)``, without the matrix."""
        layout, d = self._layout, math.prod(self._layout.shape)

        def product(vectors: np.ndarray) -> np.ndarray:
            return layout.to_cells((self._covariances[0] @ layout.columns_of(vectors.T).T).T).T

        return LinearOperator((d, d), product, product, product, float, product)

    def modes(self, k: int) -> tuple[np.ndarray, np.ndarray]:
        """The k patterns that vary most: the leading eigenpairs of `covariance`.

        Parameters
        ----------
        k : int
            From 1 to the number of outputs.

        Returns
        -------
        variances : ndarray, shape (k,)
            The largest first.
        modes : ndarray, shape (k, ...)
            Orthonormal, and each shaped like one fine run, with its largest entry positive.

        Examples
        --------
        >>> import numpy as np
        >>> import mrmf
        >>> fit = mrmf.estimate(*mrmf.datasets.gaussian(d=3, noise=0.1).draw((15, 300), rng=0))
        >>> variances, modes = fit.modes(2)
        >>> np.allclose(fit.covariance @ modes[0], variances[0] * modes[0])
        True
        """
        d = len(self._covariances[0])
        if checks.integer(k, "k", 1) > d:
            raise ValueError(f"k is {k}, but there are only {d} outputs, and as many modes.")
        if d <= SQUARE or 2 * k >= d:
            values, vectors = eigh(self._dense, subset_by_index=(d - k, d - 1))
        elif self._covariances[0].diagonal().any():
            start = np.random.default_rng(0).standard_normal(d)
            operator = LinearOperator((d, d), self._covariances[0].__matmul__, dtype=float)
            values, vectors = eigsh(operator, k, which="LA", v0=start)
        else:
            values, vectors = np.zeros(k), np.eye(d, k)
        modes = vectors.T[::-1]
        signs = np.sign(modes[np.arange(k), np.abs(modes).argmax(axis=1)])
        return values[::-1], self._layout.to_runs(signs[:, None] * modes)

    @property
    def precision(self) -> np.ndarray:
        """The inverse of `covariance`; a generalised inverse if that is singular."""
        with np.errstate(over="ignore", invalid="ignore"):
            inverse = _inverse(self._dense)
        if not np.isfinite(inverse).all():
            raise ValueError("The variances are so small that their inverses overflow. Rescale.")
        return self._layout.to_matrix(inverse)

    def labelled(self, values: ArrayLike, dim: str = "mode") -> Any:
        """Give a result the coordinates of the fine runs, if those came from xarray.

        Parameters
        ----------
        values : array_like
            Shaped like one fine run, as `mean` and `std` are, or a stack of such, as modes are.
        dim : str, default "mode"
            The name for the first axis of a stack.

        Returns
        -------
        DataArray or Dataset
            Whichever the fine runs were.

        Examples
        --------
        >>> import mrmf, xarray
        >>> hi, lo = mrmf.datasets.gaussian(d=2).draw((15, 300), rng=0)
        >>> hi = xarray.DataArray(hi, dims=("run", "depth"), coords={"depth": [5, 50]})
        >>> fit = mrmf.estimate(hi, lo)
        >>> bool(fit.labelled(fit.std).sel(depth=50) == fit.std[1])
        True
        """
        layout, array = self._layout, np.asarray(values)
        if layout.grid is None:
            raise ValueError("The fine runs had no coordinates. Pass them as an xarray object.")
        if layout.shape not in (array.shape, array.shape[1:]):
            raise ValueError(f"values has shape {array.shape}, but one run has {layout.shape}.")
        stack = array.shape[: array.ndim - len(layout.shape)]
        return layout.grid.label(array.reshape(*stack, -1), [dim] * len(stack))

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

        Examples
        --------
        >>> import mrmf
        >>> fit = mrmf.estimate(*mrmf.datasets.gaussian(d=3, noise=0.1).draw((15, 300), rng=0))
        >>> fit.error_radius(0.5) < fit.error_radius(0.9)
        True
        """
        if not 0 < checks.number(probability, "probability") < 1:
            raise ValueError(
                f"probability must lie between 0 and 1, such as 0.9, not {probability}."
            )
        return self._error_bars().radius(float(probability))

    def standard_errors(self) -> np.ndarray:
        """The root mean squared error of each entry of `covariance`, shape ``(d, d)``.

        Examples
        --------
        >>> import mrmf
        >>> fit = mrmf.estimate(*mrmf.datasets.gaussian(d=3, noise=0.1).draw((15, 300), rng=0))
        >>> fit.standard_errors().shape
        (3, 3)
        """
        return self._layout.to_matrix(self._error_bars().standard_errors())

    @property
    def _layout(self) -> Layout:
        return self._layouts[0] if self._layouts else Layout((len(self._covariances[0]),))

    @cached_property
    def _dense(self) -> np.ndarray:
        """Without the cells that no run has a value in."""
        return dense(self._covariances[0])

    def _error_bars(self) -> Uncertainty:
        if self.method != "mrmf":
            raise ValueError(f"method {self.method!r} has no error bars. Use the default, 'mrmf'.")
        if self._core is None:
            raise ValueError(f"This fit has no error bars. {self.message}")
        return self._core

    def __repr__(self) -> str:
        variances = self._covariances[0].diagonal()
        d = len(variances)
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
        labels = [f"{name} " * bool(self.names) for name in self._layout.labels(slice(10))]
        deviations = [
            label + (f"{variance**0.5:.3g}" if variance >= 0 else "(negative variance)")
            for label, variance in zip(labels, variances, strict=False)
        ]
        lines["Std. dev."] = ", ".join(deviations) + (", ..." if d > 10 else "")
        entries = [*lines.items(), *(("Note", note) for note in self.notes)]
        body = (
            textwrap.fill(text, 88, initial_indent=f"  {key:<11}", subsequent_indent=" " * 13)
            for key, text in entries
        )
        shape = self._layout.shape
        field, cells = f", of runs of shape {shape}" * (len(shape) > 1), math.prod(shape)
        return "\n".join([f"{cells} x {cells} covariance by {self.method}{field}", *body])


def _inverse(covariance: np.ndarray) -> np.ndarray:
    if checks.is_positive_definite(covariance, margin=1e-13):
        whitener = factor_pair(covariance)[1]
        return whitener.T @ whitener
    scale = np.sqrt(np.abs(covariance.diagonal()))
    scale = np.outer(*[np.where(scale > 0, scale, 1)] * 2)
    return symmetrize(pinvh(covariance / scale, rtol=1e-13) / scale)
