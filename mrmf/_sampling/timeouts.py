"""Three ways to stop waiting for a run. Each pool takes the one that it can."""

import faulthandler
import os
import signal
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, wait
from typing import Any

Limiter = Callable[[Callable[[], Any], float], Any]  # makes a call, within so many seconds


class Overtime(BaseException):
    """No `Exception`, so that a model's own handlers let it pass."""

    def __str__(self) -> str:
        return f"it ran past the timeout of {self.args[0]:g} s"


def by_exit(call: Callable[[], Any], limit: float) -> Any:
    """Ends the process. This timer needs no interpreter, so it stops compiled code too."""
    with open(os.devnull, "w") as nowhere:
        faulthandler.dump_traceback_later(limit, exit=True, file=nowhere)
        try:
            return call()
        finally:
            faulthandler.cancel_dump_traceback_later()


def in_place(call: Callable[[], Any], limit: float) -> Any:
    """Stays in this thread. A main thread is interrupted, and any other is judged afterwards."""

    def ring(*_: Any) -> None:
        raise Overtime(limit)

    start = time.monotonic()
    if threading.current_thread() is threading.main_thread() and hasattr(signal, "setitimer"):
        handler = signal.signal(signal.SIGALRM, ring)
        signal.setitimer(signal.ITIMER_REAL, limit)
        try:
            return call()
        finally:
            signal.setitimer(signal.ITIMER_REAL, 0)
            signal.signal(signal.SIGALRM, handler)
    result = call()
    if time.monotonic() - start > limit:
        raise Overtime(limit)
    return result


def in_a_new_thread(call: Callable[[], Any], limit: float) -> Any:
    """Leaves that thread behind, so that the worker is free again."""
    future: Future[Any] = Future()

    def settle() -> None:
        try:
            future.set_result(call())
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=settle, daemon=True).start()
    if not wait([future], limit).done:
        raise Overtime(limit)
    return future.result()
