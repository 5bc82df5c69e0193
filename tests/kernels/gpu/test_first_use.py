"""How `auto` chooses on a GPU. Here the CPU stands in for one, with both back ends emulated."""

import sys
import warnings
from functools import partial
from unittest import mock

import pytest
import torch
from backend_fixtures import GPU, select
from comparing import assert_near, outputs_and_gradients
from gpu_cases import captured_calls
from neurons import Adaptive
from sabotage import spoil_gradients
from torch._subclasses import FakeTensorMode
from torch.utils.checkpoint import checkpoint

import spiking
from spiking import surrogate
from spiking.kernels import backends
from spiking.kernels.backends import selfcheck
from spiking.kernels.backends.cupy import cupy_launcher
from spiking.kernels.backends.gpu import geometry, variants
from spiking.kernels.backends.triton import triton_launcher
from spiking.kernels.runtime import run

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
    with mock.patch.object(selfcheck, "verdict", wraps=selfcheck.verdict) as check:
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


def in_a_new_process():
    for known in (backends._resolved, backends._faults, run._plans):
        known.clear()


def both_passes(layer, shape):
    layer(torch.randn(shape, requires_grad=True)).sum().backward()


@pytest.mark.parametrize(
    ("layer", "shape", "launch"),
    [
        (spiking.LIF, (2, 2000), lambda call: call.inputs.extent.width > 100),
        (partial(spiking.LIF, learn_tau=True), (2, 3), lambda call: call.learning),
        (spiking.IIRSynapse, (200, 3), lambda call: call.inputs.extent.steps > 100),
        (partial(Adaptive, 3), (2, 700, 3), lambda call: call.inputs.extent.width > 100),
        (partial(spiking.LIF, batch_first=True), (3, 20, 17), lambda c: c.inputs.extent.groups > 1),
        (partial(spiking.LIF, detach_reset=True), (2, 3), lambda call: True),
    ],
    ids=["wide", "learning", "over time", "own neuron", "batch first", "other options"],
)
def test_each_kind_of_launch_is_checked(emulated_cupy, monkeypatch, layer, shape, launch):
    spoil_gradients(monkeypatch, "cupy", torch.float32, launch)
    with torch.no_grad():  # It does not launch the kernel that is wrong.
        layer(backend="cupy")(torch.ones(shape))
    with pytest.raises(RuntimeError, match="differs from the reference"):
        both_passes(layer(backend="cupy"), shape)


def test_a_constant_that_starts_to_learn_is_checked_then(emulated_cupy, monkeypatch):
    spoil_gradients(monkeypatch, "cupy", torch.float32, lambda call: call.learning)
    layer = spiking.LIF(learn_tau=True, backend="cupy").requires_grad_(False)
    both_passes(layer, (2, 3))
    with pytest.raises(RuntimeError, match="differs from the reference"):
        both_passes(layer.requires_grad_(), (2, 3))


@pytest.mark.parametrize("shape", [(100, 4, 16), (3, 5), (40, 2048), (40, 2050)])
@pytest.mark.parametrize("options", [{}, {"learn_tau": True, "surrogate": surrogate.ATan()}])
def test_the_check_runs_just_the_kernels_that_the_call_does(emulated_cupy, shape, options):
    emulated_cupy.launches.clear()
    both_passes(spiking.LIF(backend="cupy", **options), shape)
    names = [launch.name for launch in emulated_cupy.launches]
    assert (len(names), names[:2]) == (4, names[2:])


def test_a_pass_is_remembered_on_disk_until_the_compiler_changes(emulated_cupy, monkeypatch):
    def launches():
        in_a_new_process()
        emulated_cupy.launches.clear()
        both_passes(spiking.LIF(backend="cupy"), (2, 3))
        return len(emulated_cupy.launches)

    assert [launches(), launches()] == [4, 2]
    monkeypatch.setitem(selfcheck.COMPILERS, "cupy", lambda: "a newer one")
    assert [launches(), launches()] == [4, 2]


def test_a_fault_is_not_remembered_on_disk(emulated_cupy):
    with pytest.MonkeyPatch.context() as patch:
        spoil_gradients(patch, "cupy", torch.float32)
        for _ in range(2):
            in_a_new_process()
            with pytest.raises(RuntimeError, match="differs from the reference"):
                both_passes(spiking.LIF(backend="cupy"), (2, 3))
    in_a_new_process()
    both_passes(spiking.LIF(backend="cupy"), (2, 3))


@pytest.mark.parametrize(
    "error",
    [torch.OutOfMemoryError("full"), MemoryError(), RuntimeError("CUDA_ERROR_OUT_OF_MEMORY")],
)
def test_a_lack_of_memory_is_raised_and_is_no_fault(as_on_a_gpu, error):
    with (
        mock.patch.object(triton_launcher, "launch", side_effect=error),
        pytest.raises(type(error)),
    ):
        spiking.LIF()(torch.ones(2))
    with mock.patch.object(triton_launcher, "launch", wraps=triton_launcher.launch) as launch:
        assert spiking.LIF()(torch.full((2,), 1.5)).tolist() == [0, 1]
    assert launch.call_count == 2


@pytest.mark.parametrize("lanes", [1, 2, 4])
def test_each_geometry_that_tuning_may_choose_is_checked(emulated_cupy, monkeypatch, lanes):
    def with_these_lanes(call):
        return f"IirStepEfLi{lanes}E" in emulated_cupy.launches[-1].name

    call, x, program = captured_calls((spiking.IIRSynapse(), (2, 2048)), torch.float32)[1]
    use = program.key, x.device, x.dtype, variants.of_geometries(call, x, program)
    spoil_gradients(monkeypatch, "cupy", torch.float32, with_these_lanes)
    assert "differs from the reference" in selfcheck.verdict("cupy", *use)
    assert "differs from the reference" in selfcheck.find_fault("cupy", *use[:3])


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
    monkeypatch.setattr(selfcheck, "verdict", check)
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
