"""Today's code against the last release's, each in a process of its own, taking turns."""

import json
import os
import statistics
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import pytest

RELEASE = "279ba61"
STARTS, ROUNDS = 4, 5  # Where a process's memory happens to lie moves its times by up to a tenth.
AS_FAST = 0.95  # Two runs of the same code differ by about so much.
# Whether glibc hands a lone layer's outputs back to the system differs between two starts of the
# same code, and can double its time.
KEEPING_MEMORY = {"MALLOC_TRIM_THRESHOLD_": "4000000000", "MALLOC_MMAP_MAX_": "0"}
CASES = {
    "EESCN, training": ["training"],
    "EESCN, inference": ["inference"],
    "LIF, 4 x 8": ["LIF", 4, 8],
    "LIF, 15 x 331,776": ["LIF", 15, 331_776],
    "LIF, 32 x 8,192": ["LIF", 32, 8192],
    "LIF, 500 x 8,192": ["LIF", 500, 8192],
    "LIF, 1,000 x 256": ["LIF", 1000, 256],
    "IIRSynapse, 500 x 8,192": ["IIRSynapse", 500, 8192],
    "Own neuron, 100 x 32 x 128": ["Adaptive", 100, 32, 128],
    "Own neuron, 250 x 32 x 256": ["Adaptive", 250, 32, 256],
    "Own neuron, 1,000 x 2 x 128": ["Adaptive", 1000, 2, 128],
    "Recurrent, 1,300 x 16 x 36": ["Recurrent", 1300, 16, 36],
    "Recurrent, 250 x 32 x 256": ["Recurrent", 250, 32, 256],
    "SpikeLinear, 240 x 2,048": ["SpikeLinear", 240, 2048],
    "SpikeConv2d, 240 x 64 x 9 x 9": ["SpikeConv2d", 240, 64, 9, 9],
}


@pytest.fixture
def release(pytestconfig):
    """The folder of its built package."""
    root = pytestconfig.rootpath
    source = root / "build" / f"release-{RELEASE}"
    if not (source / "built").exists():
        archive = subprocess.run(["git", "archive", RELEASE], cwd=root, capture_output=True)
        if archive.returncode:
            pytest.skip("the last release is not in this checkout's history")
        source.mkdir(parents=True, exist_ok=True)
        subprocess.run(["tar", "x"], input=archive.stdout, cwd=source, check=True)
        build = [sys.executable, "setup.py", "--quiet", "build", "--build-lib", "lib"]
        subprocess.run(build, cwd=source, check=True)
        (source / "built").touch()
    return source / "lib"


@contextmanager
def timer(folder, variables):
    """Yields a function from a workload to its milliseconds."""
    command = [sys.executable, Path(__file__).with_name("workloads.py")]
    environment = os.environ | variables
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, cwd=folder, env=environment, **pipes) as process:
        assert Path(json.loads(process.stdout.readline())).is_relative_to(
            variables.get("PYTHONPATH", "/")
        )

        def time(workload):
            print(json.dumps(workload), file=process.stdin, flush=True)
            return json.loads(process.stdout.readline())

        yield time


def test_against_the_last_release(release, tmp_path, target, figures):
    rows = [["Case", "ms", "Last release, ms", "Speed-up", "Quartiles of the turns"]]
    for case, workload in CASES.items():
        shared = {} if case.startswith("EESCN") else KEEPING_MEMORY
        released = shared | {"PYTHONPATH": os.fspath(release)}
        pairs = []
        for _ in range(STARTS):
            with timer(tmp_path, shared) as today, timer(tmp_path, released) as last:
                pairs += [(today(workload), last(workload)) for _ in range(ROUNDS)]
        low, ratio, high = statistics.quantiles([old / new for new, old in pairs])
        times = [f"{statistics.median(each):.3g}" for each in zip(*pairs, strict=True)]
        rows.append([case, *times, f"{ratio:.2f}x", f"{low:.2f} to {high:.2f}"])
        target(ratio >= AS_FAST, f"{case}: {AS_FAST}x in ms against the last release")
    figures["release"] = rows
