"""Work on a list of items in chunks, on any executor, and outlive workers that die."""

from __future__ import annotations

import math
import os
import queue
import signal
import sys
import uuid
from collections import deque
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import CancelledError, Executor, Future
from typing import Any

# A worker whose parent was killed leaves after this many idle seconds.
_IDLE_SECONDS = 30
_FILES_PER_WORKER = 8
# There is one worker per core already.
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


class Pool(Executor):
    """A process for each running task, so that a crash loses that task alone.

    loky's processes are not forked and do not import the main script again, so they are safe
    beside threads and need no ``if __name__ == "__main__"``.
    """

    def __init__(self) -> None:
        self._latest: dict[Any, Future[Any]] = {}

    def submit(self, fn: Any, /, *args: Any, **kwargs: Any) -> Future[Any]:
        """Run a task on an idle process, or else on a new one."""
        worker = self._idle() or _new_worker()
        self._latest[worker] = future = _try_submit(worker, fn, *args, **kwargs)
        return future

    def _idle(self) -> Any:
        for worker, future in list(self._latest.items()):
            if future.done():
                if not future.cancelled() and future.exception() is None:
                    return worker
                del self._latest[worker]
                worker.shutdown(kill_workers=True)
        return None

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        """End all processes, the busy ones by force."""
        while self._latest:
            worker, future = self._latest.popitem()
            busy = not future.done()
            # An idle one leaves by itself, and waiting for each in turn would take seconds.
            worker.shutdown(wait and busy, kill_workers=busy)


def _new_worker() -> Any:
    import loky

    # Ctrl-C reaches the whole process group, and it is for the parent to act on it.
    deaf = (signal.SIGINT, signal.SIG_IGN)
    return loky.ProcessPoolExecutor(
        1, timeout=_IDLE_SECONDS, initializer=signal.signal, initargs=deaf, env=_ONE_THREAD
    )


def _try_submit(executor: Executor, *task: Any, **options: Any) -> Future[Any]:
    try:
        return executor.submit(*task, **options)
    except Exception as error:
        refused: Future[Any] = Future()
        refused.set_exception(error)
        return refused


def _run(work: Callable[[list[Any]], list[Any]], items: list[Any], token: str) -> list[Any]:
    """Do the work. The token keeps Dask from merging calls that are otherwise equal."""
    return work(items)


def most_workers() -> float:
    """Return how many processes of a `Pool` the limit on open files leaves room for."""
    if sys.platform == "win32":
        return math.inf
    import resource

    limit = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
    spare = limit - len(os.listdir("/dev/fd")) - 2 * _FILES_PER_WORKER
    return math.inf if limit == resource.RLIM_INFINITY else max(1, spare // _FILES_PER_WORKER)


def distribute(
    executor: Executor,
    work: Callable[[list[Any]], list[Any]],
    items: Sequence[Any],
    chunk: int,
    at_once: float,
) -> Generator[tuple[int, Any], None, None]:
    """Yield each item's index and result as they arrive, with at most `at_once` chunks under way.

    The items of a chunk that is lost get a second try, one by one. If that is lost too, the
    executor's error is the result. Closing the iterator cancels the chunks that have not begun.
    """
    everything = range(len(items))
    waiting = deque((everything[first : first + chunk], False) for first in everything[::chunk])
    running: dict[Future[Any], tuple[range, bool]] = {}
    finished: queue.SimpleQueue[Future[Any]] = queue.SimpleQueue()
    try:
        while waiting or running:
            while waiting and len(running) < at_once:
                task = waiting.popleft()
                given = [items[index] for index in task[0]]
                future = _try_submit(executor, _run, work, given, uuid.uuid4().hex)
                running[future] = task
                future.add_done_callback(finished.put)
            future = _next(finished)
            indices, second_try = running.pop(future)
            error = CancelledError() if future.cancelled() else future.exception()
            if error is None:
                yield from zip(indices, future.result(), strict=True)
            elif second_try:
                yield indices[0], error
            else:
                waiting.extend((range(index, index + 1), True) for index in indices)
    finally:
        if not isinstance(executor, Pool):
            for future in running:
                future.cancel()


def _next(finished: queue.SimpleQueue[Future[Any]]) -> Future[Any]:
    while True:
        try:
            # On Windows, a wait without a timeout does not see Ctrl-C.
            return finished.get(timeout=0.2)
        except queue.Empty:
            continue
