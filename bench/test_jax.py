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
@pytest.mark.skipif(sys.platform != "linux", reason="needs a way to hold JAX to one core")
def test_against_jax(target, figures, keep_timings):
    printed = subprocess.check_output([sys.executable, Path(__file__).with_name("against_jax.py")])
    rows, gains = [["Network, steps x batch", "ms", "JAX, ms", "Speed-up"]], []
    for name, results in json.loads(printed.splitlines()[-1]).items():
        keep_timings(name, results)
        times = {contestant: result["ms"] for contestant, result in results.items()}
        gains.append(times["JAX"] / times[OURS])
        rows.append([name, f"{times[OURS]:.1f}", f"{times['JAX']:.1f}", f"{gains[-1]:.1f}x"])
        target(gains[-1] >= 1.5, f"{name}: 1.5x in ms against JAX")
    target(geometric_mean(gains) >= 2.5, "The four networks: 2.5x in ms against JAX")
    figures["jax"] = [*rows, ["Geometric mean", "", "", f"{geometric_mean(gains):.1f}x"]]
