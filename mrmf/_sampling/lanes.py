"""The pool of local worker processes, which `sample` uses by default."""

import mmap
import os
import re
import signal
import tempfile
import threading
import time
from collections.abc import Callable, Collection, Mapping
from concurrent.futures import Future
from contextlib import suppress
from pathlib import Path
from typing import Any

import joblib
import numpy as np
from joblib.externals import loky
from joblib.externals.loky.process_executor import TerminatedWorkerError

from .._base.linalg import evenly
from .pools import Call, Pool
from .worker import Outcome, Overtime, by_exit

_COMPARED = 4096  # bytes of a memmap and of its file, where the system does not say if they are one


class Lanes(Pool):
    """A pool of local processes, each in a separate loky executor, which is called a lane.

    A crash breaks a whole executor. With one worker in each, it ends only the task that caused it.
    `threads` limits each worker's threads, and `options` are those of `joblib.parallel_config`.
    """

    isolates = copies = True

    def __init__(self, workers: int, threads: int | None, options: Mapping[str, Any]) -> None:
        names = joblib.parallel.ParallelBackendBase.MAX_NUM_THREADS_VARS
        share = max(joblib.cpu_count() // workers, 1)
        self._environment = {name: str(threads or os.environ.get(name, share)) for name in names}
        self._workers, self._options = workers, options
        self._idle: list[_Lane] = []
        self._busy: dict[Future[Outcome], tuple[_Lane, float, float | None]] = {}

    def capacity(self) -> int:
        return self._workers

    def submit(self, call: Call, limit: float | None) -> Future[Outcome]:
        lane = self._idle.pop() if self._idle else _Lane(self._environment, self._options)
        future = lane.executor.submit(call, by_exit)
        self._busy[future] = lane, time.monotonic(), limit
        return future

    def death(self, future: Future[Outcome]) -> str | None:
        (lane, start, limit), error = self._busy.pop(future), future.exception()
        if not isinstance(error, TerminatedWorkerError):
            self._idle.append(lane)
            return None
        lane.close(kill=True)
        codes = "".join(re.findall(r"\{(.*)\}", str(error))) or "unknown"
        if limit and time.monotonic() - start > limit and codes in ("EXIT(1)", "unknown"):
            return str(Overtime(limit))
        return f"its process died, with exit code {codes}"

    def close(self, flying: Collection[Future[Outcome]]) -> None:
        for lane, *_ in self._busy.values():
            lane.close(kill=True)
        for lane in self._idle:
            lane.close(kill=False)


class _Lane:
    """One worker process, with the executor that runs it."""

    def __init__(self, environment: dict[str, str], options: Mapping[str, Any]) -> None:
        # loky may replace its worker at any time, so each new one leaves its number in a file.
        self._folder = tempfile.TemporaryDirectory()
        self._note = Path(self._folder.name, "group")
        user_setup = options.get("initializer"), options.get("initargs", ())
        self.executor = loky.ProcessPoolExecutor(
            1,
            job_reducers={np.memmap: _by_reference},
            initializer=_enlist,
            initargs=(os.getpid(), self._note, *user_setup),
            env=environment,
        )

    def close(self, kill: bool) -> None:
        """Shut the worker down. With `kill`, end it at once, with any programs that it started."""
        if kill and os.name == "posix":
            with suppress(OSError, ValueError):
                os.killpg(int(self._note.read_text()), signal.SIGKILL)
        self.executor.shutdown(wait=kill, kill_workers=kill)
        self._folder.cleanup()


def _enlist(
    caller: int, note: Path, initializer: Callable[..., object] | None, arguments: tuple[Any, ...]
) -> None:
    """Set up a new worker as the leader of a process group that ends when the `caller` does.

    The worker writes its process number to the file `note`, and then runs the user's `initializer`.
    """

    def watch() -> None:
        while os.getppid() == caller:
            time.sleep(0.1)
        os.killpg(0, signal.SIGKILL)

    if os.name == "posix":
        os.setsid()
        with suppress(FileNotFoundError):  # the call is already over
            note.write_text(str(os.getpid()))
        threading.Thread(target=watch, daemon=True).start()
    if initializer:
        initializer(*arguments)


def _by_reference(array: np.memmap) -> Any:
    """Pickle a memmap as its place in its file, so that the workers share it.

    If the file cannot be shared, the numbers are copied.
    """
    whole: Any = array
    while isinstance(whole.base, np.memmap):
        whole = whole.base
    if not isinstance(whole.base, mmap.mmap) or whole.mode == "c" or not _is_at_its_path(whole):
        return np.asarray(array).__reduce__()
    offset = whole.offset + array.ctypes.data - whole.ctypes.data
    mode = "r" if whole.mode == "r" else "r+"
    return _mapped, (whole.filename, mode, array.shape, array.dtype, offset, array.strides)


def _is_at_its_path(array: np.memmap) -> bool:
    """Return whether a memmap's path still leads to the file that it maps.

    A map outlives its file, which may have been moved, removed or replaced.
    """
    if not (array.filename and os.path.isfile(array.filename)):
        return False
    if (maps := Path("/proc/self/maps")).exists():  # Linux names the file behind each address
        start = f"{array.ctypes.data - array.offset % mmap.ALLOCATIONGRANULARITY:08x}-"
        path, lines = os.path.realpath(array.filename), os.fsdecode(maps.read_bytes()).splitlines()
        return any(line.startswith(start) and line.endswith(f" {path}") for line in lines)
    mapped = array.ravel("K").view(np.uint8)
    on_disk = np.memmap(array.filename, np.uint8, "r")[array.offset :]
    places = evenly(len(mapped), _COMPARED)
    return len(on_disk) >= len(mapped) and np.array_equal(mapped[places], on_disk[places])


def _mapped(path: str, mode: Any, shape: Any, dtype: Any, offset: int, strides: Any) -> np.ndarray:
    """Open, in a worker, the memmap that `_by_reference` pickled."""
    return np.ndarray(shape, dtype, np.memmap(path, np.uint8, mode), offset, strides).view(
        np.memmap
    )
