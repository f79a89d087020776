"""Run independent jobs on this machine's cores or on Ray, with results in order and few held at once."""

import multiprocessing
import os
import signal
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from dataclasses import dataclass
from typing import Any, TypeVar

from threadpoolctl import threadpool_limits

from certmpc.errors import CertmpcError, InputError
from certmpc.interrupts import uninterrupted

T = TypeVar("T")


@dataclass(frozen=True)
class Workers:
    """`count` processes, one per core if None; or the Ray cluster at the address `ray` ("local" starts one)."""

    count: int | None = None
    ray: str | None = None

    def map(self, function: Callable[..., T], jobs: Iterable[tuple[Any, ...]]) -> Iterator[T]:
        return _on_ray(self.ray, function, jobs) if self.ray else _on_cores(self.count or _cores(), function, jobs)


def connect_to_ray(address: str) -> Any:
    os.environ.setdefault("RAY_USAGE_STATS_ENABLED", "0")
    if address == "local":
        os.environ.setdefault("RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER", "0")  # on any system, keeps Ray to loopback
    try:
        import ray
    except ImportError:
        raise InputError(
            "params.yaml: workers.ray: Ray is not installed; install certmpc with its extra 'ray'"
        ) from None
    if not ray.is_initialized():
        options: dict[str, Any] = {"logging_level": "ERROR", "log_to_driver": False}
        if address == "local":
            options |= {"include_dashboard": False, "_node_ip_address": "127.0.0.1"}
        try:
            ray.init(address, **options)
        except (ConnectionError, ValueError) as error:
            raise CertmpcError(f"params.yaml: workers.ray: no cluster answers at {address} ({error})") from None
    return ray


def _on_ray(address: str, function: Callable[..., T], jobs: Iterable[tuple[Any, ...]]) -> Iterator[T]:
    ray = connect_to_ray(address)
    remote = ray.remote(max_retries=5)(_single_threaded)
    try:
        futures = (remote.remote(function, job).future() for job in jobs)
        yield from _in_order(futures, 2 * int(ray.cluster_resources().get("CPU", 1)))
    except ray.exceptions.RayTaskError as error:
        raise error.cause from None
    except ray.exceptions.RayError as error:
        raise CertmpcError(f"Ray lost a job for good ({type(error).__name__}); finished work is kept") from None


def _on_cores(count: int, function: Callable[..., T], jobs: Iterable[tuple[Any, ...]]) -> Iterator[T]:
    if sys.platform == "win32":
        count = min(count, 61)  # the most that a pool may have there
    pool = ProcessPoolExecutor(count, multiprocessing.get_context("spawn"), _follow_parent)

    def submit(job: tuple[Any, ...]) -> "Future[T]":
        with uninterrupted():  # this may start a worker, which is to leave Ctrl-C to its parent
            return pool.submit(_single_threaded, function, job)

    try:
        yield from _in_order(map(submit, jobs), 2 * count)
    except BrokenProcessPool:
        raise CertmpcError("a worker process died, perhaps out of memory; finished work is kept") from None
    finally:
        with uninterrupted():  # a worker that is still starting would fail loudly without its parent
            pool.shutdown(cancel_futures=True)


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _in_order(futures: Iterable["Future[T]"], ahead: int) -> Iterator[T]:
    waiting: deque[Future[T]] = deque()
    for future in futures:
        waiting.append(future)
        if len(waiting) > ahead:
            yield waiting.popleft().result()
    while waiting:
        yield waiting.popleft().result()


def _single_threaded(function: Callable[..., T], arguments: tuple[Any, ...]) -> T:
    """BLAS sums in an order that depends on its threads, and the data must not."""
    with threadpool_limits(1):
        return function(*arguments)


def _follow_parent() -> None:
    """End when the parent does, even by SIGKILL, and leave Ctrl-C to it."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def wait() -> None:
        parent = multiprocessing.parent_process()
        if parent:
            parent.join()
            os._exit(1)

    threading.Thread(target=wait, daemon=True).start()
