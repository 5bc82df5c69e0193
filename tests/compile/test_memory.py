"""A compiled network uses its large buffers again, but never one that someone still holds."""

import copy
import gc

import pytest
import torch
from comparing import assert_near
from compiling import assert_compiles, in_float64
from torch import nn

import spiking
from spiking.kernels.runtime import run
from spiking.kernels.tensors import arena

pytestmark = pytest.mark.usefixtures("kernels_for_small_layers")


@pytest.fixture(autouse=True)
def _every_buffer_is_large(monkeypatch):
    monkeypatch.setattr(arena, "SMALLEST", 1024)
    monkeypatch.setattr(arena, "ALWAYS_RETURNED", 1024)
    monkeypatch.setattr(run, "_plans", {})


class Network(nn.Module):
    def __init__(self, pool):
        super().__init__()
        self.feed = nn.Sequential(nn.Conv2d(2, 8, 3, padding=1), nn.BatchNorm2d(8))
        self.pool, self.fire = pool, spiking.surrogate.ATan()

    def forward(self, x):
        v, spikes = 0.0, []
        for frame in x:
            v = 0.5 * v + self.feed(frame)
            spikes.append(self.pool(z := self.fire(v - 0.5)))
            v = v * (1 - z)
        return torch.stack(spikes)


def frames():
    return (torch.rand(20, 2, 2, 12, 12) < 0.2).to(torch.get_default_dtype()).requires_grad_()


@pytest.mark.parametrize(
    "pool",
    [
        nn.MaxPool2d(2),
        nn.MaxPool2d(5),
        nn.AvgPool2d(2),
        nn.AvgPool2d(5, ceil_mode=True),
        nn.AvgPool2d(2, 1),
        nn.AvgPool2d(2, padding=1),
        nn.AvgPool2d(2, divisor_override=1),
    ],
    ids=repr,
)
def test_results_are_the_plain_models(pool):
    fast, _ = assert_compiles(lambda: (Network(pool), (frames(),)), calls=7)
    assert arena.ARENAS[fast._runner].nbytes > 0


def test_two_graphs_may_be_alive_and_each_run_twice():
    with in_float64():
        plain, inputs, outcomes = Network(nn.MaxPool2d(2)), [frames() for _ in range(6)], []
        for model in plain, spiking.compile(copy.deepcopy(plain), strict=True):
            outcomes.append([])
            for pair in zip(inputs[::2], inputs[1::2], strict=True):
                outputs = [model(x) for x in pair]
                for y, x in 2 * [*zip(outputs, pair, strict=True)]:
                    outcomes[-1] += y, *torch.autograd.grad((y * y).sum(), x, retain_graph=True)
    assert_near(outcomes[1], outcomes[0])


def test_the_buffers_go_with_the_compiled_model():
    fast = spiking.compile(Network(nn.MaxPool2d(2)))
    fast(frames()).sum().backward()
    gc.collect()
    count = len(arena.ARENAS)
    del fast
    gc.collect()
    assert len(arena.ARENAS) == count - 1
