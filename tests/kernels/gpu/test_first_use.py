"""How `auto` chooses on a GPU. Here the CPU stands in for one, with both back ends emulated."""

import sys
import warnings
from unittest import mock

import pytest
import torch
from backend_fixtures import GPU, select
from comparing import assert_near, outputs_and_gradients
from neurons import Adaptive
from sabotage import spoil_gradients
from torch._subclasses import FakeTensorMode
from torch.utils.checkpoint import checkpoint

import spiking
from spiking.kernels import backends
from spiking.kernels.backends import selfcheck
from spiking.kernels.backends.cupy import cupy_launcher
from spiking.kernels.backends.gpu import geometry
from spiking.kernels.backends.triton import triton_launcher

pytestmark = pytest.mark.usefixtures("first_use")


@pytest.fixture
def as_on_a_gpu(request, monkeypatch):
    select(request, "triton-emulated")
    select(request, "cupy-emulated")
    monkeypatch.setitem(backends.TRIED_BY_AUTO, "cpu", backends.TRIED_BY_AUTO["cuda"])


def choice(backend="auto", dtype=torch.float32):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        chosen = backends.resolve(backend, "lif", torch.device("cpu"), dtype)
    return chosen, [str(w.message) for w in caught if str(w.message).startswith("spiking")]


def test_triton_comes_first_and_is_checked_once(as_on_a_gpu):
    with mock.patch.object(selfcheck, "find_fault", wraps=selfcheck.find_fault) as check:
        assert [choice(), choice(), choice("triton")] == [("triton", [])] * 3
    assert check.call_count == 1


def test_without_triton_cupy_is_used_quietly(emulated_cupy, monkeypatch):
    monkeypatch.setitem(backends.TRIED_BY_AUTO, "cpu", backends.TRIED_BY_AUTO["cuda"])
    monkeypatch.setenv("TRITON_INTERPRET", "1")  # So that only the import stands in its way.
    monkeypatch.setitem(sys.modules, "triton", None)
    assert choice() == ("cupy", [])


def test_a_mismatch_moves_on_with_one_warning_and_only_for_that_dtype(as_on_a_gpu, monkeypatch):
    spoil_gradients(monkeypatch, "triton", torch.bfloat16)
    chosen, (warning,) = choice(dtype=torch.bfloat16)
    assert chosen == "cupy"
    assert "triton back end cannot run" in warning
    assert "differs from the reference" in warning
    assert choice(dtype=torch.bfloat16) == ("cupy", [])
    assert choice() == ("triton", [])
    with pytest.raises(RuntimeError, match="differs from the reference"):
        choice("triton", torch.bfloat16)


@pytest.mark.parametrize(
    ("layer", "launch"),
    [
        (spiking.LIF, lambda call: call.inputs.extent.width > 100),
        (spiking.LIF, lambda call: call.learning),
        (spiking.IIRSynapse, lambda call: call.inputs.extent.steps > 100),
        (lambda backend: Adaptive(3, backend=backend), lambda call: call.inputs.extent.width > 100),
    ],
    ids=["wide", "learning", "over time", "own neuron"],
)
def test_each_kind_of_launch_is_checked(emulated_cupy, monkeypatch, layer, launch):
    spoil_gradients(monkeypatch, "cupy", torch.float32, launch)
    with pytest.raises(RuntimeError, match="differs from the reference"):
        layer(backend="cupy")(torch.ones(2, 3))


@pytest.mark.parametrize("lanes", [1, 2, 4])
def test_each_geometry_that_tuning_may_choose_is_checked(emulated_cupy, monkeypatch, lanes):
    def wide_with_these_lanes(call):
        wide = call.inputs.extent.width > 100
        return wide and f"IirStepEfLi{lanes}E" in emulated_cupy.launches[-1].name

    spoil_gradients(monkeypatch, "cupy", torch.float32, wide_with_these_lanes)
    with pytest.raises(RuntimeError, match="differs from the reference"):
        spiking.IIRSynapse(backend="cupy")(torch.ones(2, 3))


@pytest.mark.parametrize("field", ["running_mean", "running_variance", "batches", "folded"])
def test_a_chains_one_launch_for_batch_norm_is_checked(request, monkeypatch, field):
    select(request, "triton-emulated")
    launch = triton_launcher.launch

    def spoiled(call, x, program=None):
        launch(call, x, program)
        if getattr(call, "batches", None) is not None:
            getattr(call, field).add_(1)

    monkeypatch.setattr(triton_launcher, "launch", spoiled)
    monkeypatch.setattr(geometry, "every_kind_of_extent", lambda *_: [])  # The scans are slow.
    fault = selfcheck.find_fault("triton", "norm_lif", torch.device("cpu"), torch.float32)
    assert "in batch norm's statistics" in fault


def test_two_compile_errors_end_at_the_reference_with_both_causes(as_on_a_gpu, monkeypatch):
    monkeypatch.setattr(triton_launcher, "launch", mock.Mock(side_effect=OSError("no ptxas")))
    monkeypatch.setattr(cupy_launcher, "launch", mock.Mock(side_effect=OSError("no nvrtc")))
    with pytest.warns(RuntimeWarning, match="slow reference loop.*no ptxas.*no nvrtc"):
        assert spiking.LIF()(torch.full((2,), 1.5)).tolist() == [0, 1]


def test_the_check_leaves_the_random_state_alone(gpu_backend):
    before = torch.get_rng_state()
    spiking.LIF(backend=gpu_backend)(torch.ones(2))
    assert torch.equal(torch.get_rng_state(), before)


@pytest.mark.parametrize(
    "mode",
    [
        torch.inference_mode,
        lambda: torch.autocast("cpu"),
        FakeTensorMode,
        lambda: torch.device("meta"),
    ],
    ids=["inference", "autocast", "fake tensors", "default device"],
)
def test_the_check_passes_whatever_mode_the_caller_is_in(emulated_cupy, mode):
    with mode():
        assert choice("cupy") == ("cupy", [])


def test_the_first_use_may_be_inside_a_checkpoint_or_a_compiled_graph(emulated_cupy):
    torch.compiler.reset()
    neuron, x = spiking.LIF(backend="cupy"), [torch.randn(20, 3)]
    synapse = torch.compile(spiking.IIRSynapse(backend="cupy"), fullgraph=True, backend="aot_eager")
    found = outputs_and_gradients(lambda x: checkpoint(neuron, synapse(x), use_reentrant=False), x)
    expected = outputs_and_gradients(lambda x: spiking.LIF()(spiking.IIRSynapse()(x)), x)
    assert_near(found[1], expected[1])


def test_the_check_waits_until_a_graph_capture_is_over(monkeypatch):
    check, capturing = mock.Mock(return_value=None), mock.Mock(return_value=True)
    monkeypatch.setattr(selfcheck, "find_fault", check)
    monkeypatch.setattr(torch.cuda, "is_current_stream_capturing", capturing)
    monkeypatch.setattr(triton_launcher, "obstacle", lambda device: None)
    assert (backends.resolve("auto", "lif", GPU, torch.float16), check.call_count) == ("triton", 0)
    capturing.return_value = False
    assert (backends.resolve("auto", "lif", GPU, torch.float16), check.call_count) == ("triton", 1)


@pytest.mark.parametrize(
    ("launcher", "module", "cure"),
    [(triton_launcher, "triton", "`triton` extra"), (cupy_launcher, "cupy", "`cuda12` extra")],
)
def test_a_missing_package_names_its_extra(launcher, module, cure, monkeypatch):
    monkeypatch.setitem(sys.modules, module, None)
    monkeypatch.setattr(torch.version, "cuda", "12.8")
    monkeypatch.setattr(torch.version, "hip", None)
    assert cure in launcher.obstacle(GPU)


@pytest.mark.parametrize("backend", ["triton", "cupy"])
def test_cpu_tensors_are_refused(backend, monkeypatch):
    monkeypatch.delenv("TRITON_INTERPRET", raising=False)
    with pytest.raises(RuntimeError, match="GPU, and these are on cpu"):
        spiking.LIF(backend=backend)(torch.ones(2))
