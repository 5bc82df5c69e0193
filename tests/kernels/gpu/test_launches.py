import gc
import itertools
import weakref
from unittest import mock

import pytest
import torch
from comparing import assert_equal, outputs_and_gradients, randn
from emulation.driver import STREAM
from gpu_cases import captured_calls
from mirroring import mirrored

import spiking
from spiking.kernels.backends import cpu
from spiking.kernels.backends.cupy import cupy_launcher
from spiking.kernels.backends.gpu import geometry, launching
from spiking.kernels.backends.triton import triton_launcher


@pytest.mark.parametrize(
    ("layer", "shape", "expected", "blocks"),
    [
        (spiking.LIF(), (2, 4_194_304), (128, 4, 1), 8192),
        (spiking.LIF(), (500, 8192), (64, 1, 1), 128),
        (spiking.IIRSynapse(), (8064, 256), (8, 1, 32), 32),
        (spiking.IIRSynapse(), (15, 256), (64, 1, 1), 4),
    ],
)
def test_launch_sizes_on_a_gpu_of_128_multiprocessors(monkeypatch, layer, shape, expected, blocks):
    monkeypatch.setattr(geometry, "_multiprocessors", lambda device: 128)
    call, x, program = captured_calls((layer, shape), torch.float16)[0]
    chosen = geometry.choices_for(call, x, program)[0]
    assert (chosen, chosen.blocks(call.inputs.extent)) == (expected, blocks)


@pytest.mark.parametrize(
    ("columns", "row", "lanes"),
    [
        (slice(4, 1028), 1032, 4),
        (slice(1, 1025), 1032, 1),
        (slice(1024), 1026, 1),
        (slice(1026), 1032, 1),
    ],
    ids=["aligned", "odd address", "odd stride", "odd width"],
)
def test_cuda_loads_vectors_only_where_they_are_aligned(emulated_cupy, columns, row, lanes):
    x = torch.randn(3, row).add_(1)[:, columns]
    assert_equal(spiking.LIF(backend="cupy")(x), spiking.LIF(backend="reference")(x))
    assert emulated_cupy.launches[-1].name.count(f"LifStepEfLi{lanes}E") == 1


def test_cupy_launches_once_a_pass_on_torchs_stream(emulated_cupy):
    layer = spiking.LIF(learn_tau=True, backend="cupy")
    layer(torch.ones(40, 3))
    emulated_cupy.launches.clear()
    layer(torch.ones(40, 3)).sum().backward()
    assert [each.stream for each in emulated_cupy.launches] == [STREAM] * 2


def test_cupy_launches_inside_the_tensors_device(emulated_cupy, monkeypatch):
    events, x = mock.MagicMock(), mock.Mock(device=torch.device("cuda", 1))
    monkeypatch.setattr(cupy_launcher._cupy().cuda, "Device", events.device)
    monkeypatch.setattr(cupy_launcher, "_kernel", events.kernel)
    monkeypatch.setattr(cupy_launcher, "plan", lambda *_: ("source", "name", 1, (1, 1)))
    cupy_launcher.launch((1,), x)
    cupy_launcher.launch((1,), x)
    assert events.mock_calls[0] == mock.call.device(1)
    assert [name for name, _, _ in events.mock_calls] == [
        *("device", "device().__enter__", "kernel", "kernel()", "device().__exit__"),
        *("device", "device().__enter__", "kernel()", "device().__exit__"),
    ]


def test_triton_launches_inside_the_tensors_device(monkeypatch):
    events, x = mock.MagicMock(), mock.Mock(device=torch.device("cuda", 1), get_device=lambda: 1)
    monkeypatch.setattr(torch.cuda, "device", events.device)
    monkeypatch.setattr(launching, "_kept", {})
    monkeypatch.setattr(triton_launcher, "_prepare", events.prepare)
    triton_launcher.launch((1,), x)
    triton_launcher.launch((1,), x)
    assert events.mock_calls[0] == mock.call.device(1)
    assert [name for name, _, _ in events.mock_calls] == [
        *("device", "device().__enter__", "prepare", "prepare()", "device().__exit__"),
        *("device", "device().__enter__", "prepare()", "device().__exit__"),
    ]


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_kept_launch_takes_each_calls_own_tensors_and_numbers(gpu_backend, dtype):
    """The last input is as the first, but at an address that vectors cannot be loaded from."""
    memory = torch.randn(3 * 1024 + 1, dtype=dtype) + 1
    inputs = [each.view(3, 1024) for each in (memory[:-1], 2 * memory[:-1], memory[1:])]
    for x, tau in itertools.product(inputs, (2.0, 3.0)):
        ours, plain = (spiking.LIF(tau, backend=name) for name in (gpu_backend, "reference"))
        assert_equal(ours(x), plain(x))


def test_a_kept_launch_holds_no_tensor(gpu_backend):
    x = torch.randn(3, 8)
    references = [weakref.ref(each) for each in (x, spiking.LIF(backend=gpu_backend)(x))]
    del x
    gc.collect()
    assert [each() for each in references] == [None, None]


def test_mirroring_which_carries_the_suite_to_a_gpu_changes_nothing(monkeypatch):
    model = torch.nn.Sequential(spiking.IIRSynapse(learnable=True), spiking.LIF(learn_tau=True))
    x = [randn((20, 3, 18), "sliced")]
    expected = outputs_and_gradients(model, x)
    monkeypatch.setattr(cpu, "launch", mirrored(cpu.launch, "cpu"))
    assert_equal(outputs_and_gradients(model, x), expected)
