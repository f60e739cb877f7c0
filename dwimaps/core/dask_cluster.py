"""Running tasks on the workers of a Dask scheduler.

joblib's own back end for Dask would run them here if the cluster had a single thread, and
gives a traceback when the scheduler is lost.
"""

import time
import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError
from typing import Any, TypeVar

from dwimaps.core.errors import InputError
from dwimaps.core.notice import note
from dwimaps.core.progress import announce

Outcome = TypeVar("Outcome")

_CONNECT_SECONDS = 5
_WORKER_SECONDS = 600
_RECOUNT_SECONDS = 2
# Enough that no thread idles behind a slow task, and few enough to bound the memory.
_TASKS_A_THREAD = 4


def connect(scheduler: str) -> Any:
    """A Dask client of the scheduler at this address."""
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


def run_on_workers(
    client: Any,
    tasks: Iterable[Callable[..., Outcome]],
    submit_options: dict[str, Any],
    *common: Any,
) -> Iterator[Outcome]:
    """Call each task on a worker, with any `common` arguments, and yield the outcomes in order."""
    from distributed import KilledWorker
    from distributed.comm import CommClosedError

    try:
        yield from _in_order(client, tasks, submit_options, [_sent(client, x) for x in common])
    except KilledWorker:
        raise InputError(
            "Several Dask workers died on the same task, most likely for want of memory. Give "
            "them more, or fewer threads each, and run again."
        ) from None
    except Exception as error:
        if client.status == "running" and not isinstance(error, CancelledError | CommClosedError):
            raise
        raise InputError(
            "The connection to the Dask scheduler was lost. Restart it and run again; a fit with "
            "an output folder resumes where it stopped."
        ) from None


def _sent(client: Any, value: Any) -> Any:
    """A future of the value. Unlike one that is scattered, it outlives the death of a worker."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        return client.submit(_Holder(value), pure=False)


class _Holder:
    """Dask would search a plain argument, and take its parts apart."""

    def __init__(self, value: Any) -> None:
        self._value = value

    def __call__(self) -> Any:
        return self._value


def _in_order(
    client: Any,
    tasks: Iterable[Callable[..., Outcome]],
    submit_options: dict[str, Any],
    common: list[Any],
) -> Iterator[Outcome]:
    pending: deque[Any] = deque()
    room, counted = 0, float("-inf")
    for task in tasks:
        # Workers come and go.
        if time.monotonic() > counted + _RECOUNT_SECONDS:
            room, counted = _TASKS_A_THREAD * _thread_count(client), time.monotonic()
        pending.append(client.submit(task, *common, **{"pure": False, **submit_options}))
        while len(pending) >= room:
            yield pending.popleft().result()
    while pending:
        yield pending.popleft().result()


def _thread_count(client: Any) -> int:
    """Of all the workers, once there is one."""
    if threads := sum(client.nthreads().values()):
        return int(threads)
    announce(note("The Dask scheduler has no workers, so the run waits for one."))
    try:
        # A cluster that scales on demand starts a worker only when it has a task.
        client.submit(int, pure=False).result(timeout=_WORKER_SECONDS)
    except TimeoutError:
        raise InputError(
            f"No worker joined the Dask scheduler in {_WORKER_SECONDS} s. Start one with "
            "`dask worker ADDRESS`, and run again."
        ) from None
    return 1
