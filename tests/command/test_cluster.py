"""Real Dask processes, on loopback."""

import json
import os
import subprocess
import sys
import time

import distributed
import psutil
import pytest
import torch
from running import TINY_EESCN, assert_same_run, invoke, train

from spiking.experiments.workers import cluster

pytestmark = pytest.mark.usefixtures("no_pictures")
LOOPBACK = "--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"


@pytest.fixture
def start(tmp_path):
    """Each process has an empty folder of its own, and is stopped by its id."""
    processes = []

    def process(program, *arguments):
        (folder := tmp_path / f"process-{len(processes)}").mkdir()
        command = [sys.executable, "-m", f"distributed.cli.dask_{program}", *arguments, *LOOPBACK]
        processes.append(subprocess.Popen(command, cwd=folder))
        return processes[-1]

    yield process
    for each in processes:
        each.kill()
        each.wait()


def test_a_killed_workers_fold_runs_again(study, eescn_run, tmp_path, start, monkeypatch):
    file = tmp_path / "scheduler.json"
    scheduler = start("scheduler", "--port", "0", "--scheduler-file", file)
    options = "--scheduler-file", file, "--nthreads", "1", "--no-nanny"
    workers = [start("worker", *options) for _ in range(2)]
    while not (file.exists() and file.read_text().endswith("}")):
        assert scheduler.poll() is None
        time.sleep(0.1)
    submit, killed = cluster.Cluster.submit, []

    def submit_and_kill(self, task):
        if task.job.fit.number == 1 and not task.checkpoint:
            self._client.wait_for_workers(2, timeout=120)
        if task.checkpoint and not killed:
            killed.extend(self._client.run(os.getpid, workers=self._free[-1:]).values())
            (victim,) = (psutil.Process(each.pid) for each in workers if each.pid in killed)
            victim.suspend()  # So that it cannot finish the turn first.
            submit(self, task)
            while not any(self._client.processing(self._running[[*self._running][-1]][1]).values()):
                time.sleep(0.05)
            victim.kill()
        else:
            submit(self, task)

    monkeypatch.setattr(cluster.Cluster, "submit", submit_and_kill)
    flags = "--scheduler", json.loads(file.read_text())["address"], "--checkpoint-seconds=0"
    train(study, tmp_path / "run", *TINY_EESCN, *flags)
    assert sorted(each.poll() is None for each in workers) == [False, True]
    assert_same_run(tmp_path / "run", eescn_run)
    assert not list(tmp_path.glob("process-*/*"))

    def submit_and_lose_the_scheduler(self, task):
        submit(self, task)
        if task.checkpoint:
            scheduler.kill()

    monkeypatch.setattr(cluster.Cluster, "submit", submit_and_lose_the_scheduler)
    outcome = invoke("train", study, "--out", tmp_path / "lost", *TINY_EESCN, *flags)
    assert (outcome.exit_code, "the same command again" in outcome.stderr) == (1, True)


def test_local_workers_share_the_threads_listen_on_loopback_and_end(
    study, eescn_run, tmp_path, monkeypatch, set_threads
):
    submit, hosts, children = cluster.Cluster.submit, set(), set()

    def submit_and_look(self, task):
        children.update(map(psutil.Process, self._client.run(os.getpid).values()))
        for process in psutil.Process(), *children:
            hosts.update(c.laddr.ip for c in process.net_connections() if c.status == "LISTEN")
        submit(self, task)

    set_threads(2)
    monkeypatch.setattr(cluster.Cluster, "submit", submit_and_look)
    assert train(study, tmp_path, *TINY_EESCN, "--jobs", 2)["threads"] == 1
    assert_same_run(tmp_path, eescn_run)
    assert (hosts, len(children)) == ({"127.0.0.1"}, 2)
    assert not psutil.wait_procs(children, 10)[1]


def test_gpus_are_shared_out(monkeypatch):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    assert [cluster.shared_out("cuda", n) for n in range(3)] == ["cuda:0", "cuda:1", "cuda:0"]
    assert [cluster.shared_out(device, 1) for device in ("cuda:0", "cpu")] == ["cuda:0", "cpu"]


def test_a_wrong_address_is_a_mistake(study, tmp_path):
    outcome = invoke("train", study, "--model=linear", "--out", tmp_path, "--scheduler=no://where")
    assert (outcome.exit_code, "--scheduler no://where cannot" in outcome.stderr) == (2, True)


@pytest.fixture
def empty_cluster():
    local = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(
        n_workers=0, threads_per_worker=1, processes=False, **local
    ) as own:
        yield own


def test_an_adaptive_cluster_is_asked_for_a_worker_for_each_fold(
    study, tmp_path, empty_cluster, monkeypatch
):
    targets, ask = [], distributed.Adaptive.target

    async def target(self):
        targets.append(await ask(self))
        return targets[-1]

    monkeypatch.setattr(distributed.Adaptive, "target", target)
    empty_cluster.adapt(minimum=0, maximum=1, interval="100ms")
    train(study, tmp_path, "--model=linear", "--scheduler", empty_cluster.scheduler_address)
    assert max(targets) >= 4


def test_a_scheduler_that_gets_no_workers_ends_the_wait(study, tmp_path, empty_cluster):
    flags = "--scheduler", empty_cluster.scheduler_address, "--wait-seconds=0.5"
    outcome = invoke("train", study, "--out", tmp_path, "--model=linear", *flags)
    assert (outcome.exit_code, "no workers for 0.5 s" in outcome.stderr) == (1, True)


def test_a_fold_goes_on_when_the_only_worker_is_replaced(
    study, tmp_path, empty_cluster, monkeypatch
):
    submit, submitted = cluster.Cluster.submit, []

    def submit_to_a_worker_that_leaves(self, task):
        if not submitted:
            empty_cluster.scale(0)
            while self._client.nthreads():
                time.sleep(0.02)
            empty_cluster.adapt(minimum=0, maximum=1, interval="100ms")
        submitted.append(task.job.fit.number)
        submit(self, task)

    monkeypatch.setattr(cluster.Cluster, "submit", submit_to_a_worker_that_leaves)
    empty_cluster.scale(1)
    train(study, tmp_path, "--model=linear", "--scheduler", empty_cluster.scheduler_address)
    assert submitted == [1, 1, 2, 3, 4]


def test_workers_on_one_machine_get_different_numbers_and_keep_them():
    first = cluster.numbered_by_machine(["tcp://a:1", "tcp://b:1", "tcp://a:2"], {})
    assert [*first.values()] == [0, 0, 1]
    later = cluster.numbered_by_machine(["tcp://a:3", "tcp://a:2"], first)
    assert later == {"tcp://a:2": 1, "tcp://a:3": 0}
