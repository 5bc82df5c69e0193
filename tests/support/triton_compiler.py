"""Has the real Triton compile and launch cases for a GPU that is not there, and prints JSON.

NVIDIA's code also runs, and must agree with the reference. It is a script, since the tests' own
process has Triton's interpreter switched on.
"""

import json
import re
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import programs
import pytest
import torch
import triton
from emulation import driver
from gpu_cases import CASES, assert_agrees, captured_calls, describe_ptx
from torch.utils._pytree import tree_leaves
from triton.backends.compiler import GPUTarget

import spiking
from spiking.kernels import backends
from spiking.kernels.backends.gpu import geometry, launching, resident
from spiking.kernels.backends.triton import triton_launcher
from spiking.kernels.replay import runner


def pretend_amd(name):
    target = GPUTarget("hip", name, 64)
    triton.runtime.driver.set_active(
        SimpleNamespace(
            get_current_target=lambda: target,
            get_current_device=lambda: 0,
            get_current_stream=lambda device: 0,
        )
    )
    torch.version.hip = "6"


def launches_of(case, dtype, choices):
    """The arguments of each `plan`."""
    if torch.version.hip:
        calls = captured_calls(case, dtype, "triton")
        calls = [(resident.with_memory(*c), *c[1:]) if c[2] and c[2].schedule else c for c in calls]
        return [(*each, geometry.choices_for(*each)[0]) for each in calls]
    launching._kept.clear()
    with mock.patch.object(triton_launcher, "plan", wraps=triton_launcher.plan) as plan:
        assert_agrees("triton", case, dtype, choices)
    return [call.args for call in plan.call_args_list]


def launches_of_program(name):
    """Those of a training step at its usual size, on a GPU of an A100's size. None is run."""
    with (
        mock.patch.object(geometry, "_multiprocessors", return_value=108),
        mock.patch.object(backends, "resolve", return_value="triton"),
        mock.patch.object(runner, "verify"),
        mock.patch.object(triton_launcher, "launch") as launch,
    ):
        model, inputs = programs.make(name)
        outputs = tree_leaves(spiking.compile(model, strict=True, backend="triton")(*inputs))
        sum(each.sum() for each in outputs if each.requires_grad).backward()
        calls = [call.args for call in launch.call_args_list]
        calls = [(resident.with_memory(*c), *c[1:]) if c[2].schedule else c for c in calls]
        calls = {launching.form_of(each[0], each[2]): each for each in calls}.values()
        return [(*each, shape) for each in calls for shape in geometry.choices_for(*each)]


def describe(kernel):
    if "amdgcn" in kernel.asm:
        code = kernel.asm["amdgcn"]
        words = re.findall(r"(?:global|buffer)_load_dwordx(\d)", code)
        return {
            "widest_load": 4 * max(map(int, words), default=1),
            "spilled": int(re.search(r"\.vgpr_spill_count:\s+(\d+)", code)[1]),
            "registers": int(re.search(r"\.vgpr_count:\s+(\d+)", code)[1]),
            "float64": sorted(set(re.findall(r"\bv_\w+_f64", code))),
            "atomics": "atomic" in re.sub(r";.*", "", code),
        }
    cuobjdump = Path(triton.__file__).parent / "backends" / "nvidia" / "bin" / "cuobjdump"
    with tempfile.NamedTemporaryFile() as cubin:
        Path(cubin.name).write_bytes(kernel.asm["cubin"])
        usage = subprocess.check_output([cuobjdump, "-res-usage", cubin.name], text=True)
    return describe_ptx(kernel.asm["ptx"]) | {
        "spilled": int(re.search(r"STACK:(\d+)", usage)[1]),
        "registers": int(re.search(r"REG:(\d+)", usage)[1]),
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    target, choices, *cases = sys.argv[1:]
    if target.startswith("gfx"):
        pretend_amd(target)
    else:
        driver.under_triton(pytest.MonkeyPatch(), int(target.removeprefix("sm_")))
    found = {}
    for case in cases:
        if case in programs.NAMES:
            plans = [triton_launcher.plan(*launch) for launch in launches_of_program(case)]
            found[case] = [describe(kernel.warmup(grid=grid, **own)) for kernel, grid, own in plans]
            continue
        name, dtype = case.split(":")
        for launch in launches_of(CASES[name], getattr(torch, dtype), int(choices)):
            kernel, grid, arguments = triton_launcher.plan(*launch)
            code = describe(kernel.warmup(grid=grid, **arguments))
            found[f"{case}:{kernel.__name__}:{launch[-1].lanes}"] = code
    print(json.dumps(found))
