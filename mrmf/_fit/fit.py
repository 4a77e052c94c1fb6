"""The result of every estimator and solver."""

import math
import os
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse.linalg import LinearOperator

from .._base import checks
from .._base.checks import Seed, check_memory
from .._base.low_rank import dense
from .._base.messages import warn
from .._data import Layout, level_sizes, read_runs, read_weights
from .._draws import Bootstrap, Draw, Posterior
from .._driver import Iterate, Status
from . import archive
from .gaussian import gaussian_runs, inverse, log_density
from .intervals import ErrorBars, take
from .modes import Origin, leading_modes
from .record import Record, with_covariances
from .summary import summary

_COPIES = 3  # of the simulated runs are in memory at the peak
_BYTES_OF_A_FIT = 1000  # apart from its numbers


@dataclass(frozen=True, eq=False, repr=False, init=False)
class Fit(Record):
    """An estimated covariance, with its error bars and how it was reached. Print it for a summary.

    Attributes
    ----------
    mean : ndarray or None
        The multifidelity mean of level 0, shaped like one fine run. None from `solve` and
        `combine`, which see no rows.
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
    evaluations : dict
        How often the optimiser asked for the "cost", the "gradient" and a "hessian" product. Empty
        for a closed form, and for a fit that an earlier release saved.
    cost, mahalanobis, gradient_norm : float or None
        At the result. None for a closed form.
    regression : Regression or None
        The problem that was solved. For wide data it is in their leading directions. A loaded fit
        has none.
    penalty, reference : dict
        For each penalised level, its weight and the matrix toward which it was pulled.
    reference_weights : dict
        For the default, the share in the estimate of the imputed covariance ("completed table"), of
        the "coarse covariance" and of any "reference" of yours. For `combine`, that of the
        "coarse covariance". With a calibration, the name of its reference.
    gain : tuple of float or None
        The scalar gains of a control-variate estimator or of `combine`, one for each coarse level.
    notes : tuple of str
        What the estimator found out about the data.
    effective_runs : float or None
        The effective sample size: about how many fine runs alone would give standard deviations as
        accurate. Only the default has one.

    Notes
    -----
    The summary of a method other than the default may have three further lines. *Solver* gives the
    cost, which is the penalty plus the Mahalanobis term. That term is the misfit to the sample
    covariances, in squared standard errors. *Penalty* gives the weight on each penalised level.
    *Gain* gives the factor on each coarse level's correction, for EMF, LEMF and `combine`.

    A note may say what share of the fine variance a level *explains*. That is measured by
    leave-one-out: each coupled run in turn is predicted from the others.
    """

    def __init__(self, *, covariances: Sequence[ArrayLike] | None = None, **others: Any) -> None:
        # `covariances` is no field, since `dataclasses.replace` would form every wide matrix.
        if covariances is not None:
            others = with_covariances(others, covariances)
        super().__init__(**others)

    @cached_property
    def covariance(self) -> np.ndarray:
        """The covariance of the high-fidelity model, shape ``(d, d)``; a field is in C order.

        For wide data it is formed on first use, and refused above 10,000 outputs. `std`, `modes`
        and `operator` have no limit.
        """
        return self._layout.to_matrix(self._dense)

    @cached_property
    def covariances(self) -> tuple[np.ndarray, ...]:
        """The estimated covariance of each level, the finest first, formed as `covariance` is."""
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

    def modes(self, k: int, weights: ArrayLike | None = None) -> tuple[np.ndarray, np.ndarray]:
        """The k patterns that vary most: the leading eigenpairs of `covariance`.

        Parameters
        ----------
        k : int
            From 1 to the number of outputs.
        weights : array_like, optional
            Shaped like one fine run, or broadcast to it; labelled ones are matched by their labels.
            If the runs have no labels, or quite different ones, the weights are read by position
            with a warning. They weigh each output's square, so give cell areas and not their roots.
            ``1 / fit.std**2`` gives the modes of the correlation matrix.

        Returns
        -------
        variances : ndarray, shape (k,)
            The largest first.
        modes : ndarray, shape (k, ...)
            Each shaped like one fine run, and orthonormal in ``sum(weights * a * b)``. The largest
            entry of each is positive, except in a draw, whose signs follow those of its fit.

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
        matrix, column_weights = self._covariances[0], np.ones(d)
        if weights is not None:
            column_weights = read_weights(weights, self._layout, matrix.diagonal() == 0)
        variances, modes = leading_modes(matrix, k, column_weights)
        if self._origin:
            modes = self._origin.aligned(modes, column_weights)
        return variances, self._layout.to_runs(modes)

    @property
    def precision(self) -> np.ndarray:
        """The inverse of `covariance`; a generalised inverse if that is singular.

        Warns
        -----
        MRMFWarning
            If outputs are constant or dependent, or the fine runs are too few to show the small
            variances.
        """
        precision = self._layout.to_matrix(inverse(self._dense))
        if self._precision_warning:
            warn(self._precision_warning)
        return precision

    def labelled(self, values: ArrayLike, dim: str = "mode") -> Any:
        """Give a result the coordinates and attributes of the fine runs, if those came from xarray.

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
        if hasattr(values, "dims"):
            raise ValueError("values already has dimensions. Pass a plain array, such as fit.std.")
        if layout.shape not in (array.shape, array.shape[1:]):
            raise ValueError(f"values has shape {array.shape}, but one run has {layout.shape}.")
        stack = array.shape[: array.ndim - len(layout.shape)]
        return layout.grid.label(array.reshape(*stack, -1), [dim] * len(stack))

    @property
    def sizes(self) -> tuple[int, ...]:
        """The number of runs that were used at each level."""
        return level_sizes(self.groups)

    @property
    def converged(self) -> bool:
        """Whether the status is `Status.CONVERGED`."""
        return self.status is Status.CONVERGED

    @property
    def iterations(self) -> int:
        """The number of steps that the solver accepted."""
        return max(len(self.history) - 1, 0)

    def draws(self, count: int, rng: Seed = None) -> list["Fit"]:
        """Draw means and covariances of the fine model that could be the truth, each as a `Fit`.

        They count the sampling error of every level, and the estimator's own bias. All the error
        bars come from the draws of ``rng=0``.

        Parameters
        ----------
        count : int
        rng : int or Generator, optional

        Returns
        -------
        list of Fit

        Examples
        --------
        >>> import mrmf
        >>> fit = mrmf.estimate(*mrmf.datasets.gaussian(d=3, noise=0.1).draw((20, 300), rng=0))
        >>> [draw.std.shape for draw in fit.draws(2, rng=0)]
        [(3,), (3,)]
        """
        count = checks.integer(count, "count", 0)
        needed = count * self._bytes_of_a_draw
        check_memory(needed, f"Making {count:,} draws", "Ask for them in batches, from one rng.")
        for message in self._posterior.warnings(of_radius=False):
            warn(message)
        return list(map(self._as_fit, take(self._posterior, count, np.random.default_rng(rng))))

    def interval(
        self, function: Callable[["Fit"], Any], probability: float = 0.9
    ) -> tuple[Any, Any]:
        """The range in which any function of the true mean and covariance lies.

        The first call makes 200 `draws`, or more for a probability above 0.98, and later calls
        use the same ones.

        Parameters
        ----------
        function : callable
            From a `Fit` to a number or an array.
        probability : float, default 0.9
            For each entry by itself, and not for all at once.

        Returns
        -------
        low, high : float or ndarray

        Warns
        -----
        MRMFWarning
            If the data cannot support the interval, or an event is too rare to be simulated.

        Notes
        -----
        The function's results for all the draws are held at once. If those cannot fit in memory,
        the call is refused at once.

        If an event shows in no draw, the interval for its probability has zero width, and a
        warning says that it is too rare for these runs.

        The fine runs may hardly have seen an output move, such as a place that was dry in all of
        them. Its interval is then widened. A warning says if one output in twenty may be over five
        times too small.

        `solve` is given matrices and not runs, so it takes any fixed level as exact. If you solve
        a default fit's `regression` again, the new error bars are therefore too narrow.

        Examples
        --------
        >>> import mrmf
        >>> fit = mrmf.estimate(*mrmf.datasets.gaussian(d=3, noise=0.1).draw((20, 300), rng=0))
        >>> low, high = fit.interval(lambda f: f.std)
        >>> bool((low < fit.std).all() and (fit.std < high).all())
        True
        """
        if not callable(function):
            raise ValueError("function must take a Fit, as in fit.interval(lambda f: f.std).")
        simulated: list[int] = []

        def of_draw(draw: Draw) -> Any:
            result = function(fit := self._as_fit(draw))
            simulated.extend(fit._simulated)  # noqa: SLF001
            return result

        low, high = self._error_bars.interval(of_draw, probability)
        if simulated and np.any((low == high) & np.isin(low, (0, 1))):
            warn(
                "An interval has zero width, at 0 or 1. If it is of a probability, the event or "
                "its opposite is too rare for these runs to show, and its chance need not be 0. "
                f"Make more coarse runs, and simulate more than {max(simulated):,}."
            )
        return low, high

    def error_radius(self, probability: float = 0.9) -> float:
        """The intrinsic distance from `covariance` within which the truth lies.

        For a semidefinite fit it is measured among the combinations of outputs that vary, and for
        a wide one along as many leading axes as its `regression` has, with a warning.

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
        return self._error_bars.radius(probability)

    def standard_errors(self) -> np.ndarray:
        """The typical error of each entry of `covariance`, shape ``(d, d)``.

        Examples
        --------
        >>> import mrmf
        >>> fit = mrmf.estimate(*mrmf.datasets.gaussian(d=3, noise=0.1).draw((15, 300), rng=0))
        >>> fit.standard_errors().shape
        (3, 3)
        """
        return self._layout.to_matrix(self._error_bars.standard_errors(self._dense))

    def simulate(self, count: int, rng: Seed = None, *, gaussian: bool = True) -> np.ndarray:
        """Simulate runs with the fit's mean and covariance. If it has no mean, zero is used.

        Parameters
        ----------
        count : int
        rng : int or Generator, optional
        gaussian : bool, default True
            False follows the model's skew and regimes, as a quantile or a probability needs. Each
            run is then the prediction for a coarse run plus a resampled residual. There are a few
            thousand distinct ones, so they show no event much rarer than one in the number of
            coarse runs.

        Returns
        -------
        ndarray, shape (count, ...)

        Raises
        ------
        ValueError
            For ``gaussian=False``, unless the fit is from the default method or a draw of one.

        Notes
        -----
        With ``gaussian=False``, the runs keep these properties of the fine runs:

        - A tie at a least or a largest value, as of dry days. Simulated runs lie there as often as
          the fine runs do, and never beyond.
        - One sign, or the range of a fraction or a percentage, if the coarse runs bear it out.
          Where those say nothing, a warning says that the bound was guessed.
        - Whole numbers, and flags. An output that is 0 or 1 is a flag, unless its coarse version
          counts further.
        - An exact sum.

        No other bound is kept. These properties can conflict with the fit's moments, and a warning
        then says what was lost. That may be a mean or a standard deviation that is off by over 10%,
        the share of the runs at a bound, or a sum.

        Examples
        --------
        >>> import mrmf
        >>> fit = mrmf.estimate(*mrmf.datasets.gaussian(d=3, noise=0.1).draw((20, 300), rng=0))
        >>> fit.simulate(1000, rng=0).shape
        (1000, 3)
        """
        count, mean = checks.integer(count, "count", 0), self._gaussian_mean()
        needed = _COPIES * 8 * count * math.prod(self._layout.shape)
        check_memory(needed, f"Simulating {count:,} runs", "Ask for them in batches, from one rng.")
        self._simulated.add(count)
        matrix, generator = self._covariances[0], np.random.default_rng(rng)
        if gaussian:
            return self._layout.to_runs(mean + gaussian_runs(matrix, count, generator))
        if not (bootstrap := (self._origin or self._as_origin).bootstrap):
            raise ValueError(
                "gaussian=False resamples runs, and this fit keeps none: only a converged fit of "
                "the default method, without a calibration, does. Use that, or gaussian=True."
            )
        return self._layout.to_runs(bootstrap.simulate(mean, matrix, self._seed, count, generator))

    def log_likelihood(
        self, rows: Any, *, run_dim: Hashable | Sequence[Hashable] = None
    ) -> np.ndarray:
        """The log density of each run, under the Gaussian of `simulate`.

        A semidefinite fit gives the density on its support, and minus infinity off it. It warns,
        as `precision` does, if the small variances are so poorly known that real runs can look
        impossible.

        Parameters
        ----------
        rows : array_like, DataFrame or DataArray, shape (runs, ...)
            Named outputs may come in any order.
        run_dim : str or sequence of str, optional
            As in `estimate`. By default it is that of the fit's own runs, if `rows` has it.

        Returns
        -------
        ndarray, shape (runs,)

        Examples
        --------
        >>> import mrmf
        >>> fit = mrmf.estimate(*mrmf.datasets.gaussian(d=3, noise=0.1).draw((20, 300), rng=0))
        >>> at_mean, away = fit.log_likelihood([fit.mean, fit.mean + fit.std])
        >>> bool(at_mean > away)
        True
        """
        mean, (runs, epsilon) = self._gaussian_mean(), read_runs(rows, self._layout, run_dim)
        if self._precision_warning:
            warn(self._precision_warning)
        return log_density(self._covariances[0], runs - mean, 4 * epsilon * np.abs(mean))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit to exactly this path, as a versioned ``.npz`` archive without pickle.

        The file has everything but `regression` and the points of `history`.

        Examples
        --------
        >>> import mrmf
        >>> mrmf.estimate(*mrmf.datasets.gaussian().draw((20, 300), rng=0)).save("fit.npz")
        """
        state = {f.name: getattr(self, f.name) for f in fields(self)}
        state["status"] = self.status.value
        state["history"] = [tuple(step[:-1]) for step in self.history]
        state["_core"] = self._core and self._core.storable()
        archive.save(Path(path), state)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Fit":
        """Read a file that `save` wrote. The estimate, summary and error bars are as they were.

        Raises
        ------
        ValueError
            If the file is damaged, or was written by a newer version of mrmf.

        Examples
        --------
        >>> import mrmf
        >>> mrmf.estimate(*mrmf.datasets.gaussian().draw((20, 300), rng=0)).save("fit.npz")
        >>> mrmf.Fit.load("fit.npz").sizes
        (20, 300)
        """
        return archive.load(Path(path), cls._from_state)

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> "Fit":
        """Return the fit with these attributes from a file. Raise if they do not agree."""
        history = tuple(Iterate._make((*step, None)) for step in state.pop("history"))
        fit = cls(status=Status(state.pop("status")), history=history, **state)
        matrix, layout = fit._covariances[0], fit._layout
        zeros = np.zeros(layout.width)  # its product shows a wrong shape, or an entry not finite
        has_mean = fit.mean is None or fit.mean.shape == layout.shape
        if not (has_mean and np.array_equal(matrix @ zeros, zeros)):
            raise ValueError("its mean and covariance do not fit its outputs")
        return fit

    def _gaussian_mean(self) -> np.ndarray:
        """Return the mean of the columns, or zeros. Raise if the covariance is indefinite."""
        if self.status is Status.INDEFINITE:
            raise ValueError(f"No Gaussian has this covariance. {self.message}")
        if self.mean is None:
            return np.zeros(self._layout.width)
        return self._layout.columns_of(self.mean.ravel())

    def _as_fit(self, draw: Draw) -> "Fit":
        """Return one of this fit's draws as a `Fit`."""
        matrix = draw.covariance  # a caller's function may write to an array
        return Fit(
            _covariances=(matrix.copy() if isinstance(matrix, np.ndarray) else matrix,),
            _layouts=self._layouts[:1],
            mean=None if self.mean is None else self.mean + self._layout.to_runs(draw.shift),
            names=self.names,
            groups=self.groups,
            message="This is one plausible truth, drawn from a fit.",
            _origin=self._as_origin,
            _seed=draw.seed,
        )

    @cached_property
    def _simulated(self) -> set[int]:
        """The numbers of runs that `simulate` was asked for. `interval` reads those of a draw."""
        return set()

    @cached_property
    def _as_origin(self) -> Origin:
        """The record of this fit that its draws share."""
        return Origin(
            self._covariances[0], self._core if isinstance(self._core, Bootstrap) else None
        )

    @property
    def _layout(self) -> Layout:
        """The layout of the fine outputs. A fit that saw no runs gets a flat one."""
        if self._layouts:
            return self._layouts[0]
        d = len(self._covariances[0])
        return Layout((d,), self.names if self.names and len(self.names) == d else None)

    @cached_property
    def _dense(self) -> np.ndarray:
        """The fine covariance as an array, without the cells that have a value in no run."""
        return dense(self._covariances[0])

    @property
    def _posterior(self) -> Posterior:
        """The source of this fit's draws. If there is none, the error says why."""
        if self.method != "mrmf":
            raise ValueError(f"method {self.method!r} has no error bars. Use the default, 'mrmf'.")
        if self._core is None:
            fixed = self.regression and 0 in self.regression.fixed
            cause = "Level 0 is fixed." if fixed else self.message
            raise ValueError(f"This fit has no error bars. {cause}")
        return self._core

    @cached_property
    def _error_bars(self) -> ErrorBars:
        return ErrorBars(self._posterior, self._bytes_of_a_draw)

    @property
    def _bytes_of_a_draw(self) -> int:
        """About how much memory one draw takes."""
        matrix = self._covariances[0]  # a wide draw has a mean, a floor, scales and variances
        numbers = matrix.size if isinstance(matrix, np.ndarray) else 4 * len(matrix)
        return 8 * numbers + _BYTES_OF_A_FIT

    def __repr__(self) -> str:
        return summary(self, self._covariances[0].diagonal(), self._layout, self._core)
