"""SpikeConv2d and SpikeLinear against the layers of torch that they stand in for."""

import copy
import io
import pickle
from functools import partial
from unittest import mock

import numpy as np
import pytest
import safetensors.torch
import torch
from backend_fixtures import INSTRUCTION_SETS, select
from comparing import DTYPES, assert_equal, assert_near, layouts, outputs_and_gradients, randn
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from memory import kept_bytes
from torch import nn
from torch.utils.checkpoint import checkpoint

import spiking
from spiking.kernels.backends import cpu
from spiking.kernels.connections import rows, spike_bits

pytestmark = pytest.mark.usefixtures("poisoned_memory", "kernels_for_small_layers")

KINDS = {
    "conv": (partial(spiking.SpikeConv2d, 20, 24, 3, padding=1), (6, 20, 5, 7)),
    "linear": (partial(spiking.SpikeLinear, 300, 40), (5, 3, 300)),
}
kinds = pytest.mark.parametrize(("make", "shape"), KINDS.values(), ids=KINDS)


def spikes(shape, rate=0.1, layout="contiguous", dtype=torch.float32):
    values = randn(shape, layout, dtype)
    if layout == "expanded":
        return (torch.rand(1, *shape[1:]) < rate).to(dtype).expand(shape)
    return values.copy_(torch.rand(shape) < rate)


def plain(layer):
    """torch's own layer, with the same settings and values."""
    twin = copy.deepcopy(layer)
    twin.__class__ = nn.Conv2d if isinstance(layer, nn.Conv2d) else nn.Linear
    return twin


def compare(layer, x, upstream="contiguous", precision=None):
    """Returns the passes that ran on spikes as bits, gathered or scattered."""
    with mock.patch.object(cpu, "launch", wraps=cpu.launch) as launch:
        (y,), gradients = outputs_and_gradients(layer, [x], upstream)
    (expected,), expected_gradients = outputs_and_gradients(plain(layer), [x], upstream)
    assert_near([y, *gradients], [expected, *expected_gradients], precision)
    assert y.is_contiguous() or not x.is_contiguous()
    calls = [call.args[0] for call in launch.call_args_list]
    on_bits = [each for each in calls if getattr(each, "connections", [None])[-1] is not None]
    return [type(each).__name__.replace("Scatter", "Event") for each in on_bits]


def pairs(*values):
    return st.tuples(*[st.sampled_from(values)] * 2)


# Around the words of bits, the vectors, the panels and the blocks of channels.
widths = st.sampled_from([1, 3, 16, 33, 64, 70, 130])
rates = st.sampled_from([0.0, 0.03, 0.1, 0.1, 0.2, 0.7, 1.0])
dtypes = st.sampled_from([torch.float32, *DTYPES])


@pytest.mark.filterwarnings("ignore:Using padding='same'")
@pytest.mark.usefixtures("each_instruction_set")
@settings(max_examples=120)
@given(st.data())
def test_convolutions(data):
    draw = data.draw
    torch.manual_seed(draw(st.integers(0, 2**16)))
    taps, dilation, size = draw(pairs(1, 2, 3, 5)), draw(pairs(1, 1, 2)), draw(pairs(1, 4, 9, 13))
    padding = draw(st.one_of(pairs(0, 1, 1, 4), st.sampled_from(["same", "valid"])))
    stride = (1, 1) if padding == "same" else draw(pairs(1, 1, 2, 3))
    mode = draw(st.sampled_from(["zeros"] * 4 + ["replicate"]))
    groups, dtype = draw(st.sampled_from([1] * 6 + [2])), draw(dtypes)
    inputs, outputs = groups * draw(widths), groups * draw(widths)
    layer = spiking.SpikeConv2d(
        *(inputs, outputs, taps, stride, padding, dilation, groups, draw(st.booleans()), mode),
        dtype=dtype,
        backend="cpu",
    )
    margins = {"same": (99, 99), "valid": (0, 0)}.get(padding, padding)
    assume(all(size[i] + 2 * margins[i] > dilation[i] * (taps[i] - 1) for i in (0, 1)))
    batch = draw(st.sampled_from([(), (1,), (7,)]))
    x = spikes((*batch, inputs, *size), draw(rates), draw(layouts), dtype)
    compare(layer, x, draw(layouts))


@pytest.mark.usefixtures("each_instruction_set")
@settings(max_examples=60)
@given(st.data())
def test_linear_layers(data):
    draw = data.draw
    torch.manual_seed(draw(st.integers(0, 2**16)))
    inputs, dtype = draw(st.one_of(widths, st.sampled_from([1153, 2500]))), draw(dtypes)
    layer = spiking.SpikeLinear(inputs, draw(widths), draw(st.booleans()), None, dtype)
    batch = draw(st.sampled_from([(), (1,), (15, 3), (600,)]))
    compare(layer, spikes((*batch, inputs), draw(rates), draw(layouts), dtype), draw(layouts))


@pytest.mark.parametrize(("inputs", "outputs"), [(32, 32), (70, 33), (130, 140)])
@pytest.mark.parametrize("size", [(9, 9), (3, 6), (8, 11), (16, 16)])
@pytest.mark.usefixtures("each_instruction_set")
def test_batches_of_channels_last_maps(inputs, outputs, size):
    x = spikes((41, *size, inputs), 0.05).movedim(-1, 1)
    layer = spiking.SpikeConv2d(inputs, outputs, 3, padding=1)
    assert compare(layer, x) == ["EventForward", "EventWeightGradient"]
    assert layer(x).is_contiguous(memory_format=torch.channels_last)


@pytest.mark.parametrize("shape", [(3, 5, 127), (2, 70, 128), (300, 6, 7)])
@pytest.mark.usefixtures("each_instruction_set")
def test_the_usual_convolution_on_wide_maps_and_in_parts(shape):
    x = spikes((*shape, 17), dtype=torch.float64).movedim(-1, 1)
    layer = spiking.SpikeConv2d(17, 9, 3, padding=1, dtype=torch.float64)
    assert compare(layer, x) == ["EventForward", "EventWeightGradient"]


@pytest.mark.parametrize("steps", [15, 7])
@pytest.mark.parametrize(("kept", "skips"), [(0, True), (0.5, True), (1, False)])
@pytest.mark.usefixtures("each_instruction_set")
def test_the_input_gradient_skips_outputs_that_dropout_silenced(steps, kept, skips, monkeypatch):
    monkeypatch.setattr(rows, "_WEIGHTS_PER_ROW", 1)  # As for a layer that is far larger.
    layer, x = spiking.SpikeLinear(715, 403), spikes((7, steps, 715)).requires_grad_()
    upstream = torch.randn(7, steps, 403) * (torch.rand(7, 1, 403) < kept)
    for weight in (0.5, torch.inf):
        layer.weight.data[-1, -1] = weight
        with mock.patch.object(torch, "mm", wraps=torch.mm) as product:
            found = torch.autograd.grad(layer(x), x, upstream)
        assert_near(found, [upstream @ layer.weight.detach()])
        assert product.called != (skips and weight < 1) or cpu.instruction_set == "baseline"


@kinds
def test_only_rare_spikes_take_the_event_driven_path(make, shape):
    assert compare(make(), spikes(shape)) == ["EventForward", "EventWeightGradient"]
    assert compare(make(), spikes(shape, 0.6)) == []
    assert compare(make(backend="reference"), spikes(shape)) == []


@kinds
@pytest.mark.parametrize("stranger", [0.5, 2, -1, torch.nan])
@pytest.mark.parametrize("place", [0, 1000, -1])
@pytest.mark.usefixtures("each_instruction_set")
def test_one_value_that_is_no_spike_counts_in_full(make, shape, stranger, place):
    x = spikes(shape)
    x.view(-1)[place] = stranger
    assert compare(make(), x) == []


@kinds
@pytest.mark.parametrize("value", [torch.inf, torch.nan])
def test_silence_hides_no_bad_weight_or_gradient(make, shape, value):
    layer, x = make(), torch.zeros(shape)
    layer.weight.data.view(-1)[-1] = value
    assert_equal(layer(x), plain(layer)(x))
    layer = make()
    upstream = torch.ones_like(layer(x))
    upstream.view(-1)[100] = value
    found, expected = (torch.autograd.grad(m(x), m.weight, upstream) for m in (layer, plain(layer)))
    assert_equal(found, expected)


def test_sums_are_the_same_for_every_instruction_set_and_thread_count(request, set_threads):
    layer, x = spiking.SpikeConv2d(140, 150, 3, padding=1, bias=False), spikes((130, 140, 8, 8))
    results = []
    for name, threads in zip(INSTRUCTION_SETS * 3, [1, 2, 3, 5], strict=False):
        select(request, name)
        set_threads(threads)
        (y,), (_, grad_weight) = outputs_and_gradients(layer, [x])
        results.append([y, grad_weight])
        assert_equal(results[-1], results[0])
    (y,), (_, grad_weight) = outputs_and_gradients(plain(layer), [x])
    assert_near(results[0], [y, grad_weight])


@kinds
@pytest.mark.parametrize("rate", [0.1, 0.9])
def test_spikes_are_kept_at_one_bit_each(make, shape, rate):
    layer, x = make(), spikes(shape, rate)
    assert x.numel() / 8 <= kept_bytes(lambda: layer(x)) <= x.numel() / 8 + 16
    layer.requires_grad_(False)
    assert kept_bytes(lambda: layer(x.requires_grad_())) == 0


@pytest.mark.parametrize("count", [1, 63, 64, 65, 1000])
@pytest.mark.parametrize("dtype", DTYPES, ids=str)
def test_both_ways_of_packing_are_numpys(count, dtype):
    x = spikes((count,), 0.5, dtype=dtype)
    bits, ones = spike_bits.pack_and_count(x)
    expected = np.packbits(x.bool().numpy(), bitorder="little")
    assert bits.tolist() == [*expected, *[0] * (len(bits) - len(expected))]
    assert ones == x.count_nonzero()
    assert_equal([spike_bits.pack(x), spike_bits.unpack(bits, [count], dtype)], [bits, x])


@kinds
def test_a_gpu_packs_what_comes_straight_from_a_neuron(make, shape, gpu_backend):
    layer, currents = make(backend=gpu_backend), torch.randn(shape, requires_grad=True)

    def fire():
        return spiking.IF(backend=gpu_backend)(currents)

    def changed_unseen():
        x = fire()
        with torch.no_grad():
            return x.mul_(3)

    def membrane():
        return spiking.functional.lif(currents, return_membrane=True, backend=gpu_backend)[2]

    sources = [
        (lambda: fire()[1:], 1),
        (lambda: fire() * 3, 32),
        (changed_unseen, 32),
        (membrane, 32),
    ]
    for source, bits in sources:
        x = source()
        kept = kept_bytes(lambda source=source: layer(source())) - kept_bytes(source)
        assert kept == pytest.approx(x.numel() * bits / 8, abs=16)
        found, expected = (
            torch.autograd.grad(each(x).square().sum(), [x, *each.parameters()])
            for each in (layer, plain(layer))
        )
        assert_near(found, expected)


@kinds
@pytest.mark.parametrize("rate", [0.005, 0.1])
@pytest.mark.parametrize("between", ["nothing", "view", "change"])
def test_a_neuron_sums_few_spikes_again_rather_than_keep_its_input(make, shape, rate, between):
    steps = {
        "nothing": lambda y: y,
        "view": lambda y: y[1:].transpose(1, 2),
        "change": lambda y: y.mul_(2),
    }

    def network(layer, x, *parameters):
        return spiking.IF(0.05)(steps[between](layer(x)))

    layer, x = make().double(), spikes(shape, rate).double()
    small = kept_bytes(partial(network, layer, x)) < x.numel()
    assert small == (rate < 0.1 and between != "change")
    found, expected = (
        torch.autograd.grad(network(each, x).sum(), list(each.parameters()))
        for each in (layer, plain(layer))
    )
    assert_near(found, expected)


@kinds
@pytest.mark.parametrize("rate", [0.005, 0.6])
def test_checkpointing_and_hooks(make, shape, rate):
    network, x = nn.Sequential(make(), spiking.IF(0.05)), spikes(shape, rate)
    expected = outputs_and_gradients(network, [x])

    def save(tensor):
        torch.save(tensor.detach(), file := io.BytesIO())
        return file.getvalue()

    with torch.autograd.graph.saved_tensors_hooks(save, lambda s: torch.load(io.BytesIO(s))):
        assert_equal(outputs_and_gradients(network, [x]), expected)
    network.forward = partial(checkpoint, network.forward, use_reentrant=False)
    assert_equal(outputs_and_gradients(network, [x]), expected)


@pytest.mark.skipif(torch.__version__ < "2.8", reason="this torch does not tell its hooks")
@kinds
def test_a_checkpoint_may_start_after_the_layer_and_get_a_copy(make, shape):
    layer, x, neuron = make(), spikes(shape, 0.005), spiking.IF(0.05)
    expected = torch.autograd.grad(neuron(layer(x)).sum(), layer.weight)
    with torch.autograd.graph.saved_tensors_hooks(lambda t: t.detach().clone(), lambda t: t):
        fired = checkpoint(neuron, layer(x), use_reentrant=False)
    assert_equal(torch.autograd.grad(fired.sum(), layer.weight), expected)


@kinds
@pytest.mark.parametrize("rate", [0.1, 0.6])
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16], ids=str)
def test_autocast(make, shape, rate, dtype):
    with torch.autocast("cpu", torch.bfloat16):
        compare(make(), spikes(shape, rate, dtype=dtype), precision=torch.bfloat16)


@kinds
def test_compiles_as_one_graph_for_any_input(make, shape):
    torch.compiler.reset()
    layer = make()
    compiled = torch.compile(layer, fullgraph=True, backend="aot_eager")
    for x in (spikes(shape), torch.randn(shape), spikes(shape)[1:], spikes(shape)[2:]):
        assert_equal(outputs_and_gradients(compiled, [x]), outputs_and_gradients(layer, [x]))


@kinds
def test_stores_and_starts_as_torchs_layer_does(make, shape):
    torch.manual_seed(1)
    layer, x = make(), spikes(shape)
    torch.manual_seed(1)
    theirs = make.func.__base__(*make.args, **make.keywords)
    assert_equal(
        safetensors.torch.load(safetensors.torch.save(layer.state_dict())), theirs.state_dict()
    )
    y = layer(x)
    assert_equal(pickle.loads(pickle.dumps(layer))(x), y)
    assert layer(x[:0]).shape == y[:0].shape
    assert layer.to("meta")(x.to("meta")).shape == y.shape


@kinds
@pytest.mark.parametrize(
    "spoil",
    [lambda x: x[:, 1:, 1:], torch.Tensor.double, torch.Tensor.bool, lambda x: x.sum()],
    ids=["size", "double", "bool", "scalar"],
)
def test_bad_input_gets_torchs_own_error(make, shape, spoil):
    layer, x = make(), spoil(spikes(shape))
    with pytest.raises(RuntimeError) as theirs:
        plain(layer)(x)
    with pytest.raises(RuntimeError) as ours:
        layer(x)
    assert str(ours.value) == str(theirs.value)


def test_a_map_smaller_than_the_kernel_and_an_unknown_back_end_are_named():
    with pytest.raises(RuntimeError, match="Kernel size can't be greater"):
        spiking.SpikeConv2d(2, 2, 5)(torch.zeros(1, 2, 4, 9))
    with pytest.raises(ValueError, match="backend must be one of"):
        spiking.SpikeLinear(2, 2, backend="fast")
