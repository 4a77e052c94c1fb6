"""Run models on shared inputs: in batches, in parallel, resumably."""

import itertools
import os
from collections.abc import Callable, Sequence
from contextlib import closing

import numpy as np
from numpy.typing import ArrayLike

from .checkpoint import Batch, Checkpoint
from .ledger import Ledger, check_width

Model = Callable[[np.ndarray], ArrayLike]


def sample(
    models: Sequence[Model],
    inputs: ArrayLike,
    sizes: Sequence[int],
    *,
    n_jobs: int | None = None,
    batch_size: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    retry_failed: bool = False,
    progress: bool = True,
) -> tuple[np.ndarray, ...]:
    """Run each model on the first rows of `inputs`, and return arrays ready for `estimate`.

    A run that raises or returns a value that is not finite becomes a row of NaN, and a warning
    counts them. Pass ``nan_policy="omit"`` to `estimate` to leave them out.

    Parameters
    ----------
    models : sequence of callables
        The finest first. Each maps an ``(N, p)`` array of inputs to ``(N, d)`` outputs.
    inputs : array_like, shape (N, p)
        One row a run. A random model should take its seed from a column.
    sizes : sequence of int
        Model ``l`` runs on ``inputs[:sizes[l]]``. A size of 0 gives an empty array, which
        `estimate` skips.
    n_jobs : int, optional
        Workers. By default those of ``joblib.parallel_config``, or else every local core.
    batch_size : int, optional
        Rows in one call of a model. By default 1/32 of its runs, and at most 1,000.
    checkpoint : path, optional
        A folder that receives each batch as it finishes. Runs found there are not made again.
    retry_failed : bool, default False
        Run again the inputs that the checkpoint records as failed.
    progress : bool, default True
        Show a progress bar on standard error.

    Returns
    -------
    tuple of ndarray
        One array of shape ``(sizes[l], d)`` a model.

    Raises
    ------
    ValueError
        If a model fails on everything or returns the wrong shape, or if the checkpoint was made
        from other inputs.

    Examples
    --------
    >>> import mrmf
    >>> example = mrmf.datasets.heat()
    >>> inputs = example.inputs(200, rng=0)
    >>> hi, lo = mrmf.sample(example.models, inputs, [10, 200], n_jobs=1, progress=False)
    >>> hi.shape, lo.shape
    ((10, 10), (200, 10))
    """
    import joblib  # deferred: `import mrmf` should not pay for the parallel machinery
    from tqdm.auto import tqdm

    rows = _checked_inputs(models, inputs, sizes, batch_size)
    ledger = Ledger(sizes)
    store = None if checkpoint is None else Checkpoint(checkpoint, rows, models)
    for batch in store.read() if store else ():
        ledger.add(batch, keep_failures=not retry_failed)

    queues = [ledger.queue(level, batch_size) for level in range(len(models))]
    # Levels take turns, so that a broken coarse model shows before the fine runs are paid for.
    turns = itertools.chain.from_iterable(map(enumerate, itertools.zip_longest(*queues)))
    run = joblib.delayed(_run)
    tasks = [run(models[i], i, part, rows[part]) for i, part in turns if part is not None]
    if n_jobs is None:
        n_jobs = joblib.parallel.get_active_backend()[1] or -1
    unwritten: list[Batch] = []
    with tqdm(total=sum(sizes), initial=ledger.count(), unit="run", disable=not progress) as bar:
        parallel = joblib.Parallel(n_jobs, batch_size=1, return_as="generator_unordered")
        with closing(parallel(tasks)) as arrivals:
            for batch in arrivals:
                try:
                    ledger.add(batch)
                    ledger.check_alive(batch.level)
                except ValueError as error:
                    arrivals.throw(error)  # cancels the pending batches, and raises it again
                # Failures are kept only once the model has worked, or a repair would not be tried.
                unwritten.append(batch)
                for ready in unwritten:
                    if store and ledger.has_worked(ready.level):
                        store.write(ready)
                unwritten = [held for held in unwritten if not ledger.has_worked(held.level)]
                bar.update(len(batch.rows))
    return ledger.arrays()


def _checked_inputs(
    models: Sequence[Model], inputs: ArrayLike, sizes: Sequence[int], batch_size: int | None
) -> np.ndarray:
    if callable(models) or not len(models) or not all(map(callable, models)):
        raise ValueError("models must be a list of functions, the finest first: [fine, coarse].")
    if np.ndim(sizes) != 1 or len(sizes) != len(models):
        raise ValueError(f"sizes must give one size for each of the {len(models)} models.")
    if not all(isinstance(size, int | np.integer) and size >= 0 for size in sizes):
        raise ValueError(f"sizes must be integers of at least 0, not {tuple(sizes)}.")
    if batch_size is not None and not (isinstance(batch_size, int | np.integer) and batch_size > 0):
        raise ValueError(f"batch_size must be a positive integer, not {batch_size!r}.")
    rows = np.asarray(inputs)
    if rows.ndim != 2 or rows.dtype.kind not in "biuf":
        raise ValueError(
            f"inputs must be real numbers of shape (runs, parameters), not {rows.dtype} of shape "
            f"{rows.shape}. For one parameter, use inputs.reshape(-1, 1)."
        )
    if len(rows) < max(sizes):
        raise ValueError(f"inputs has {len(rows)} rows, but sizes needs {max(sizes)}. Draw more.")
    return rows


def _run(model: Model, level: int, rows: np.ndarray, inputs: np.ndarray) -> Batch:
    """Run one batch. If it raises, run its rows singly, so that one failure costs one run."""
    try:
        returned = model(np.array(inputs))
    except Exception as error:
        if len(rows) == 1:
            message = f"{type(error).__name__}: {error}"
            return Batch(level, rows, np.empty((1, 0)), np.array([message]))
        singles = [_run(model, level, rows[[i]], inputs[[i]]) for i in range(len(rows))]
        outputs = np.full((len(rows), max(one.outputs.shape[1] for one in singles)), np.nan)
        for i, one in enumerate(singles):
            if one.outputs.size:
                check_width(level, one.outputs.shape[1], outputs.shape[1])
                outputs[i] = one.outputs[0]
        return Batch(level, rows, outputs, np.concatenate([one.errors for one in singles]))

    values: np.ndarray = np.ma.asarray(returned)
    if values.ndim == 1 and len(rows) in (1, len(values)):
        values = values.reshape(len(rows), -1)
    is_table = values.ndim == 2 and len(values) == len(rows) and values.size
    if not is_table or values.dtype.kind not in "biuf":
        raise ValueError(
            f"models[{level}] returned {values.dtype} of shape {np.shape(returned)} for "
            f"{len(rows)} inputs. It must return real numbers of shape ({len(rows)}, outputs)."
        )
    outputs = np.ma.filled(values.astype(float), np.nan)
    failed = ~np.isfinite(outputs).all(axis=1)
    outputs[failed] = np.nan
    return Batch(level, rows, outputs, np.where(failed, "the output was NaN or infinite", ""))
