"""Both back ends compile, to good code, for GPUs that are not here; and NVIDIA's code runs."""

import itertools
import json
import os
import subprocess
import sys

import gpu_cases
import pytest
import torch
from gpu_cases import CASES, assert_agrees, captured_calls

from spiking.kernels.backends import packing
from spiking.kernels.backends.cupy import cuda_source, cupy_launcher
from spiking.kernels.backends.gpu import geometry, resident

NVIDIA = ["sm_75", "sm_80", "sm_90", "sm_120"]
TRITON_ONLY = "normalised lif", "chain"
LARGE_STEPS = "normalised lif", "adaptive", "learned iir", "hodgkin-huxley"
DTYPES = ["float32", "float16", "bfloat16", "float64"]
# Triton takes seconds for each kernel, so unless --thorough the targets share the cases out.
TRITON_CASES = {
    "sm_75": ["learned lif:float16", "recurrent:float32", "hodgkin-huxley:float32"],
    "sm_80": ["chain:float32", "adaptive:bfloat16", "winners:float32"],
    "sm_90": ["long learned iir:float32", "lif of odd width:float32", "narrow lif:float64"],
    "sm_120": ["every function:float32", "narrow if:float16", "large recurrent:float32"],
    "gfx942": ["normalised lif:float16", "lif with every option:float32", "two inputs:float32"],
}


def every_case():
    pairs = itertools.product(CASES, DTYPES)
    return [(name, dtype) for name, dtype in pairs if name != "chain" or "16" not in dtype]


def assert_good(code, name, dtype, lanes, float64_allowed=()):
    # CUDA's own sin and cos reduce a huge angle in a small array, with one float64 product.
    angles = name == "every function"
    float64_allowed = (*float64_allowed, *["cvt", "mul"] * angles)
    assert code["spilled"] <= 48 * angles, (name, dtype, code)
    assert not code["atomics"], (name, dtype)
    assert dtype == "float64" or set(code["float64"]) <= set(float64_allowed), (name, dtype, code)
    assert code["widest_load"] >= min(16, lanes * getattr(torch, dtype).itemsize), (name, dtype)


def assert_wide_cases_load_vectors(name, dtype, kernel, lanes):
    too_many_registers = name in LARGE_STEPS and "scan_backward" in kernel
    assert (
        lanes > 1 or too_many_registers or dtype == "float64" or CASES[name][1] != gpu_cases.WIDE
    ), (name, dtype)


@pytest.mark.skipif(torch.cuda.is_available(), reason="the real driver is loaded")
@pytest.mark.parametrize("target", TRITON_CASES)
def test_triton(target, pytestconfig):
    triton, thorough = pytest.importorskip("triton"), pytestconfig.getoption("--thorough")
    cases = list(map(":".join, every_case())) if thorough else TRITON_CASES[target]
    environment = {key: value for key, value in os.environ.items() if key != "TRITON_INTERPRET"}
    environment["PYTHONPATH"] = str(pytestconfig.rootpath / "bench")
    script = pytestconfig.rootpath / "tests" / "support" / "triton_compiler.py"
    command = [
        sys.executable,
        script,
        target,
        "3" if thorough or target == "sm_75" else "1",
        *cases,
    ]
    outcome = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert outcome.returncode == 0, f"Triton {triton.__version__}: {outcome.stderr}"
    lanes = {}
    for key, code in json.loads(outcome.stdout).items():
        name, dtype, kernel, count = key.split(":")
        if kernel not in ("norm_fold", "norm_sums"):  # Their threads share channels, not neurons.
            lanes.setdefault(f"{name}:{dtype}", {}).setdefault(kernel, []).append(int(count))
        assert_good(code, name, dtype, 0 if kernel in ("norm_fold", "norm_sums") else int(count))
    for case in cases:
        assert len(lanes[case]) == (4 if case.startswith(TRITON_ONLY) else 2)
        for kernel, counts in lanes[case].items():
            assert_wide_cases_load_vectors(*case.split(":"), kernel, max(counts))


@pytest.mark.parametrize("target", NVIDIA)
def test_nvrtc(target, pytestconfig):
    pytest.importorskip("cupy")
    from nvrtc_compiler import compile_kernel

    names = [name for name in CASES if name not in TRITON_ONLY]
    cases = zip(names[NVIDIA.index(target) :: len(NVIDIA)], itertools.cycle(DTYPES))
    for name, dtype in (
        itertools.product(names, DTYPES) if pytestconfig.getoption("--thorough") else cases
    ):
        for call, x, program in captured_calls(CASES[name], getattr(torch, dtype)):
            call = resident.with_memory(call, x, program) if program and program.schedule else call
            shape = geometry.choices_for(call, x, program)[0]
            source, kernel, *_ = cupy_launcher.plan(call, x, program, shape)
            code = compile_kernel(source, cuda_source.OPTIONS, kernel, target)
            assert code["argument_bytes"] == len(packing.pack(call))
            assert_wide_cases_load_vectors(name, dtype, kernel, shape.lanes)
            # The call's numbers are doubles, which each thread loads and converts once.
            assert_good(code, name, dtype, shape.lanes, float64_allowed=["ld", "cvt", "mov"])


@pytest.mark.parametrize("name", ["learned lif", "adaptive", "learned iir"])
def test_cupys_geometries_give_the_same_results(emulated_cupy, name):
    emulated_cupy.launches.clear()
    assert_agrees("cupy", CASES[name], torch.float32, 3)
    assert len({launch.name for launch in emulated_cupy.launches}) >= 4
