"""Fixtures that run one test on every back end, always from CPU tensors."""

import os
import sys
from dataclasses import replace
from importlib.util import find_spec

import pytest
import torch
from emulation import driver
from mirroring import mirrored

from spiking.kernels import backends
from spiking.kernels.backends import cpu, selfcheck
from spiking.kernels.backends.gpu import geometry
from spiking.kernels.backends.launchers import LAUNCHERS
from spiking.kernels.runtime import run

if not torch.cuda.is_available():
    os.environ.setdefault("TRITON_INTERPRET", "1")  # With 0 it compiles, which takes far longer.
EMULATES_CUPY = sys.platform == "linux" and find_spec("cupy") and not torch.cuda.is_available()
if EMULATES_CUPY:
    driver.replace_cupys_runtime()

# With no extension the tests of `cpu` fail, with the reason, rather than vanish.
INSTRUCTION_SETS = [f"cpu-{name}" for name in cpu.instruction_sets or ["missing"]]
EMULATED = ["triton-emulated", "cupy-emulated"]
ON_GPU = [pytest.param(f"{name}-gpu", marks=pytest.mark.gpu) for name in ("triton", "cupy")]
FUSED = [*INSTRUCTION_SETS, *EMULATED, *ON_GPU]
GPU = torch.device("cuda", 0)


def _require_on_gpu(backend):
    if obstacle := LAUNCHERS[backend].obstacle(GPU):
        pytest.skip(obstacle)


def select(request, name):
    backend, _, how = name.partition("-")
    monkeypatch = request.getfixturevalue("monkeypatch")
    if backend == "cpu":
        monkeypatch.setattr(cpu, "instruction_set", how)
        request.getfixturevalue("set_threads")(2)
    elif name == "triton-emulated":
        pytest.importorskip("triton")
        if os.environ.get("TRITON_INTERPRET") != "1":
            if torch.cuda.is_available():
                pytest.skip("Triton runs on the GPU here")
            driver.under_triton(monkeypatch)
            return backend
        from triton.runtime.interpreter import InterpretedFunction
        from triton.runtime.interpreter import interpreter_builder as builder

        # The interpreter is slow and has no vectors. Compiled code is checked in every geometry.
        monkeypatch.setattr(geometry, "_MOST_CHOICES", 1)
        # It works out whether each sum overflows, and without its debug mode drops the answer.
        monkeypatch.setattr(builder, "options", replace(builder.options, sanitize_overflow=False))
        # Every call of a helper patches the whole language again, which the launch has just done.
        call = InterpretedFunction.__call__

        def call_patched(self, *args, **kwargs):
            ours = "tl" in self.fn.__globals__
            return self.rewrite()(*args, **kwargs) if ours else call(self, *args, **kwargs)

        monkeypatch.setattr(InterpretedFunction, "__call__", call_patched)
    elif name == "cupy-emulated":
        request.getfixturevalue("emulated_cupy")
    elif how == "gpu":
        _require_on_gpu(backend)
        launcher = LAUNCHERS[backend]
        monkeypatch.setattr(launcher, "obstacle", lambda device: None)
        monkeypatch.setattr(launcher, "launch", mirrored(launcher.launch, GPU))
        # As on a tiny GPU, so that small inputs reach every kind of launch.
        monkeypatch.setattr(geometry, "_multiprocessors", lambda device: 1)
    return backend


@pytest.fixture(params=["reference", *FUSED])
def backend(request):
    return select(request, request.param)


@pytest.fixture(params=FUSED)
def fused(request):
    return select(request, request.param)


@pytest.fixture(params=INSTRUCTION_SETS)
def each_instruction_set(request):
    select(request, request.param)


@pytest.fixture(params=[*EMULATED, *ON_GPU])
def gpu_backend(request):
    return select(request, request.param)


@pytest.fixture(params=["triton", "cupy"])
def on_gpu(request):
    """Each GPU back end as users get it, for tests that make their own tensors on the GPU."""
    _require_on_gpu(request.param)
    return request.param


@pytest.fixture
def emulated_cupy(monkeypatch):
    """The driver under the real CuPy."""
    if not EMULATES_CUPY:
        pytest.skip("CuPy is emulated only on Linux, where it is installed and there is no GPU")
    return driver.under_cupy(monkeypatch)


@pytest.fixture
def first_use(monkeypatch, tmp_path):
    """Forgets which back ends were chosen, checked and warned of."""
    monkeypatch.setattr(selfcheck, "_source", lambda: str(tmp_path))  # The verdicts on disk.
    for name, empty in (("_resolved", {}), ("_faults", {}), ("_warned", set())):
        monkeypatch.setattr(backends, name, empty)
    monkeypatch.setattr(run, "_plans", {})
