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

    Notes
    -----
    **Names of outputs.** The arrays carry their names and coordinates for as long as you only
    choose rows, or join them with ``np.concatenate``. Named dimensions are put in the first model's
    order too.

    **Batches.** A model that was written for one row can return plausible nonsense when it is given
    many. So one row of the first batch is run again alone, and sampling stops if the results
    differ. That check costs a run. It is therefore skipped for up to 32 runs, and for under 1,000
    if each takes over 10 ms. The model then gets one row in each call, of shape ``(1, p)``, and
    only the shape of its output is checked.

    If a model spends its time on each call and not on each row, give a `batch_size`, which also
    skips the check. Without one, the size of a batch depends on the model's speed. That can change
    the last bits of a result.

    **Inputs of mixed types.** NumPy's functions refuse an array of objects, and Python's integers
    refuse to be divided by zero. So a model that raises on objects is called again with floats.
    Floats would round a seed above ``2**53``. Rows with such a seed are converted only if the table
    got the warning about its types, and the model raised a `TypeError` or the like.

    **Random generators.** Each task gets a copy of the model, so a generator that the model holds
    would give every task the same noise. A warning says so before the runs start.

    **Checkpoints.** If the caller is killed, the same call repeats only the runs that were under
    way: one for each worker, or two seconds of work.

    If a model has changed, its stored runs are still used, with one warning. `sample` sees a change
    in the model's code. It also sees one in a number, a text or an array among the model's default
    arguments, or among the arguments of a ``partial``. It cannot see a change in the files and
    functions that the model uses, or in the values that a closure, a list, a dict or an object
    holds.

    In a checkpoint of an earlier release, stored runs that lack coordinates take those of any new
    run. If they were made with a mixed table as floats, the models get floats again, with a
    warning.

    **A model that keeps failing.** The first dozen runs are spread over the inputs. If they all
    fail, sampling stops and none of them is stored.

    If a model has worked and then fails twelve times in a row, a row that had worked is run again.
    If that fails too, the cause is taken to be an outage, and those failures are not stored. With a
    checkpoint this is an error. Without one, the finished runs are returned with a warning.

    **Local workers.** Every call starts new processes, which takes about a second. They start in
    the current directory, with your modules as they are on disk. On Linux and macOS, a worker and
    the programs that it started end when the caller does. ``OMP_NUM_THREADS``, ``MKL_NUM_THREADS``,
    ``OPENBLAS_NUM_THREADS`` and their like are set to the cores divided by the workers, unless you
    have set them.

    The workers share a ``np.memmap`` that the model holds. If its file has been moved or replaced,
    each task gets a copy instead. Outside Linux, that is judged from a sample of the file's bytes.

    **Your own workers.** Those of an `executor`, or of a backend that you chose with
    ``joblib.parallel_config``, differ from local ones:

    - They keep the code and the directory that they started with, and must be able to import mrmf.
    - A run that passes `timeout` is interrupted or given up, but a program that it started is not
      killed. A thread cannot be interrupted, so it stays busy until the run returns.
    - With a `timeout`, Dask and joblib's threading backend call the model in a new thread, which
      lacks the worker's thread-local state. All others call it in the worker's thread.
    - A cancelled task is run again. A run whose worker died is tried once more, with nothing else
      running, before it counts as failed.
    - If a Dask cluster loses all its workers, `sample` warns after a minute and goes on waiting.
      It gives up if the cluster is starting no others.
    - A broken ``ProcessPoolExecutor`` is replaced by a copy for the rest of the call.
    - Any other executor that breaks or closes ends the call. With a checkpoint this is an error.
      Without one, the finished runs are returned with a warning.
    - mpi4py's ``MPIPoolExecutor`` has been tried once, with MPICH and two workers on one machine.
      No test runs it.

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
    stored = store.batches if store else []
    ledgers = [Ledger(level, positions, stored) for level, positions in enumerate(wanted)]
    rows, callables = store.inputs if store else rows, models
    if rows.dtype == object:
        callables = [partial(call_on_objects, model, is_mixed) for model in models]
        if is_mixed:
            warn(MIXED)

    options = Options(rows, store, retry_failed, bool(vectorized), batch_size, timeout)
    levels = [Level(call, ledger, options) for call, ledger in zip(callables, ledgers, strict=True)]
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
    """Warn if the model holds a random generator, whose copies would repeat its noise."""
    if (name := find_generator(model)) is not None:
        warn(
            f"models[{level}] holds a random generator, {name!r}. Each task gets a fresh copy of "
            "it, and a resumed call starts it anew, so if the model draws from it, the runs repeat "
            "the same noise. Put a seed in a column of the inputs, and call "
            "np.random.default_rng(seed) in the model."
        )


def _wanted_rows(sizes: Any, models: int, count: int) -> list[np.ndarray]:
    """Return, for each model, the positions of the inputs that it should run on.

    `models` is the number of models, and `count` the number of inputs.
    """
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
