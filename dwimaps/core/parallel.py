"""Spreading independent tasks over threads, or over a Dask cluster, through joblib."""

import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import cache, partial
from typing import Any, TypeVar

import joblib
from threadpoolctl import ThreadpoolController

from dwimaps.core.arrays import as_count
from dwimaps.core.errors import InputError

Outcome = TypeVar("Outcome")

_CONNECT_SECONDS = 5
_WORKER_SECONDS = 600


def job_count(jobs: int | None) -> int:
    """`jobs`, or by default the cores that this process may use (affinity and quota included)."""
    if jobs is None or jobs == -1:
        return int(joblib.cpu_count())
    return as_count(jobs, "--jobs", 1, 4096)


def run_tasks(tasks: Iterable[Callable[[], Outcome]], jobs: int | None) -> Iterator[Outcome]:
    """Call each task and yield the outcomes in order. An active joblib configuration is honoured.

    A task carries its own data (a `functools.partial`, say). Passed as arguments, joblib would
    scatter the data to one Dask worker, and it would be lost if that worker died.
    """
    backend = joblib.parallel.get_active_backend(prefer="threads")[0]
    workers = joblib.parallel.get_active_backend()[1] if jobs is None else None
    if workers is None:
        workers = job_count(jobs) if jobs or getattr(backend, "uses_threads", False) else -1
    parallel = joblib.Parallel(workers, prefer="threads", return_as="generator", batch_size=1)
    with _one_blas_thread:
        yield from parallel(joblib.delayed(partial(_call, task))() for task in tasks)


def _call(task: Callable[[], Outcome]) -> Outcome:
    with _one_blas_thread:
        return task()


class _OneBlasThread:
    """Holds BLAS to one thread, which caps the cores used and gives the same bits on any worker.

    The limit is the whole process's, so it is lifted only when the last of its users leaves.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._limit = _blas().limit(limits=1)
            self._users += 1

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._limit.restore_original_limits()


_one_blas_thread = _OneBlasThread()


@cache
def _blas() -> ThreadpoolController:
    # Kernels call SciPy's BLAS, and the controller sees only libraries that are already loaded.
    import scipy.linalg.cython_blas  # noqa: F401

    return ThreadpoolController()


@contextmanager
def cluster(scheduler: str | None) -> Iterator[None]:
    """Within this block `run_tasks` uses the Dask scheduler at that address, if one is given."""
    if scheduler is None:
        yield
        return
    with (
        _connect(scheduler) as client,
        joblib.parallel_config(
            "dask", n_jobs=-1, client=client, wait_for_workers_timeout=_WORKER_SECONDS
        ),
    ):
        yield


def _connect(scheduler: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            "--scheduler needs Dask. Install dwimaps with its extra: pip install '.[cluster]'."
        ) from None
    try:
        return Client(scheduler, timeout=_CONNECT_SECONDS)
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answered at {scheduler} ({error}). Start one with `dask scheduler` "
            "and give its address, or leave out --scheduler to run on this machine."
        ) from None
