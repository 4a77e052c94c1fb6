"""Run models on shared inputs: in parallel, resumably, and through their crashes."""

import os
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._base import checks
from .._base.messages import warn
from .._base.progress import is_watched
from .checkpoint import Checkpoint
from .identity import find_generator
from .inputs import MIXED, call_on_objects, read_inputs
from .ledger import Ledger, arrays
from .worker import Model


def sample(
    models: Sequence[Model],
    inputs: ArrayLike,
    sizes: Sequence[int | ArrayLike],
    *,
    n_jobs: int | None = None,
    batch_size: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    retry_failed: bool = False,
    progress: bool = True,
    vectorized: bool = True,
    timeout: float | None = None,
    executor: Any = None,
) -> tuple[np.ndarray, ...]:
    """Run each model on the first rows of `inputs`, and return arrays ready for `estimate`.

    A run that raises, crashes its worker, times out or returns something malformed or not finite
    becomes a row of NaN, and a warning counts them. Pass ``nan_policy="omit"`` to `estimate` to
    leave them out. A cell that is NaN in every run, such as land in an ocean, is no failure.

    Parameters
    ----------
    models : sequence of callables
        The finest first. Each maps an ``(N, p)`` array of inputs to N runs: an array of shape
        ``(N, ...)``, a data frame, a dict of columns or an xarray object. The shapes may differ
        between models.
    inputs : array_like or DataFrame, shape (N, p)
        One row per run. Models get plain arrays, without a frame's column names. If the columns
        differ in type, that is an array of objects, in which integers, booleans and text stay as
        they are. If they are all numbers, a warning asks for ``inputs.astype(float)`` or
        ``inputs.astype(object)``. A random model should take its seed from a column.
    sizes : sequence
        Model ``l`` runs on ``inputs[:sizes[l]]``. A size of 0 gives an empty array, which
        `estimate` skips. In place of a size you may give positions, such as those of `select`. The
        model then runs on ``inputs[sizes[l]]``, in that order.
    n_jobs : int, optional
        Worker processes. By default those of ``joblib.parallel_config``, or else every local core.
        With 1 and no `timeout`, the models run in this process, which a segfault would end. With
        an `executor`, it is the number of tasks handed over at a time.
    batch_size : int, optional
        Rows in one call of a model. By default a slow model gets one, and a quick one up to 1,000.
    checkpoint : path, optional
        A folder that receives the runs as they finish. Runs found there are not made again.
    retry_failed : bool, default False
        Run again the inputs that the checkpoint records as failed, and accept a mended model.
    progress : bool, default True
        Show a progress bar on standard error, if that is a terminal or a notebook.
    vectorized : bool, default True
        If False, each model maps one row of inputs, of shape ``(p,)``, to one run.
    timeout : float, optional
        The seconds that one run may take.
    executor : concurrent.futures.Executor or distributed.Client, optional
        Where to run the models, in place of local processes. It is left open.

    Returns
    -------
    tuple of ndarray
        One array of runs for each model. Named outputs are put in the first model's
        order, and `estimate` sees their names and coordinates.

    Raises
    ------
    ValueError
        If a model fails on everything, is written for one row, or stops working while there is a
        checkpoint to resume from; or if the checkpoint is of other inputs or models.

    Examples
    --------
    >>> import mrmf
    >>> example = mrmf.datasets.heat()
    >>> inputs = example.inputs(200, rng=0)
    >>> hi, lo = mrmf.sample(example.models, inputs, [10, 200], n_jobs=1, progress=False)
    >>> hi.shape, lo.shape
    ((10, 10), (200, 10))
    """
    from tqdm.auto import tqdm  # deferred: `import mrmf` should not pay for the parallel machinery

    from .backends import open_pool
    from .pools import Outage
    from .schedule import Level, Options, run_levels

    if callable(models) or not len(models) or not all(map(callable, models)):
        raise ValueError("models must be a list of functions, the finest first: [fine, coarse].")
    if batch_size is not None and not (isinstance(batch_size, int | np.integer) and batch_size > 0):
        raise ValueError(f"batch_size must be a positive integer, not {batch_size!r}.")
    rows, is_mixed = read_inputs(inputs)
    wanted = _wanted_rows(sizes, len(models), len(rows))
    if timeout is not None and not checks.number(timeout, "timeout", 0):
        raise ValueError("timeout must be a positive number of seconds, or None.")
    pool = open_pool(executor, n_jobs, must_kill=timeout is not None)
    store = None if checkpoint is None else Checkpoint(checkpoint, rows, models, retry_failed)
    ledgers = [Ledger(i, own, store.batches if store else []) for i, own in enumerate(wanted)]
    rows, callables = store.inputs if store else rows, models
    if rows.dtype == object:
        callables = [partial(call_on_objects, model, is_mixed) for model in models]
        if is_mixed:
            warn(MIXED)

    options = Options(rows, store, retry_failed, bool(vectorized), batch_size, timeout)
    levels = [Level(own, ledger, options) for own, ledger in zip(callables, ledgers, strict=True)]
    for model, level in zip(models, levels, strict=True):
        if len(level.missing) and (pool.copies or level.ledger.good):
            _warn_of_a_generator(model, level.ledger.level)
    total = sum(map(len, wanted))
    done = total - sum(len(level.missing) for level in levels)
    try:
        is_hidden = not (progress and is_watched())
        with tqdm(total=total, initial=done, unit="run", disable=is_hidden) as bar:
            run_levels(levels, rows, pool, bar.update)
    except Outage as outage:
        if store or not any(ledger.good for ledger in ledgers):
            kept = "The finished runs are in the checkpoint. " * bool(store)
            raise ValueError(f"{outage} {kept}Call again with a new executor.") from outage
        for level in levels:
            level.abandon(str(outage))
    finally:
        if store:
            store.close()
    for level in levels:
        level.finish()
    return arrays(ledgers, store is not None)


def _warn_of_a_generator(model: Model, level: int) -> None:
    if (name := find_generator(model)) is not None:
        warn(
            f"models[{level}] holds a random generator, {name!r}. Each task gets a fresh copy of "
            "it, and a resumed call starts it anew, so if the model draws from it, the runs repeat "
            "the same noise. Put a seed in a column of the inputs, and call "
            "np.random.default_rng(seed) in the model."
        )


def _wanted_rows(sizes: Any, models: int, count: int) -> list[np.ndarray]:
    """For each model, its positions among `count` inputs."""
    if not hasattr(sizes, "__len__") or len(sizes) != models:
        raise ValueError(f"sizes must give one size for each of the {models} models.")
    wanted = []
    for level, size in enumerate(sizes):
        if np.ndim(size):
            wanted.append(checks.positions(size, f"sizes[{level}]", count, "inputs"))
        elif not isinstance(size, int | np.integer) or size < 0:
            raise ValueError(f"sizes must be integers of at least 0, not {tuple(sizes)}.")
        elif size > count:
            raise ValueError(f"inputs has {count} rows, but sizes needs {size}. Draw more.")
        else:
            wanted.append(np.arange(size))
    return wanted
