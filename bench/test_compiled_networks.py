"""Whole networks under `spiking.compile`, against their authors' code and `torch.compile`."""

import json
import os
import subprocess
import sys
from functools import partial
from pathlib import Path
from statistics import geometric_mean

import programs
import torch
from contest import OURS
from peers import zoo
from spikingjelly.activation_based import functional, neuron, surrogate
from whole_networks import EAGER, INDUCTOR, raced

PATIENCE = int(os.environ.get("SPIKING_PATIENCE", "60"))  # Seconds for torch.compile's first calls.


def in_a_new_process(name, folder, *arguments):
    caches = {"SPIKING_CACHE": folder / "ours", "TORCHINDUCTOR_CACHE_DIR": folder / "inductor"}
    command = [sys.executable, Path(__file__).with_name("whole_networks.py"), name, *arguments]
    environment = os.environ | {key: str(path) for key, path in caches.items()}
    return json.loads(subprocess.check_output(command, env=environment).splitlines()[-1])


def ratio(results, rival, measure="ms"):
    return results[rival][measure] / results[OURS][measure]


def test_programs(tmp_path, target, figures, keep_timings):
    speed = [
        [
            "Network",
            "Eager, ms",
            "Compiled, ms",
            "Speed-up",
            "Peak memory / eager",
            "torch.compile's speed-up",
        ]
    ]
    first = [["Network", "Eager", "Empty cache", "Full cache", INDUCTOR]]
    gains, peaks = [], []
    for name in programs.NAMES:
        cold = in_a_new_process(name, tmp_path / name, f"--patience={PATIENCE}")
        warm = in_a_new_process(name, tmp_path / name)["seconds"][OURS]
        results, seconds = cold["results"], cold["seconds"]
        keep_timings(name, results)
        gains.append(ratio(results, EAGER))
        peaks.append(1 / ratio(results, EAGER, "peak"))
        times = [f"{results[each]['ms']:.0f}" for each in (EAGER, OURS)]
        theirs, their_seconds = "not ready", f"over {PATIENCE}"
        if INDUCTOR in results:
            peak = results[INDUCTOR]["peak"] / results[EAGER]["peak"]
            theirs = f"{gains[-1] / ratio(results, INDUCTOR):.1f}x (memory {peak:.2f})"
            their_seconds = f"{seconds[INDUCTOR][0]:.1f} ({seconds[INDUCTOR][-1]:.1f})"
        speed.append([f"`{name}`", *times, f"{gains[-1]:.1f}x", f"{peaks[-1]:.2f}", theirs])
        own = [f"{each[0]:.1f} ({each[-1]:.1f})" for each in (seconds[EAGER], seconds[OURS], warm)]
        first.append([f"`{name}`", *own, their_seconds])
        target(gains[-1] >= 1, f"{name}: no slower than eager")
        target(seconds[OURS][-1] <= 20, f"{name}: first calls in 20 s with an empty cache")
        target(warm[-1] <= 3, f"{name}: first calls in 3 s with a full cache")
    gain, peak = geometric_mean(gains), geometric_mean(peaks)
    speed.append(["Geometric mean", "", "", f"{gain:.1f}x", f"{peak:.2f}", ""])
    target(gain >= 4.5, "The programs: 4.5x in ms against eager")
    target(peak <= 0.5, "The programs: half of eager's peak memory")
    figures["programs"], figures["first-results"] = speed, first


def test_on_two_threads_and_at_ten_times_the_length(tmp_path, figures, keep_timings):
    """A process for each, since the allocator holds on to gigabytes after a long one."""
    longer = ["Ten times the length: ms", "Speed-up", "Peak, MB", "Peak memory / eager"]
    rows, ratios = [["Network", "Usual length: speed-up", "Peak memory / eager", *longer]], []

    def row(name, ratios, ms="", megabytes=""):
        gain, peak, long_gain, long_peak = ratios
        usual = f"{gain:.1f}x", f"{peak:.2f}"
        return [name, *usual, ms, f"{long_gain:.1f}x", megabytes, f"{long_peak:.2f}"]

    for name in programs.NAMES:
        races = in_a_new_process(name, tmp_path, "--two-threads")
        ratios.append([])
        for length, results in races.items():
            keep_timings(f"{name}, {length}", results)
            ratios[-1] += ratio(results, EAGER), 1 / ratio(results, EAGER, "peak")
        ours = races["longer"][OURS]
        rows.append(
            row(f"`{name}`", ratios[-1], f"{ours['ms']:,.0f}", f"{ours['peak'] / 1e6:,.0f}")
        )
    means = map(geometric_mean, zip(*ratios, strict=True))
    figures["programs-longer"] = [*rows, row("Geometric mean", means)]


class FromRest(torch.nn.Sequential):
    def forward(self, x):
        functional.reset_net(self[0])
        return super().forward(x)


def from_the_zoo(name):
    torch.manual_seed(0)
    lif = {
        "spiking_neuron": neuron.LIFNode,
        "surrogate_function": surrogate.ATan(),
        "detach_reset": True,
    }
    small, residual = zoo("parametric_lif_net", "sew_resnet")
    if name == "DVSGestureNet":
        model, x = small.DVSGestureNet(32, **lif), (torch.rand(8, 2, 2, 128, 128) < 0.1).float()
    else:
        model, x = (
            residual.sew_resnet18(cnf="ADD", num_classes=10, **lif),
            torch.randn(4, 8, 3, 64, 64),
        )
    functional.set_step_mode(model, "m")
    return FromRest(model), (x,)


def test_spikingjellys_models(target, figures, keep_timings):
    rows = [
        [
            "Network",
            "Threads",
            "SpikingJelly, ms",
            "Compiled, ms",
            "Speed-up",
            "Peak memory / SpikingJelly",
        ]
    ]
    for name, wanted in {"DVSGestureNet": 3.5, "SEW-ResNet-18": 1.6}.items():
        for threads in (1, 2):
            results = raced(partial(from_the_zoo, name), threads, 33, 15)
            keep_timings(f"{name}, threads: {threads}", results)
            times = [f"{results[each]['ms']:.0f}" for each in (EAGER, OURS)]
            ratios = f"{ratio(results, EAGER):.1f}x", f"{1 / ratio(results, EAGER, 'peak'):.2f}"
            rows.append([name, str(threads), *times, *ratios])
            target(threads > 1 or ratio(results, EAGER) >= wanted, f"{name}: {wanted}x in ms")
    figures["zoo"] = rows
