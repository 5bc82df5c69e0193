"""Networks of our layers against JAX's `scan`. It needs the extra `jax`."""

import importlib.util
import json
import subprocess
import sys
from pathlib import Path
from statistics import geometric_mean

import pytest
from contest import OURS


@pytest.mark.skipif(importlib.util.find_spec("jax") is None, reason="needs JAX")
@pytest.mark.skipif(sys.platform != "linux", reason="needs a way to hold JAX to some cores")
def test_against_jax(target, figures, keep_timings):
    rows = [["Network, steps x batch", "Threads", "ms", "JAX, ms", "Speed-up"]]
    script = Path(__file__).with_name("against_jax.py")
    for threads in "1", "2":
        printed, gains = subprocess.check_output([sys.executable, script, threads]), []
        for name, results in json.loads(printed.splitlines()[-1]).items():
            keep_timings(f"{name}, threads: {threads}", results)
            ours, theirs = results[OURS]["ms"], results["JAX"]["ms"]
            gains.append(theirs / ours)
            rows.append([name, threads, f"{ours:.1f}", f"{theirs:.1f}", f"{gains[-1]:.1f}x"])
            target(threads == "2" or gains[-1] >= 1.5, f"{name}: 1.5x in ms against JAX")
        gain = geometric_mean(gains)
        rows.append(["Geometric mean", threads, "", "", f"{gain:.1f}x"])
        target(threads == "2" or gain >= 2.5, "The four networks: 2.5x in ms against JAX")
    figures["jax"] = rows
