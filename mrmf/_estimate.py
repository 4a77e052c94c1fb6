"""The public function `estimate`, which checks the options, reads the runs and picks a method."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from . import _rivals
from ._base import checks
from ._base.handles import core
from ._calibration import Calibration, check_matches, estimate_calibrated
from ._data import check_not_both_transposed, note_of_matrix_runs, read_design, read_reference
from ._default import estimate_without_pilot
from ._driver import Solver
from ._fit import Fit
from ._screening import screened
from ._solvers import check_solver, warned
from ._weighting import weighed

_METHODS = ("mrmf", *_rivals.SINGLE_LEVEL, *_rivals.CONTROL_VARIATES, *_rivals.REGRESSIONS)


def estimate(
    *samples: Any,
    groups: Sequence[Mapping[int, Any]] | None = None,
    method: str = "mrmf",
    solver: Solver = "trust-regions",
    gain: float | Sequence[float] | None = None,
    calibration: Calibration | None = None,
    nan_policy: str = "raise",
    screen: bool = True,
    reference: ArrayLike | None = None,
    rows: ArrayLike | None = None,
    run_dim: Hashable | Sequence[Hashable] = None,
) -> Fit:
    """Estimate the covariance of an expensive model from its runs and those of cheaper ones.

    The default needs no pilot and no tuning, and is deterministic.

    Parameters
    ----------
    *samples : array_like, DataFrame or DataArray, shape (runs, ...)
        One for each level, the expensive model first. Equal row numbers share an input. Labelled
        data are paired by index label or coordinate, and their outputs matched by name or
        coordinate. The default takes levels of any shapes, such as fields on different grids, or
        the inputs themselves. The rivals and a calibration need the same outputs at every level.
        A large lazy table, as of Dask, zarr or HDF5, is read once into a temporary file.
    groups : sequence of dict, optional
        In place of `samples`, any coupling: ``{level: rows}`` for each group of shared inputs.
    method : str, default "mrmf"
        Or a rival: "high-fidelity", "low-fidelity", "emf", "emf-truncated", "lemf",
        "blue-euclidean", "blue-log-euclidean" or "blue-log-cholesky".
    solver : str, pymanopt optimiser or function, default "trust-regions"
        Or "square-root". It is for "mrmf": the rivals have closed forms.
    gain : float or sequence of float, optional
        For "emf", "emf-truncated" and "lemf": one number for each coarse level. By default it is
        estimated from the coupled rows.
    calibration : Calibration, optional
        From `calibrate`. "mrmf" becomes the paper's estimator, the control variates use its
        optimal operator gains, and the "blue" methods use its noise operators.
    nan_policy : str, default "raise"
        What to do with runs that have a NaN, infinite or masked entry. "omit" drops them, and
        keeps their partners at other levels. It also sets aside the outputs that have a value in
        no run, such as land in an ocean model, and they come back as NaN.
    screen : bool, default True
        Warn of fill values, outliers, repeats, mixed batches and misaligned rows. The default
        method also leaves out faulty coarse runs. False takes every run as it is.
    reference : array_like, optional
        A covariance of the fine outputs from theory or an earlier study, shape ``(d, d)``, or only
        its variances, shaped like one fine run. The default pulls its estimate toward it, as far as
        the data agree with it. It needs no coarse level. A matrix may have up to 10,000 outputs.
    rows : array_like of int, optional
        If the fine runs were chosen, by `select` or by any rule that looks only at the coarse runs:
        their positions in the first coarse level. ``hi[i]`` then pairs with ``lo[rows[i]]``, and
        is weighted by the coarse runs that it stands for. Only the default method takes it.
    run_dim : str or sequence of str, optional
        For xarray objects: the dimension that counts the runs, or several. Without it, the sizes of
        the levels and the names of the dimensions decide. In doubt, the first is taken, with a
        warning. The summary names the dimension.

    Returns
    -------
    Fit

    Raises
    ------
    ValueError
        For bad input. The message names the cause and the cure.

    Warns
    -----
    MRMFWarning
        If the screen finds something, an output is constant only in the fine runs, much of the
        variance comes from coarse runs that no fine run has checked, or the status is not
        `Status.CONVERGED`.

    Notes
    -----
    **Arrays.** Lists, integers, ``float32`` and read-only arrays all work, and a sparse matrix is
    made dense. A pint quantity is read in the units of the fine runs, and the results are plain
    numbers in those units. The arguments are never changed. The order of the coupled runs does not
    affect the result.

    Swapped or transposed arguments are an error. If just one table is transposed, that is noticed
    only when turning it makes the levels correlate.

    **Units.** Rescaling or shifting an output rescales or shifts the answer. A coarse model in
    other units, or one that mixes the outputs, helps through its correlation. In the same units it
    can help more, as a target for shrinkage. One that varies in fewer directions helps in those. A
    useless one gets a note in the summary, and from ten coupled runs on also a warning.

    Whether outputs are constant, or depend linearly on each other, is judged from the fine runs, to
    within their rounding.

    **Fields.** The usual interpolations are tried between the shapes of two levels, or between
    their xarray coordinates. One is kept only if it fits the coupled runs. It needs one unit
    throughout a field.

    **Data frames.** Columns are matched by name in pandas, polars and Arrow, lazy or not. So are
    those of a dict of columns, a struct and a structured array. A column may hold decimals, or an
    array for each run. The summary lists the columns that the levels do not share. Fine runs that
    have no names take those of a coarse level by position, with a warning.

    **xarray.** Without `run_dim`, the runs are counted along a dimension that is longer in the
    coarse level, or has a name such as "run" or "member". Failing that, the first is taken. A
    warning says if the choice is in doubt, as when only a name speaks against a longer time
    dimension.

    Several dimensions may count the runs, as in ``run_dim=("year", "member")``. Runs that you chose
    from those may be stacked into one dimension, as by
    ``every.stack(run=("year", "member")).isel(run=rows)``.

    Coordinates match even if they were rounded to ``float32``. All the variables of a Dataset are
    outputs, except cell bounds such as ``time_bnds`` and variables that lack the dimension of runs.

    **Lazy tables.** A coarse table may be anything that has a ``shape`` and can be sliced by rows.
    If the temporary folder is missing or has no room, the table is loaded, provided that it fits.
    Small tables, lazy data frames, Dask arrays of unknown length and the fine runs are always
    loaded whole. A ``np.memmap`` is read where it lies.

    Each chunk is computed once, unless it has over 256 MB and so must be read in parts. With a Dask
    ``Client``, the chunks are computed on its cluster, a few at a time. If they all depend on one
    costly step, ``persist()`` the array first.

    **Missing values.** ``nan_policy="omit"`` warns if it drops over half of a level's runs. It also
    warns if the dropped runs differ from the rest in the entries that they do have. Outputs that
    have a value in no run are NaN in the matrices too. For your own linear algebra, index those by
    ``~np.isnan(fit.std.ravel())``.

    **A reference with labels** is matched to the outputs by them. If the runs have no labels, or
    quite different ones, it is read by position with a warning.

    **Chosen rows.** `rows` holds positions, and not the labels of a data frame. Index labels that
    contradict it get a warning. Every coarse level must have run the chosen inputs. If a fine run
    crashed, keep it in its place as a row of NaN.

    Extreme runs alone say nothing about ordinary ones. So a warning says if the chosen rows skip
    over half of the coarse runs, and ``select(..., after=rows)`` fills the gap. Without `rows`, a
    warning says if the fine runs are plainly no random sample.

    **The screen.** The default method leaves out a coarse run that has a fill value, is all zeros,
    or lies far out. In the last two cases it keeps the run if its fine partner looks the same, or
    if it belongs to a *regime*. A regime is a set of three or more scattered runs that resemble
    each other, are not absurdly large, and are not contradicted by several fine runs. If no fine
    run has seen a regime, the warning says how much it matters, and names a row to run on the fine
    model.

    A suspect fine run is kept, with a warning. The other methods leave nothing out and only warn,
    as do `calibrate` and `allocate`.

    References
    ----------
    Maurais, Alsup, Peherstorfer and Marzouk, "Multifidelity Covariance Estimation via Regression on
    the Manifold of Symmetric Positive Definite Matrices", section 3. Its section 4.4 has the
    rivals. The default extends it to work without a pilot.

    Examples
    --------
    >>> import mrmf
    >>> hi, lo = mrmf.datasets.plume(cells=(16, 8)).draw((20, 500), rng=0)
    >>> fit = mrmf.estimate(hi, lo)
    >>> fit.converged, fit.std.shape, fit.covariance.shape
    (True, (16, 16), (256, 256))
    """
    checks.choice(method, "method", _METHODS)
    check_solver(solver)
    if gain is not None and (method not in _rivals.CONTROL_VARIATES or calibration is not None):
        raise ValueError(
            "gain is for the methods 'emf', 'emf-truncated' and 'lemf', without a calibration."
        )
    if isinstance(gain, Calibration):
        raise ValueError("gain must be numbers. For the optimal operator gain, pass calibration=.")
    if calibration is not None and not isinstance(calibration, Calibration):
        raise ValueError(
            "calibration must come from mrmf.calibrate or mrmf.Calibration.load(path)."
        )
    if reference is not None and (method != "mrmf" or calibration is not None):
        raise ValueError(
            "reference is for the default method, without a calibration: the rivals have no "
            "penalty, and a calibration has a reference of its own. Leave one of them out."
        )
    if rows is not None and (method != "mrmf" or calibration is not None):
        raise ValueError(
            "rows is for the default method, without a calibration. The rivals and a calibration "
            "take the fine runs for a random sample, and chosen runs would inflate their variances."
        )
    columns = calibration.names if calibration else None
    design = weighed(read_design(samples, groups, nan_policy, columns, rows, run_dim))
    if groups is None:
        check_not_both_transposed(design)
    if calibration is not None:
        check_matches(calibration, design)
    elif method not in ("mrmf", "high-fidelity"):
        design.require_same_outputs(f"method {method!r}")

    given = None if reference is None else read_reference(reference, design.layouts[0])

    findings: list[str] = []
    if screen:
        design, findings = screened(design, repair=method == "mrmf" and not calibration)

    noise = core(calibration) if calibration else None
    if method == "mrmf" and calibration:
        fit = estimate_calibrated(design, calibration, solver)
    elif method == "mrmf":
        fit = estimate_without_pilot(design, solver, screen, given)
    elif method in _rivals.SINGLE_LEVEL:
        fit = warned(_rivals.single_level(design, method))
    elif method in _rivals.CONTROL_VARIATES:
        fit = warned(_rivals.control_variate(design, method, gain, noise))
    else:
        fit = warned(_rivals.regression(design, method, noise))
    return replace(
        fit,
        mean=design.layouts[0].to_runs(np.asarray(fit.mean)),
        method=method,
        names=design.names,
        groups=design.patterns(),
        notes=(*fit.notes, *findings, *note_of_matrix_runs(design, samples)),
        _layouts=design.layouts,
    )
