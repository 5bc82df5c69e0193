"""The kernels that stand in for torch's own operations, against those operations."""

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.nn import functional

from spiking.kernels.backends import cpu
from spiking.kernels.connections import pooling
from spiking.kernels.connections.calls import Axis
from spiking.kernels.connections.window import Window
from spiking.kernels.norm import batch_norm
from spiking.kernels.passes import cpu_operations
from spiking.kernels.passes.cpu_operations import EventConvolution, event_product
from spiking.kernels.special import draws

pytestmark = pytest.mark.usefixtures("kernels_for_small_layers")
DTYPES = st.sampled_from([torch.float32, torch.float64])
INSTRUCTIONS = st.sampled_from(cpu.instruction_sets)
VALUES = st.sampled_from([(0.05, 1), (0.25, 1), (0.05, 3), (0.3, 3), (1, 3)])


def pairs(low, high):
    return st.tuples(st.integers(low, high), st.integers(low, high))


def events(shape, values, dtype):
    rate, most = values
    return ((torch.rand(shape) < rate) * torch.randint(1, most + 1, shape)).to(dtype)


def assert_agree(ours, theirs, tensors, instructions, thinned=1.0):
    """In the result, the gradients, and the gradients of those."""
    tensors = [each.requires_grad_() for each in tensors]
    expected = theirs(*tensors)
    seed = torch.randn_like(expected) * (torch.rand(expected.shape) <= thinned)

    def outcome(function):
        first = torch.autograd.grad(y := function(*tensors), tensors, seed, retain_graph=True)
        again = torch.autograd.grad((y * y).sum(), tensors, create_graph=True)
        return y, *first, *torch.autograd.grad(sum((g * g).sum() for g in again), tensors)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(cpu, "instruction_set", instructions)
        found = outcome(ours)
    tolerance = 1e-4 if expected.dtype == torch.float32 else 1e-10
    for a, b in zip(found, outcome(theirs), strict=True):
        torch.testing.assert_close(
            a, b, rtol=0, atol=tolerance * (1 + float(b.detach().abs().max()))
        )


@settings(max_examples=60)
@given(
    pairs(1, 40), pairs(1, 5), pairs(1, 3), pairs(0, 3), pairs(1, 2), VALUES, DTYPES, INSTRUCTIONS
)
def test_convolution(channels, taps, stride, padding, dilation, values, dtype, instructions):
    x, window = events((3, channels[0], 9, 11), values, dtype), Window(stride, padding, dilation)
    tensors = (
        x,
        torch.randn(*channels[::-1], *taps, dtype=dtype),
        torch.randn(channels[1], dtype=dtype),
    )
    theirs = lambda *own: functional.conv2d(*own, *window)  # noqa: E731
    assert_agree(EventConvolution(window), theirs, tensors, instructions, values[0])


@settings(max_examples=40)
@given(pairs(1, 300), st.integers(1, 180), VALUES, DTYPES, INSTRUCTIONS)
def test_product(widths, rows, values, dtype, instructions):
    x = events((4, rows, widths[0]), values, dtype).transpose(0, 1)
    tensors = x, torch.randn(widths, dtype=dtype), torch.randn(widths[1], dtype=dtype)
    assert_agree(event_product, lambda x, w, b: x @ w + b, tensors, instructions, values[0])


@pytest.mark.parametrize("rate", [0.05, 0.25])
def test_silence_hides_no_weight_that_is_not_finite(rate):
    x, weight = events((70, 4, 8, 8), (rate, 2), torch.float32), torch.randn(40, 4, 3, 3)
    weight[3, 1, 1, 1] = torch.nan
    y = EventConvolution(Window((1, 1), (1, 1), (1, 1)))(x, weight, None)
    assert y.isnan().equal(functional.conv2d(x, weight, padding=1).isnan())
    rows, matrix = x.view(-1, 32)[:, :32], weight.view(40, 36).T[:32]
    assert event_product(rows, matrix).isnan().equal((rows @ matrix).isnan())


@settings(max_examples=40)
@given(
    st.integers(1, 40), pairs(2, 4), pairs(1, 4), pairs(0, 1), st.booleans(), DTYPES, INSTRUCTIONS
)
def test_max_pooling_with_ties(channels, taps, stride, padding, ceil, dtype, instructions):
    def theirs(x):
        return functional.max_pool2d(x, taps, stride, padding, ceil_mode=ceil)

    x = events((2, channels, 7, 10), (0.5, 2), dtype)
    axes = list(map(Axis, x.shape[2:], theirs(x).shape[2:], taps, stride, padding))
    assert_agree(lambda x: pooling.max_pool(x, axes), theirs, [x], instructions)


def test_a_convolution_that_is_pooled_in_parts(monkeypatch):
    monkeypatch.setattr(cpu_operations, "_POOLED_AT_ONCE", 1)
    convolution, axes = EventConvolution(Window((1, 1), (0, 0), (1, 1))), [Axis(8, 4, 2, 2)] * 2
    tensors = (
        events((11, 2, 10, 10), (0.2, 1), torch.float64),
        *(torch.randn(s).double() for s in ((4, 2, 3, 3), 4)),
    )
    ours = cpu_operations.PooledConvolution(convolution, axes)
    theirs = lambda *own: functional.max_pool2d(functional.conv2d(*own), 2)  # noqa: E731
    assert_agree(ours, theirs, tensors, cpu.instruction_set)


@settings(max_examples=30)
@given(st.integers(1, 40), st.sampled_from([3, 50, 700]), st.booleans(), DTYPES, INSTRUCTIONS)
def test_batch_norm_of_each_step(channels, rows, shared, dtype, instructions):
    x = (5 + torch.randn(3, 4, rows, channels, dtype=dtype)).transpose(2, 3)
    weight, bias = (
        torch.randn((channels,) if shared else (3, channels), dtype=dtype) for _ in "wb"
    )

    def theirs(x, *own):
        steps = zip(x, *(each.expand(3, -1) for each in own), strict=True)
        return torch.stack(
            [functional.batch_norm(y, None, None, w, b, True, eps=0.1) for y, w, b in steps]
        )

    assert_agree(
        lambda *own: batch_norm.of_steps(*own, 0.1)[0], theirs, [x, weight, bias], instructions
    )
    moments = batch_norm.of_steps(x, None, None, 0.1)[1:]
    torch.testing.assert_close(moments, (x.mean((1, 3)), x.var((1, 3))))


@pytest.mark.parametrize("instructions", cpu.instruction_sets)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_draws_go_on_with_torchs_stream(dtype, instructions, monkeypatch):
    monkeypatch.setattr(cpu, "instruction_set", instructions)
    ours, theirs = torch.Generator().manual_seed(5), torch.Generator().manual_seed(5)
    for count in (1, 623, 624, 2000, 7):
        chances = torch.rand(count, dtype=dtype, generator=theirs)
        assert draws.FastDraw((count,), dtype, None, ours)().equal(chances)
        spikes = draws.FastDraw((count,), dtype, None, ours)(chances)
        assert spikes.equal(torch.bernoulli(chances, generator=theirs))
        assert torch.randn(3, generator=ours).equal(torch.randn(3, generator=theirs))
    with pytest.raises(RuntimeError):
        draws.FastDraw((1,), dtype)(torch.tensor([1.5], dtype=dtype))


@pytest.mark.parametrize("layout", [torch.contiguous_format, torch.channels_last])
@pytest.mark.parametrize("taps", [(2, 2), (3, 1), (1, 4), (6, 8)])
def test_average_pooling(taps, layout):
    x = torch.randn(3, 5, 6, 8, dtype=torch.float64).contiguous(memory_format=layout)
    theirs = lambda x: functional.avg_pool2d(x, taps)  # noqa: E731
    assert_agree(lambda x: pooling.average_pool(x, taps), theirs, [x], cpu.instruction_set)


@pytest.mark.parametrize(("stride", "padding", "dilation"), [(1, 1, 1), (2, 1, 1), (2, 2, 2)])
def test_a_large_convolution_of_tiny_maps(stride, padding, dilation):
    x, weight = (
        events((3, 130, 3, 4), (0.3, 3), torch.float64),
        torch.randn(240, 130, 3, 3).double(),
    )
    window, bias = (
        Window(*[(each, each) for each in (stride, padding, dilation)]),
        weight[:, 0, 0, 0],
    )
    theirs = lambda *own: functional.conv2d(*own, *window)  # noqa: E731
    assert_agree(EventConvolution(window), theirs, [x, weight, bias.clone()], cpu.instruction_set)
