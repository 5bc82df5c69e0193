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
from spiking.kernels.backends.gpu import geometry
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
    layer(torch.ones(2))
    emulated_cupy.launches.clear()
    layer(torch.ones(40, 3)).sum().backward()
    assert [each.stream for each in emulated_cupy.launches] == [STREAM] * 2


def test_cupy_launches_inside_the_tensors_device(emulated_cupy, monkeypatch):
    events, x = mock.MagicMock(), mock.Mock(device=torch.device("cuda", 1))
    monkeypatch.setattr(cupy_launcher._cupy().cuda, "Device", events.device)
    monkeypatch.setattr(cupy_launcher, "_kernel", events.kernel)
    monkeypatch.setattr(cupy_launcher, "plan", lambda *_: ("source", "name", 1, (1, 1)))
    cupy_launcher.launch((1,), x)
    assert events.mock_calls[0] == mock.call.device(1)
    assert [name for name, _, _ in events.mock_calls[1:]] == [
        *("device().__enter__", "kernel", "kernel()", "device().__exit__")
    ]


def test_triton_launches_inside_the_tensors_device():
    events = mock.MagicMock()
    plan = events.kernel, (3,), {"steps": 5}
    with (
        mock.patch.object(torch.cuda, "device", events.device),
        mock.patch.object(triton_launcher, "plan", return_value=plan),
    ):
        triton_launcher.launch(None, mock.Mock(is_cuda=True, device=torch.device("cuda", 1)))
    assert events.mock_calls[0] == mock.call.device(1)
    assert [name for name, _, _ in events.mock_calls[1:]] == [
        *("device().__enter__", "kernel.__getitem__", "kernel.__getitem__()", "device().__exit__")
    ]


def test_mirroring_which_carries_the_suite_to_a_gpu_changes_nothing(monkeypatch):
    model = torch.nn.Sequential(spiking.IIRSynapse(learnable=True), spiking.LIF(learn_tau=True))
    x = [randn((20, 3, 18), "sliced")]
    expected = outputs_and_gradients(model, x)
    monkeypatch.setattr(cpu, "launch", mirrored(cpu.launch, "cpu"))
    assert_equal(outputs_and_gradients(model, x), expected)
