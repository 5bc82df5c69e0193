"""The system's compiler, and the cache of what it made."""

import os
import shutil
import stat
import subprocess
import sys

import pytest
import torch
from neurons import Adaptive, EveryFunction, neuron_of

import spiking
from spiking.kernels import generate
from spiking.kernels.backends import code_cache, cpu
from spiking.kernels.backends.cpu import compiler, toolchains
from spiking.kernels.capture import traces
from spiking.kernels.codegen import programs

PROGRAM = """
import sys, torch
from neurons import Adaptive
x = torch.ones(9, 4)
assert Adaptive(4, backend="cpu")(x).equal(Adaptive(4, backend="reference")(x))
assert "torch._dynamo" not in sys.modules
"""


def test_the_committed_kernels_are_those_of_todays_steps():
    committed = {file.name: file.read_text() for file in generate.FOLDER.glob("*.*")}
    assert committed == generate.files(), "run python -m spiking.kernels.generate"


def test_built_in_neurons_need_neither_tracing_nor_a_compiler(monkeypatch):
    monkeypatch.setattr(traces, "record_step", None)
    monkeypatch.setattr(compiler, "library", None)
    layers = spiking.IIRSynapse(learnable=True), spiking.NormalisedLIF(3, 0.1), spiking.Soma()
    model = torch.nn.Sequential(*layers, spiking.LIF(3.0), spiking.IF(v_reset=None))
    assert "Scan" in model(torch.randn(5, 2, 3)).grad_fn.name()


def test_processes_share_the_cache_and_mend_it(tmp_path, pytestconfig):
    def run(count, **variables):
        variables |= {"SPIKING_CACHE": str(tmp_path), "PYTHONPATH": "tests/support"}
        command, root = [sys.executable, "-P", "-c", PROGRAM], pytestconfig.rootpath
        started = [
            subprocess.Popen(command, env=os.environ | variables, cwd=root) for _ in range(count)
        ]
        assert [each.wait() for each in started] == [0] * count

    run(2)
    (folder,) = tmp_path.iterdir()
    assert stat.S_IMODE(folder.stat().st_mode) == 0o700
    kept = [*folder.iterdir()]
    run(1, CXX="false")
    assert [*folder.iterdir()] == kept
    for file in folder.iterdir():
        file.write_bytes(file.read_bytes()[:5000])
    run(1)


def test_a_folder_that_others_can_write_to_is_not_used(tmp_path, monkeypatch):
    monkeypatch.setenv("SPIKING_CACHE", str(tmp_path))
    own = code_cache.folder()
    assert own.parent == tmp_path
    own.chmod(0o777)
    assert code_cache.folder() == code_cache.temporary_folder()


@pytest.mark.parametrize(
    ("name", "cause"), [("absent++", "needs a C"), ("false", "did not compile")]
)
def test_without_a_compiler_the_reference_runs_after_one_warning(
    first_use, monkeypatch, name, cause
):
    monkeypatch.setenv("CXX", name)
    monkeypatch.setattr(toolchains, "zig", lambda: None)
    steps = (lambda s, x, v: (x * x * x + x * x - v, x), lambda s, x, v: (x * x * x - x * x - v, x))
    with pytest.warns(RuntimeWarning, match=cause) as caught:
        outputs = [neuron_of(step)(torch.tensor([2.0, 3.0])).tolist() for step in steps]
    assert (outputs, len(caught)) == ([[12, 34], [4, 16]], 1)
    with pytest.raises(RuntimeError, match=cause):
        neuron_of(steps[0], backend="cpu")(torch.ones(2))


def installed(name):
    if not shutil.which(name):
        (pytest.fail if os.environ.get("SPIKING_ALL_COMPILERS") else pytest.skip)(f"no {name}")
    return name


def program_of(neuron):
    request = traces.request_for(
        [torch.ones(2, 4)], [0.0] * len(neuron.states), 0, "cpu", False, ()
    )
    return programs.find(traces.trace_for(neuron, request)[0].kernels[0].key)


@pytest.mark.parametrize("kind", [Adaptive, EveryFunction])
def test_clang_and_zig_give_the_bits_that_gcc_does(kind, tmp_path, monkeypatch):
    x, neuron, results = torch.randn(20, 37, requires_grad=True), kind(37, backend="cpu"), []
    for name in "c++", installed("clang++"), "absent++":
        monkeypatch.setenv("CXX", name)
        monkeypatch.setenv("SPIKING_CACHE", str(tmp_path / name))
        cpu._compiled.cache_clear()
        cpu._kernel.cache_clear()
        results.append([y := neuron(x), *torch.autograd.grad(y, [x, *neuron.parameters()], x)])
    assert all(all(map(torch.equal, results[0], other)) for other in results[1:])
    assert (tmp_path / "absent++" / code_cache.folder().name / "zig").exists()


@pytest.mark.parametrize("dtype", [0, 1])
def test_a_traced_step_compiles_for_aarch64(dtype):
    arguments, source = compiler.command(program_of(EveryFunction(4)), dtype, "baseline")
    gcc = toolchains.Toolchain("GCC", [installed("aarch64-linux-gnu-g++")])
    assert gcc.build(arguments, source).startswith(b"\x7fELF")


@pytest.mark.parametrize(
    ("name", "unit"), [("aarch64-linux-gnu-g++", "baseline.cpp"), ("clang++", "avx512.cpp")]
)
def test_the_built_in_kernels_compile_with_other_compilers(name, unit, tmp_path):
    source = generate.FOLDER.parent / "csrc" / "cpu" / unit
    subprocess.run(
        [installed(name), "-std=c++17", "-c", source, "-o", tmp_path / "unit.o"], check=True
    )


RENAMED = """
import warnings, torch
from torch import nn
del torch._C._has_storage, torch._C._AutoDispatchBelowAutograd
import spiking
x = 2 * torch.randn(9, 2, 4)
with warnings.catch_warnings(record=True) as caught:
    model = nn.Sequential(spiking.LIF(), spiking.SpikeLinear(4, 4), spiking.NormalisedLIF(4))
    model = nn.Sequential(spiking.fuse(model), spiking.Recurrent(spiking.ALIF(), 4))
    spiking.compile(model.append(spiking.DelayedLinear(4, 4, 2)))(x).sum().backward()
    assert spiking.LIF()(x).equal(spiking.LIF(backend="reference")(x))
assert ["has no torch._C._has_storage" in str(each.message) for each in caught] == [True], caught
"""


def test_a_torch_that_has_renamed_a_private_function_gets_the_loop_and_one_warning():
    subprocess.run([sys.executable, "-P", "-c", RENAMED], check=True)
