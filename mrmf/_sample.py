"""Run models on shared inputs: in batches, in parallel, resumably."""

import itertools
import math
import os
from collections.abc import Callable, Sequence
from contextlib import closing

import numpy as np
from numpy.typing import ArrayLike

from ._checkpoint import Batch, Checkpoint
from ._errors import warn
from ._table import NotRun

Model = Callable[[np.ndarray], ArrayLike]

_BATCHES_PER_LEVEL = 32
_LARGEST_BATCH = 1000
# A model is given up once this many runs, in this many batches spread over the inputs, all fail.
_PROBE_RUNS, _PROBE_BATCHES = 12, 3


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
    """
    import joblib  # deferred: `import mrmf` should not pay for the parallel machinery
    from tqdm.auto import tqdm

    rows = _checked_inputs(models, inputs, sizes, batch_size)
    results = _Results(sizes)
    store = None if checkpoint is None else Checkpoint(checkpoint, rows, models)
    for batch in store.read() if store else ():
        results.add(batch, keep_failures=not retry_failed)

    queues = [results.queue(level, batch_size) for level in range(len(models))]
    # Levels take turns, so that a broken coarse model shows before the fine runs are paid for.
    tasks = [
        joblib.delayed(_run)(models[level], level, indices, rows[indices])
        for turn in itertools.zip_longest(*queues)
        for level, indices in enumerate(turn)
        if indices is not None
    ]
    if n_jobs is None:
        n_jobs = joblib.parallel.get_active_backend()[1] or -1
    unwritten: list[Batch] = []
    with tqdm(total=sum(sizes), initial=results.count(), unit="run", disable=not progress) as bar:
        parallel = joblib.Parallel(n_jobs, batch_size=1, return_as="generator_unordered")
        with closing(parallel(tasks)) as arrivals:
            for batch in arrivals:
                try:
                    results.add(batch)
                    results.check_alive(batch.level)
                except ValueError as error:
                    arrivals.throw(error)  # cancels the pending batches, and raises it again
                # Failures are kept only once the model has worked, or a repair would not be tried.
                unwritten.append(batch)
                for ready in unwritten:
                    if store and results.has_worked(ready.level):
                        store.write(ready)
                unwritten = [held for held in unwritten if not results.has_worked(held.level)]
                bar.update(len(batch.rows))
    return results.arrays()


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
                _check_width(level, one.outputs.shape[1], outputs.shape[1])
                outputs[i] = one.outputs[0]
        return Batch(level, rows, outputs, np.concatenate([one.errors for one in singles]))

    values: np.ndarray = np.ma.asarray(returned)
    if values.ndim == 1 and len(rows) in (1, len(values)):
        values = values.reshape(len(rows), -1)
    if (
        values.ndim != 2
        or len(values) != len(rows)
        or not values.size
        or values.dtype.kind not in "biuf"
    ):
        raise ValueError(
            f"models[{level}] returned {values.dtype} of shape {np.shape(returned)} for "
            f"{len(rows)} inputs. It must return real numbers of shape ({len(rows)}, outputs)."
        )
    outputs = np.ma.filled(values.astype(float), np.nan)
    failed = ~np.isfinite(outputs).all(axis=1)
    outputs[failed] = np.nan
    return Batch(level, rows, outputs, np.where(failed, "the output was NaN or infinite", ""))


def _check_width(level: int, found: int, expected: int) -> None:
    if found != expected:
        raise ValueError(
            f"models[{level}] gave shape (runs, {found}) where other runs have shape "
            f"(runs, {expected}). Every model must return the same outputs, one row a run."
        )


class _Results:
    """The runs received so far."""

    def __init__(self, sizes: Sequence[int]) -> None:
        self._done = [np.zeros(size, dtype=bool) for size in sizes]
        self._errors: list[dict[int, str]] = [{} for _ in sizes]
        self._outputs = [np.empty((size, 0)) for size in sizes]
        self._worked = [False for _ in sizes]
        self._probes = [np.empty(0, dtype=int) for _ in sizes]

    def count(self) -> int:
        return sum(int(done.sum()) for done in self._done)

    def has_worked(self, level: int) -> bool:
        return self._worked[level]

    def add(self, batch: Batch, keep_failures: bool = True) -> None:
        level, failed = batch.level, batch.errors != ""
        wanted = batch.rows < len(self._done[level])
        if not failed.all():
            self._worked[level] = True
            width = batch.outputs.shape[1]
            if not self._outputs[0].shape[1]:
                self._outputs = [np.full((len(done), width), np.nan) for done in self._done]
            _check_width(level, width, self._outputs[0].shape[1])
            good = batch.rows[wanted & ~failed]
            self._outputs[level][good] = batch.outputs[wanted & ~failed]
            self._done[level][good] = True
            for row in self._errors[level].keys() & set(good.tolist()):
                del self._errors[level][row]
        if keep_failures:
            for row, error in zip(
                batch.rows[wanted & failed], batch.errors[wanted & failed], strict=True
            ):
                if not self._done[level][row]:
                    self._done[level][row] = True
                    self._errors[level][int(row)] = str(error)

    def queue(self, level: int, batch_size: int | None) -> list[np.ndarray]:
        """Cut the missing rows into batches, on a grid that no number of workers changes."""
        size = len(self._done[level])
        missing = np.flatnonzero(~self._done[level])
        if not missing.size:
            return []
        step = batch_size or min(math.ceil(size / _BATCHES_PER_LEVEL), _LARGEST_BATCH)
        batches = np.split(missing, np.flatnonzero(np.diff(missing // step)) + 1)
        count = min(len(batches), max(_PROBE_BATCHES, math.ceil(_PROBE_RUNS / step)))
        first = np.linspace(0, len(batches) - 1, count).round().astype(int).tolist()
        self._probes[level] = np.concatenate([batches[i] for i in first])
        return [batches[i] for i in first] + [b for i, b in enumerate(batches) if i not in first]

    def check_alive(self, level: int) -> None:
        if not self._worked[level] and self._done[level][self._probes[level]].all():
            row, error = min(self._errors[level].items())
            raise ValueError(
                f"models[{level}] failed on all {len(self._errors[level])} inputs tried, so "
                f"sampling stopped. The first error, at row {row}, was: {error}"
            )

    def arrays(self) -> tuple[np.ndarray, ...]:
        for level, errors in enumerate(self._errors):
            if errors:
                row, error = min(errors.items())
                warn(
                    f"{len(errors)} of {len(self._done[level])} runs of models[{level}] failed and "
                    f"are rows of NaN; estimate(..., nan_policy='omit') leaves them out. The first "
                    f"error, at row {row}, was: {error}"
                )
        return tuple(rows if len(rows) else rows.view(NotRun) for rows in self._outputs)
