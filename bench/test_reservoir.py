"""The reservoir against dense loops and Brian2, at growing sizes, and in a whole study."""

import os
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
import pytest
import torch
from contest import OURS, race
from downloads import GENEVA, write_deap
from loops import DenseCube
from memory import run_measured

from spiking import Reservoir
from spiking.datasets import electrode_positions
from spiking.experiments import load_results
from spiking.kernels.special.reservoir import LARGEST_WEIGHT, UNIT

STEPS, BATCH = 384, 256  # Three seconds of DEAP.
ONE, BATCHED = "dense loop", f"dense loop over {BATCH}"


def make_cube(sides=10, inputs=None):
    places = electrode_positions(GENEVA.split()) if inputs is None else torch.rand(inputs, 3)
    return Reservoir(places, sides, v_threshold=0.6, backend="cpu")


def spikes(cube, samples, steps=STEPS):
    return torch.rand(steps, samples, len(cube.input_neurons)) < 0.2


def relearning(cube, x):
    """Each call starts from the same weights, so that the firing rate stays put."""
    start = cube.weights.clone()

    def call():
        cube.weights.copy_(start)
        return cube.learn(x)

    return call


def firing(activity, steps=STEPS):
    return activity.counts.float().mean().item() / steps


def test_learning(judge):
    cube = make_cube()
    dense, x = DenseCube(cube), spikes(cube, 32)
    first, learn = relearning(cube, x[:, :1]), relearning(cube, x)
    assert first().counts.float().equal(dense.run(x[:, :1], learning=True))
    assert cube.weights.equal(dense.matrix[dense.links])
    rate = firing(learn())
    assert 0.04 < rate < 0.06
    calls = {OURS: learn, ONE: lambda: dense.run(x[:, :1], learning=True)}
    compete(judge, f"Learning, firing {rate:.1%}", calls, {OURS: 32, ONE: 1}, {ONE: 500})


def test_frozen(judge):
    cube = make_cube()
    dense, x = DenseCube(cube), spikes(cube, BATCH)
    assert cube(x).counts.float().equal(dense.run(x))
    rate = firing(cube(x))
    assert 0.04 < rate < 0.06
    calls = {OURS: lambda: cube(x), ONE: lambda: dense.run(x[:, :1]), BATCHED: lambda: dense.run(x)}
    samples = {OURS: BATCH, ONE: 1, BATCHED: BATCH}
    compete(judge, f"Frozen, firing {rate:.1%}", calls, samples, {ONE: 75, BATCHED: 5})


def compete(judge, case, calls, samples, targets):
    """Times are for one sample."""
    results = race(calls, rounds=15)  # The dense loop's speed varies severalfold.
    for name, result in results.items():
        result["ms"] /= samples[name]
        result["spread"] = [each / samples[name] for each in result["spread"]]
    judge("reservoir", case, results, STEPS, targets)


def test_against_brian2(figures, target, tmp_path):
    if not (python := os.environ.get("SPIKING_BRIAN2_PYTHON")):
        pytest.skip("set SPIKING_BRIAN2_PYTHON to a Python that has Brian2")
    cube, steps = make_cube(), 32 * STEPS
    x = spikes(cube, 1, steps)
    numbers = {"limit": cube.v_threshold, "leak": cube.leak, "largest": LARGEST_WEIGHT}
    stored = {name: round(value / UNIT) for name, value in numbers.items()}
    stored |= cube.state_dict() | {"weights": cube.weights / UNIT, "neurons": len(cube.points)}
    stored |= {"deaf": cube.refractory, "rate": cube.stdp_rate / 10 / UNIT, "x": x[:, 0].double()}
    np.savez(tmp_path / "cube.npz", **stored)
    script = Path(__file__).with_name("brian2_cube.py")
    subprocess.run([python, script, tmp_path / "cube.npz", tmp_path], check=True)
    rows = [["One sample, one thread", "spiking, steps/s", "Brian2, steps/s", "Time / ours"]]
    for mode, call in ("frozen", lambda: cube(x)), ("learning", relearning(cube, x)):
        theirs = np.load(tmp_path / mode / "outcome.npz")
        assert call().counts[0].tolist() == theirs["counts"].tolist()
        assert (cube.weights / UNIT).tolist() == theirs["weights"].tolist()
        ours, rival = race({OURS: call})[OURS]["ms"] / 1e3, np.median(theirs["seconds"])
        speeds = (f"{steps / seconds:,.0f}" for seconds in (ours, rival))
        rows.append([mode.capitalize(), *speeds, f"{rival / ours:.1f}x"])
        target(ours < rival, f"the {mode} reservoir ahead of Brian2")
    rows[0][2] = f"Brian2 {theirs['version']}, steps/s"
    figures["brian2"] = rows


def test_cost_grows_with_spikes(figures, target):
    rows = [
        ["Neurons", "Links", "Firing", "Wiring, s", "Frozen, ns a spike", "Learning, ns a spike"]
    ]
    costs = []
    for sides in (10, 10, 10), (20, 20, 25), (40, 50, 50):
        started = time.perf_counter()
        cube = make_cube(sides, inputs=32 * (neurons := int(np.prod(sides))) // 1000)
        wiring, x = time.perf_counter() - started, spikes(cube, max(2, 32_000 // neurons))
        frozen = cube(x)
        calls = {"frozen": lambda cube=cube, x=x: cube(x), "learning": relearning(cube, x)}
        totals = {name: call().counts.sum().item() for name, call in calls.items()}
        costs.append(
            [1e6 * each["ms"] / totals[name] for name, each in race(calls, rounds=3).items()]
        )
        sizes = f"{neurons:,}", f"{len(cube.weights):,}", f"{firing(frozen):.1%}", f"{wiring:.2f}"
        rows.append([*sizes, *(f"{cost:.0f}" for cost in costs[-1])])
    figures["cubes"] = rows
    # With N squared a spike would cost 100 times as much. The rest is the cache.
    target((np.array(costs[-1]) < 5 * np.array(costs[0])).all(), "a spike's cost within 5x")


def test_loso_on_deap_of_full_size(figures, target):
    with tempfile.TemporaryDirectory() as name, pytest.MonkeyPatch.context() as patch:
        patch.setenv("SPIKING_CACHE", f"{name}/cache")
        folder = write_deap(Path(name), range(1, 33))
        flags = "--model=neucube", "--preset=deap", "--protocol=loso", f"--out={name}/run"
        seconds, peak = run_measured("-m", "spiking", "train", folder, *flags, cwd=name)
        results = load_results(f"{name}/run")
    assert [fold["train_segments"] for fold in results["folds"]] == [31 * 40] * 32
    rate = f"{results['findings']['cube_firing']:.1%}"
    figures["loso"] = [
        ["Firing", "Seconds", "Peak of the process, MB"],
        [rate, f"{seconds:.0f}", f"{peak / 1e6:,.0f}"],
    ]
    target(seconds < 600 and peak < 2e9, "NeuCube on DEAP in 600 s and 2 GB")
