"""Runs tasks on Dask workers, one at a time on each. They need no shared file system."""

import ctypes
import itertools
import logging
import math
import platform
import signal
import threading
import time
import uuid
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from typing import Any
from urllib.parse import urlsplit

import dask.utils
import distributed
import torch

from spiking.experiments.folds.study import Study
from spiking.experiments.settings import SettingsError
from spiking.experiments.workers import tasks
from spiking.experiments.workers.tasks import Answer, Finished, Job, Paused, Task

_LOOPBACK = "127.0.0.1"
_POLL_SECONDS, _FETCH_SECONDS, _MOST_PLACEHOLDERS, _MOST_LOSSES = 1.0, 300.0, 10_000, 4
_KEEPS_DYING = (
    "Every worker that took it left before its next checkpoint. Is memory short, or is"
    " --checkpoint-seconds longer than a worker lives?"
)
_LOST = "The connection to the scheduler was lost."
_CONFIG = {"distributed.admin.large-graph-warning-threshold": "1TB"}  # Checkpoints are large.
_GLIBC_THRESHOLDS = {-1: 256 << 20, -3: 32 << 20}  # For trimming, and for mapping.
_task_lock = threading.Lock()  # A process has one random generator.


class _Resident(distributed.WorkerPlugin):
    """Brings the studies to each worker once, also to one that joins later."""

    def __init__(self, studies: Sequence[Study], local: bool) -> None:
        self.studies, self.local = list(studies), local

    def setup(self, worker: Any) -> None:
        _keep_freed_memory()
        if self.local:
            signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the command's to answer.


def _keep_freed_memory() -> None:
    """Dask has glibc hand memory back at once, so every step would fault its tensors in again."""
    if platform.libc_ver()[0] == "glibc":
        for option, size in _GLIBC_THRESHOLDS.items():
            ctypes.CDLL(None).mallopt(option, size)


def shared_out(device: str, worker: int) -> str:
    """A kind of accelerator without a number means each in turn."""
    kind = torch.device(device)
    if kind.type == "cpu" or kind.index is not None:
        return device
    return f"{kind.type}:{worker % (torch.get_device_module(kind).device_count() or 1)}"


def numbered_by_machine(addresses: Collection[str], before: dict[str, int]) -> dict[str, int]:
    """A worker keeps its number, and a new one takes the lowest that is free on its machine."""
    numbers = {address: before[address] for address in addresses if address in before}
    for address in (each for each in addresses if each not in numbers):
        host = urlsplit(address).hostname
        taken = {number for other, number in numbers.items() if urlsplit(other).hostname == host}
        numbers[address] = next(number for number in itertools.count() if number not in taken)
    return numbers


def _run_task(resident: str, task: Task, neighbour: int) -> Paused | Finished:
    """`neighbour` numbers the worker among those on its machine."""
    worker: Any = distributed.get_worker()
    study = worker.plugins[resident].studies[task.job.run]
    device = shared_out(study.settings.device, neighbour)
    study = replace(study, settings=replace(study.settings, device=device))
    with _task_lock:
        torch.set_num_threads(worker.state.nthreads)
        return tasks.run_task(study, task, lambda _: None)


def _waiting_fold(_: int) -> None:
    """Never runs, since no worker has the resource that it asks for."""


class Cluster:
    def __init__(
        self, client: Any, resident: str, patience: float, note: Callable[[str], None]
    ) -> None:
        self._client, self._resident, self._patience, self._note = client, resident, patience, note
        self._running: dict[Any, tuple[Task, str]] = {}  # Each future's task and worker.
        self._orphans: list[Task] = []  # Their workers have left.
        self._losses: Counter[Job] = Counter()  # Since each job's last answer.
        self._free: list[str] = []
        self._numbers: dict[str, int] = {}
        self._demand: list[Any] = []
        self._alone_since: float | None = None
        self._news = threading.Event()

    def idle(self, waiting: int) -> int:
        if self._client.status != "running":
            raise ConnectionError(_LOST)
        alive = self._client.nthreads()
        self._wait_for_workers(bool(alive))
        # Dask would not give such a task to a worker that joins later.
        for future, (task, worker) in list(self._running.items()):
            if worker not in alive and not future.done():
                del self._running[future]
                future.cancel()
                self._orphans.append(task)
                self._losses[task.job] += 1
        self._numbers = numbered_by_machine(alive, self._numbers)
        busy = {worker for _, worker in self._running.values()}
        self._free = [worker for worker in alive if worker not in busy]
        for task in [each for each in self._orphans if self._losses[each.job] < _MOST_LOSSES]:
            if self._free:
                self._orphans.remove(task)
                self.submit(task)
        count = min(waiting, len(self._free))
        unserved = waiting - count + len(self._orphans)
        wanted = unserved + count + len(self._running) if unserved else 0
        self._ask_for(wanted * max(alive.values(), default=1))
        return count

    def _wait_for_workers(self, any_alive: bool) -> None:
        if any_alive:
            self._alone_since = None
        elif self._alone_since is None:
            self._alone_since = time.monotonic()
            self._note(
                f"The scheduler has no workers. Waiting for some, for up to {self._patience:g} s."
            )
        elif time.monotonic() - self._alone_since > self._patience:
            raise ConnectionError(
                f"The scheduler has had no workers for {self._patience:g} s. If their time ran out,"
                " have the cluster adapt. If they are still queued, raise --wait-seconds."
            )

    def _ask_for(self, threads: int) -> None:
        """An adaptive cluster grows by the work that its scheduler holds, and ours waits here."""
        usual, per_thread = (
            dask.utils.parse_timedelta(dask.config.get(f"distributed.{name}"))
            for name in ("scheduler.unknown-task-duration", "adaptive.target-duration")
        )
        count = min(_MOST_PLACEHOLDERS, threads * math.ceil(per_thread / usual))
        del self._demand[count:]
        if more := range(count - len(self._demand)):
            self._demand += self._client.map(
                _waiting_fold, more, resources={self._resident: 1}, pure=False
            )

    def submit(self, task: Task) -> None:
        worker = self._free.pop()
        future = self._client.submit(
            _run_task, self._resident, task, self._numbers[worker], workers=[worker], pure=False
        )
        self._running[future] = task, worker
        future.add_done_callback(lambda _: self._news.set())

    def answers(self) -> Iterator[Answer]:
        self._news.wait(_POLL_SECONDS)
        self._news.clear()
        for task in [each for each in self._orphans if self._losses[each.job] >= _MOST_LOSSES]:
            self._orphans.remove(task)
            yield task.job, RuntimeError(_KEEPS_DYING)
        for future in [each for each in self._running if each.done()]:
            if future.cancelled():
                raise ConnectionError(_LOST)
            try:
                answer = future.result(_FETCH_SECONDS)
            except Exception as error:
                if future.status != "error":  # Its worker left with the answer.
                    continue
                answer = error
            job = self._running.pop(future)[0].job
            del self._losses[job]
            yield job, answer


@contextmanager
def connected(
    studies: Sequence[Study],
    jobs: int,
    scheduler: str | None,
    patience: float,
    note: Callable[[str], None],
) -> Iterator[Cluster]:
    """To `scheduler`, or without one to `jobs` new processes on this machine."""
    with ExitStack() as stack:
        stack.enter_context(dask.config.set(_CONFIG))
        resident = f"spiking-{uuid.uuid4().hex}"
        try:
            target = scheduler or stack.enter_context(_local_cluster(jobs))
            client = stack.enter_context(distributed.Client(target))
            stack.callback(_evict, client, resident)
            client.register_plugin(_Resident(studies, scheduler is None), resident)
        except (OSError, ValueError, ImportError, RuntimeError) as error:
            flag = f"--scheduler {scheduler}" if scheduler else f"--jobs {jobs}"
            raise SettingsError(
                f"{flag} cannot be used: {error}. A scheduler must be running, and it and its"
                " workers need this version of spiking."
            ) from error
        yield Cluster(client, resident, patience, note)


def _evict(client: Any, resident: str) -> None:
    if client.status == "running":
        with suppress(Exception):  # The scheduler may be gone, or never have had it.
            client.unregister_worker_plugin(resident)


def _local_cluster(jobs: int) -> Any:
    pages = f"{_LOOPBACK}:0"  # Dask serves status pages even without a dashboard.
    return distributed.LocalCluster(
        n_workers=jobs,
        threads_per_worker=max(1, torch.get_num_threads() // jobs),
        host=_LOOPBACK,
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": pages, "dashboard": False},
        memory_limit=0,
        silence_logs=logging.CRITICAL,
    )
