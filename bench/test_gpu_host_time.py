"""What the GPU back ends cost on the host, which needs no GPU to measure."""

import json
import operator
import os
import statistics
import subprocess
import sys

import pytest
import torch

SHAPE = "100", "32", "128"
PROCESSES = 3
MOST_RATIO = 60 / 31  # 60 microseconds, on a core where the CPU back end takes 31.


def in_a_new_process(root, backend, empty):
    variables = {name: value for name, value in os.environ.items() if name != "TRITON_INTERPRET"}
    variables |= dict.fromkeys(("SPIKING_CACHE", "TRITON_CACHE_DIR", "CUPY_CACHE_DIR"), str(empty))
    variables["PYTHONPATH"] = str(root / "tests" / "support")
    command = [sys.executable, root / "bench" / "gpu_host_time.py", backend, *SHAPE]
    return json.loads(subprocess.check_output(command, env=variables))


@pytest.mark.skipif(torch.cuda.is_available(), reason="the real driver is loaded")
def test_gpu_host_time(pytestconfig, tmp_path, target, figures):
    rows = [["Back end", "First use, s", "Both passes, µs", "The CPU back end's, µs", "Ratio"]]
    for backend in "triton", "cupy":
        pytest.importorskip(backend)
        runs = [
            in_a_new_process(pytestconfig.rootpath, backend, tmp_path / f"{backend}-{number}")
            for number in range(PROCESSES)
        ]
        seconds = statistics.median(run["seconds"] for run in runs)
        own, cpu = (
            [each for run in runs for each in run["microseconds"][name]]
            for name in (backend, "cpu")
        )
        ratio = statistics.median(map(operator.truediv, own, cpu))
        times = [f"{min(each):.0f}, {statistics.median(each):.0f}" for each in (own, cpu)]
        rows.append([f"`{backend}`", f"{seconds:.1f}", *times, f"{ratio:.1f}x"])
        target(ratio <= MOST_RATIO, f"LIF on {backend}: {MOST_RATIO:.1f}x the CPU's host time")
        target(seconds <= 4, f"LIF on {backend}: a first use of 4 s")
    figures["host-time"] = rows
