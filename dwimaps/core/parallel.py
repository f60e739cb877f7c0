"""Spreading independent tasks over threads, or over whatever joblib is configured to use."""

import sys
import threading
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from functools import cache, partial
from itertools import chain, islice
from typing import Any, TypeVar

import joblib
from threadpoolctl import ThreadpoolController

from dwimaps.core import dask_cluster
from dwimaps.core.arrays import as_count
from dwimaps.core.errors import InputError
from dwimaps.core.notice import note
from dwimaps.core.progress import announce

Common = TypeVar("Common")
Outcome = TypeVar("Outcome")

# Address space: the interpreter with its libraries, then a thread's stack, heap and BLAS buffer.
_RESERVED_BYTES = 10**9
_THREAD_BYTES = 125 * 10**6
_TASKS_A_PROCESS = 4


def job_count(jobs: int | None) -> int:
    """`jobs`, or by default the cores that this process may use (affinity and quota included).

    Under a limit on address space it is fewer, so that threads take at most half of what is free.
    """
    wanted = (
        int(joblib.cpu_count()) if jobs is None or jobs == -1 else as_count(jobs, "--jobs", 1, 4096)
    )
    if (limit := _address_space()) is None:
        return wanted
    affordable = max((limit - _RESERVED_BYTES) // 2 // _THREAD_BYTES, 1)
    if affordable < wanted:
        announce(
            note(
                f"--jobs is lowered from {wanted} to {affordable}, to fit in "
                f"{limit / 1000000000.0:.1f} GB. That is this process's limit on virtual memory "
                "(ulimit -v)."
            )
        )
    return min(wanted, affordable)


def _address_space() -> int | None:
    """The limit in bytes, if there is one."""
    if sys.platform == "win32":
        return None
    import resource

    limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    return None if limit == resource.RLIM_INFINITY else limit


def run_tasks(tasks: Iterable[Callable[[], Outcome]], jobs: int | None) -> Iterator[Outcome]:
    """Call each task and yield the outcomes in order. An active joblib configuration is honoured.

    A task carries its own data (a `functools.partial`, say), so it can be sent to any worker, and
    sent again if that one dies. On a Dask cluster all the workers are used, whatever `jobs` is.
    """
    backend = joblib.parallel.get_active_backend(prefer="threads")[0]
    calls: Iterator[Callable[[], Outcome]] = (partial(_call, task) for task in tasks)
    with one_blas_thread():
        if hasattr(backend, "client"):
            yield from dask_cluster.run_on_workers(backend.client, calls, backend.submit_kwargs)
        elif backend.supports_return_generator:
            workers, first = _worker_count(backend, jobs), list(islice(calls, 2))
            # Starting threads, and joblib's polling of them, can take longer than a lone task.
            is_lone = len(first) < 2 and getattr(backend, "uses_threads", False)
            calls = chain(_emptied(first), calls)
            yield from _streamed(calls, 1 if is_lone else workers)
        else:
            yield from _in_rounds(calls, _worker_count(backend, jobs))


def run_on(
    common: Common, tasks: Iterable[Callable[[Common], Outcome]], jobs: int | None
) -> Iterator[Outcome]:
    """`run_tasks` for tasks that all take one large argument, which a cluster is sent only once."""
    backend = joblib.parallel.get_active_backend(prefer="threads")[0]
    if not hasattr(backend, "client"):
        return run_tasks((partial(task, common) for task in tasks), jobs)
    calls = (partial(_call, task) for task in tasks)
    return dask_cluster.run_on_workers(backend.client, calls, backend.submit_kwargs, common)


def one_ahead(items: Generator[Outcome, None, None]) -> Generator[Outcome, None, None]:
    """The items, none of which is None, each made on another thread while the last is in use."""
    with closing(items), ThreadPoolExecutor(1) as pool:
        try:
            coming = pool.submit(next, items, None)
        except RuntimeError:  # No thread can be started.
            pool.shutdown(cancel_futures=True)
            yield from items
            return
        while (item := coming.result()) is not None:
            coming = pool.submit(next, items, None)
            yield item


def _worker_count(backend: Any, jobs: int | None) -> int:
    """`jobs`, or else the joblib configuration's, or else all."""
    configured = joblib.parallel.get_active_backend()[1]
    if jobs is None and configured is not None:
        return int(configured)
    return job_count(jobs) if jobs or getattr(backend, "uses_threads", False) else -1


def _emptied(items: list[Outcome]) -> Iterator[Outcome]:
    """Each in turn, without holding on to those that are done."""
    while items:
        yield items.pop(0)


def _streamed(calls: Iterator[Callable[[], Outcome]], workers: int) -> Iterator[Outcome]:
    parallel = joblib.Parallel(workers, prefer="threads", return_as="generator", batch_size=1)
    try:
        yield from parallel(joblib.delayed(call)() for call in calls)
    except Exception as error:
        # Python's thread pool can fail again as it cleans up, which hides the first error.
        if "can't start new thread" not in f"{error} {error.__context__}":
            raise
        raise InputError(
            f"The system refused to start {workers} threads. Give a smaller --jobs, or raise its "
            "limits on memory and processes."
        ) from None


def _in_rounds(calls: Iterator[Callable[[], Outcome]], workers: int) -> Iterator[Outcome]:
    """For a back end such as "multiprocessing", which returns only whole lists."""
    size = _TASKS_A_PROCESS * joblib.effective_n_jobs(workers)
    with joblib.Parallel(workers, batch_size=1) as parallel:
        while some := list(islice(calls, size)):
            portable = (joblib.wrap_non_picklable_objects(call) for call in some)
            yield from parallel((call, (), {}) for call in portable)


def _call(task: Callable[..., Outcome], *arguments: Any) -> Outcome:
    with one_blas_thread():
        return task(*arguments)


class _OneBlasThread:
    """Holds BLAS to one thread, which caps the cores used and gives the same bits on any worker.

    The limit is the whole process's, so it is lifted only when the last of its users leaves.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._limits: dict[bool, Any] = {}

    @contextmanager
    def __call__(self) -> Iterator[None]:
        """Only what is loaded can be held, so a task that imports SciPy's BLAS enters again."""
        with self._lock:
            has_scipy = "scipy.linalg.cython_blas" in sys.modules
            if has_scipy not in self._limits:
                self._limits[has_scipy] = _loaded_blas(has_scipy).limit(limits=1)
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                while self._limits and not self._users:
                    self._limits.popitem()[1].restore_original_limits()


one_blas_thread = _OneBlasThread()


@cache
def _loaded_blas(has_scipy: bool) -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def cluster(scheduler: str | None) -> Iterator[None]:
    """Within this block `run_tasks` uses the Dask scheduler at that address, if one is given."""
    if scheduler is None:
        yield
        return
    with dask_cluster.connect(scheduler) as client, joblib.parallel_config("dask", client=client):
        yield
