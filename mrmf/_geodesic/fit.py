"""The result of a geodesic regression."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pymanopt

from .._base import checks
from .._base.labels import Names
from .._base.linalg import congruence, factor_pair
from .._base.messages import summary_lines, warn
from .._base.percentiles import draws_needed, quantiles
from .._base.progress import with_progress
from .._driver import Status
from .bootstrap import WildBootstrap
from .covariates import Covariates
from .model import GeodesicDraw, Model

_LISTED = 10  # outputs, beyond which the summary leaves out their standard deviations


class Workings(NamedTuple):
    """What a fit keeps for its methods, and for its picture."""

    model: Model
    bootstrap: WildBootstrap
    covariates: Covariates  # of all the rows, the paired ones first
    fine: np.ndarray  # divided by the model's scales
    outputs: Names | None
    has_coarse: bool


@dataclass(frozen=True, eq=False, repr=False)
class GeodesicFit:
    """A trend in SPD matrices, as `geodesic_regression` returns it. Print it for a summary.

    Attributes
    ----------
    intercept : ndarray, shape (d, d)
        The fitted matrix at the `centre`.
    slopes : ndarray, shape (p, d, d)
        Tangent vectors at the intercept, for one unit of each covariate. The unit of time is a day.
    centre : ndarray, shape (p,)
        The mean of `x`. That of dates is a date.
    r_squared : float
        The share of the fine matrices' squared distances from their Fréchet mean that the fit
        explains. With `lo` it can be negative, since the fit then follows other data too.
    gain : float
        How far a fine residual moves with its coarse partner. It is near 1 for a faithful
        instrument, near 0 for an unrelated one, and 0 without `lo`.
    status : Status
    message : str
        How the solver ended, and what to try if it did not converge.
    problem : pymanopt.Problem
        The cost that was minimised. A point is a stack of p + 1 SPD matrices, or one matrix if p is
        0. They are whitened: the first stands for the intercept, and the logarithms of the others
        for the slopes.
    initial_point : ndarray
        Where the solver started. The pair ``(problem, initial_point)`` can enter a `race`.
    """

    intercept: np.ndarray
    slopes: np.ndarray
    centre: np.ndarray
    r_squared: float
    gain: float
    status: Status
    message: str
    problem: pymanopt.Problem
    initial_point: np.ndarray
    _core: Workings

    @property
    def converged(self) -> bool:
        """Whether the solver reached a minimiser."""
        return self.status is Status.CONVERGED

    def predict(self, x: Any) -> np.ndarray:
        r"""The fitted matrices, $\exp_P \sum_j (x_j - c_j) S_j$, at new covariates.

        $P$ is the intercept, $c$ the centre and $S$ the slopes.

        Parameters
        ----------
        x : array_like, Series, data frame or dict
            A row for each prediction. Named columns are matched by name, and further ones are
            ignored. A vector is a column if there is one covariate, and otherwise a single row.

        Returns
        -------
        ndarray, shape (rows, d, d)

        Examples
        --------
        >>> import mrmf
        >>> fit = mrmf.geodesic_regression([0, 1], [[[1.0]], [[10.0]]])
        >>> fit.predict([2, 3]).ravel().round(6)
        array([ 100., 1000.])
        """
        return self._core.model.predict(x)

    def interval(self, function: Callable[[Any], Any], probability: float = 0.9) -> tuple[Any, Any]:
        """A confidence interval for each number that a function of the fit returns.

        It comes from a wild bootstrap, so **the rows must be independent**, which the days of one
        series are not. It is an interval for the best geodesic, whether or not the truth is one,
        and not for a new matrix.

        Parameters
        ----------
        function : callable
            It takes a draw of the fit, which has `predict`, `intercept`, `slopes` and `centre`, and
            returns a number or an array.
        probability : float, default 0.9

        Returns
        -------
        low, high : float or ndarray
            They have the shape of the function's result.

        Warns
        -----
        MRMFWarning
            If there are too few fine matrices, or if the fit did not converge.

        Examples
        --------
        >>> import numpy as np
        >>> import mrmf
        >>> x, noise = np.linspace(0, 1, 50), np.random.default_rng(0).normal(0, 0.1, 50)
        >>> fit = mrmf.geodesic_regression(x, np.exp(x + noise).reshape(50, 1, 1))
        >>> low, high = fit.interval(lambda f: f.predict([0.5])[0, 0, 0], 0.99)
        >>> print(low < np.exp(0.5) < high)
        True
        """
        count, model = draws_needed(probability), self._core.model
        estimate = _numbers(function, GeodesicDraw(model))
        cure = "Ask for fewer at a time, such as the diagonals of f.predict(x)."
        checks.check_memory(2 * count * estimate.nbytes, "This interval", cure)
        if not self.converged:
            warn(self.message)
        freedom = self._core.bootstrap.degrees_of_freedom()
        if not freedom:
            return np.full(estimate.shape, -np.inf)[()], np.full(estimate.shape, np.inf)[()]

        curves = self._core.bootstrap.curves(count, probability, freedom)
        draws = (GeodesicDraw(model._replace(curve=curve)) for curve in curves)
        results = [_numbers(function, d) for d in with_progress(draws, "interval", count, "draw")]
        if any(result.shape != estimate.shape for result in results):
            raise ValueError("The function must return an array of the same shape for every draw.")
        values = np.array(results)
        is_finite = np.isfinite(values).all(axis=0)
        if not is_finite.all():
            warn("The function is not finite for some draws, so those entries' intervals are NaN.")
        tail = (1 - probability) / 2
        low, high = quantiles(np.where(is_finite, values, np.nan), [tail, 1 - tail])
        return low, high

    def __repr__(self) -> str:
        _, _, covariates, fine, outputs, has_coarse = self._core
        d, rows = len(self.intercept), len(covariates.values)
        entries = [("Matrices", f"{len(fine):,}" + f" fine and {rows:,} coarse" * has_coarse)]
        for j, centre in enumerate(self.centre):
            entries.append(("Slope", _slope(self.intercept, self.slopes[j], covariates, j, centre)))
        if d <= _LISTED:
            labels = [f"{name} " for name in outputs] if outputs else [""] * d
            pairs = zip(labels, np.sqrt(self.intercept.diagonal()), strict=True)
            deviations = ", ".join(f"{label}{deviation:.3g}" for label, deviation in pairs)
            entries.append(("Std. dev.", deviations + ", at the centre" * bool(len(self.centre))))
        if len(self.centre):
            entries.append(("R squared", f"{self.r_squared:.3f}"))
        if has_coarse:
            entries.append(("Gain", f"{self.gain:.3g}"))
        entries.append(("Status", f"{self.status.value}. {self.message}"))
        entries.append(("Note", "fit.interval gives error bars, if the rows are independent."))

        title = "Geodesic regression" if len(self.centre) else "Fréchet mean"
        body = summary_lines(entries)
        return "\n".join([f"{title} of {d} x {d} matrices", *body])


def _slope(
    intercept: np.ndarray, slope: np.ndarray, covariates: Covariates, column: int, centre: Any
) -> str:
    """A line of the summary: how far the fit moves in a unit of this covariate, and its centre."""
    whitened = congruence(factor_pair(intercept)[1], slope)
    if covariates.are_dates[column]:
        unit, place = "day", np.datetime_as_string(centre, "m")
    else:
        unit, place = "unit", f"{centre:.6g}"
    distance, title = np.hypot.reduce(whitened.ravel(), initial=0), covariates.title(column)
    return f"a distance of {distance:.3g} per {unit} of {title}, whose centre is {place}"


def _numbers(function: Callable[[Any], Any], draw: GeodesicDraw) -> np.ndarray:
    """The function's result for one draw, as floats."""
    try:
        result = function(draw)
    except AttributeError as error:
        if error.obj is not draw:
            raise
        raise ValueError(
            f"A draw has no {error.name}. Use its predict, intercept, slopes or centre."
        ) from None
    return checks.numbers_of(result, "The function's result").astype(float)
