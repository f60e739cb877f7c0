"""Tasks run where the user asked, and a limit or a loss is named."""

import os
import sys
import threading
from functools import partial

import joblib
import pytest

from dwimaps import InputError
from dwimaps.core import dask_cluster, parallel
from dwimaps.core.parallel import one_ahead
from tests.core.listener import notices


def numbered_tasks(count):
    """Closures, which plain pickle refuses."""
    return (partial(lambda k: (k, os.getpid()), k) for k in range(count))


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_the_multiprocessing_back_end_is_honoured():
    with joblib.parallel_config("multiprocessing", n_jobs=2):
        numbers, processes = zip(*parallel.run_tasks(numbered_tasks(21), None), strict=True)
    assert numbers == tuple(range(21))
    assert os.getpid() not in processes


@pytest.mark.skipif(sys.platform == "win32", reason="there is no such limit there")
@pytest.mark.parametrize(("limit", "threads"), [(0.5e9, 1), (1.5e9, 2), (8e9, 28), (64e9, 64)])
def test_threads_fit_within_a_limit_on_virtual_memory(monkeypatch, limit, threads):
    monkeypatch.setattr("resource.getrlimit", lambda kind: (int(limit), int(limit)))
    with notices() as said:
        assert parallel.job_count(64) == threads
    assert any("--jobs is lowered" in text for text in said) == (threads < 64)


def test_threads_that_cannot_start_are_blamed_on_jobs(monkeypatch):
    def refuse(thread):
        raise RuntimeError("can't start new thread")

    monkeypatch.setattr(threading.Thread, "start", refuse)
    with pytest.raises(InputError, match="smaller --jobs"):
        list(parallel.run_tasks(numbered_tasks(3), 2))


@pytest.fixture
def one_thread_cluster():
    """A scheduler and a worker within this process."""
    distributed = pytest.importorskip("distributed")
    loopback = {"protocol": "tcp", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    options = {"processes": False, "scheduler_kwargs": {"dashboard": False}, **loopback}
    with distributed.LocalCluster(n_workers=1, threads_per_worker=1, **options) as cluster:
        yield cluster


def thread_name():
    return threading.current_thread().name


@pytest.mark.parametrize("jobs", [None, 1])
def test_a_cluster_of_one_thread_is_used(one_thread_cluster, jobs):
    with parallel.cluster(one_thread_cluster.scheduler_address):
        names = list(parallel.run_tasks([thread_name] * 9, jobs))
    assert ["Dask" in name for name in names] == [True] * 9


def test_a_tasks_own_error_is_not_blamed_on_the_cluster(one_thread_cluster, tmp_path):
    with parallel.cluster(one_thread_cluster.scheduler_address), pytest.raises(FileNotFoundError):
        list(parallel.run_tasks([(tmp_path / "absent").read_bytes], None))


def test_a_lost_scheduler_is_named(one_thread_cluster):
    with parallel.cluster(one_thread_cluster.scheduler_address):
        outcomes = parallel.run_tasks([thread_name] * 20, None)
        next(outcomes)
        one_thread_cluster.close()
        with pytest.raises(InputError, match=r"scheduler was lost.*run again"):
            list(outcomes)


def test_a_scheduler_without_workers_is_waited_on_and_then_refused(one_thread_cluster, monkeypatch):
    one_thread_cluster.scale(0)
    one_thread_cluster.sync(one_thread_cluster._correct_state)
    monkeypatch.setattr(dask_cluster, "_WORKER_SECONDS", 0.2)
    with (
        notices() as said,
        parallel.cluster(one_thread_cluster.scheduler_address),
        pytest.raises(InputError, match="No worker joined"),
    ):
        list(parallel.run_tasks([thread_name], None))
    assert said == ["The Dask scheduler has no workers, so the run waits for one."]


def test_items_made_ahead_come_in_order_and_their_maker_is_closed():
    ended = []

    def numbers():
        try:
            yield from range(3)
            raise ValueError("cut off")
        finally:
            ended.append(True)

    items = one_ahead(numbers())
    assert [next(items) for _ in range(3)] == [0, 1, 2]
    with pytest.raises(ValueError, match="cut off"):
        next(items)
    abandoned = one_ahead(numbers())
    next(abandoned), abandoned.close()
    assert ended == [True, True]
