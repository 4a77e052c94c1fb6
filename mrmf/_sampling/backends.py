"""Choose the pool, from the arguments of `sample` and from `joblib.parallel_config`."""

from concurrent.futures import ProcessPoolExecutor
from typing import Any

import joblib

from .borrowed import Borrowed
from .cluster import Cluster
from .lanes import Lanes
from .pools import Pool, Waves


def open_pool(executor: Any, n_jobs: int | None, must_kill: bool) -> Pool:
    """Return the pool of workers that the arguments of `sample` ask for.

    `must_kill` says that runs have a timeout. Even one local worker is then a separate process, so
    that it can be killed.
    """
    if hasattr(executor, "get_executor"):
        return Cluster(executor, n_jobs, {})
    if type(executor).__name__ == "ClientExecutor":  # Dask has no public way back to its client
        return Cluster(vars(executor)["_client"], n_jobs, vars(executor)["_kwargs"])
    if executor is not None:
        return Borrowed(executor, n_jobs)
    backend, configured = joblib.parallel.get_active_backend()
    workers = joblib.effective_n_jobs(n_jobs or configured or -1)
    options = getattr(backend, "backend_kwargs", {})
    if hasattr(backend, "client") and n_jobs != 1:
        return Cluster(backend.client, n_jobs, {})
    if isinstance(backend, joblib.parallel.LokyBackend) and (workers > 1 or must_kill):
        return Lanes(workers, backend.inner_max_num_threads, options)
    if isinstance(backend, joblib.parallel.MultiprocessingBackend) and workers > 1:
        # Its own pool would wait for good for a worker that has crashed.
        start = {key: options[key] for key in ("initializer", "initargs") if key in options}
        return Borrowed(ProcessPoolExecutor(workers, **start), workers, must_shut_down=True)
    return Waves(workers) if workers > 1 else Pool()
