"""`fuse` against the same layers, one after the other, on the reference."""

import copy
import gc
import pickle
from unittest import mock

import pytest
import torch
from backend_fixtures import INSTRUCTION_SETS, select
from comparing import SURROGATES, assert_equal, assert_near, layouts, outputs_and_gradients
from hypothesis import given, settings
from hypothesis import strategies as st
from memory import kept_bytes, peak_bytes
from torch import nn
from torch.utils.checkpoint import checkpoint

import spiking
from spiking import LIF, ConvBlock, NormalisedLIF, SpikeConv2d, SpikeLinear, TimeDistributed, fuse
from spiking.kernels.chain import passes
from spiking.kernels.tensors import provenance
from spiking.layers.chains import ARENAS

pytestmark = pytest.mark.usefixtures("poisoned_memory")


def on(backend, network):
    network = copy.deepcopy(network)
    for layer in network.modules():
        if hasattr(layer, "backend"):
            layer.backend = backend
    return network


def outcome(network, x, upstream="contiguous"):
    """Outputs without and with gradients; the gradients and buffers; and each chain's length."""
    with mock.patch.object(passes, "run", wraps=passes.run) as run:
        torch.manual_seed(5)
        with torch.no_grad():
            plain = network(x)
        outputs, gradients = outputs_and_gradients(network, [x], upstream)
    lengths = [len(call.args[0]) for call in run.call_args_list]
    return [plain, *outputs], [*gradients, *network.buffers()], lengths[: len(lengths) // 2]


def assert_same(network, x, backend="cpu", upstream="contiguous"):
    found = outcome(fuse(on(backend, network)), x, upstream)
    expected = outcome(on("reference", network), x, upstream)
    assert_equal(found[0], expected[0])
    assert_near(found[1], expected[1])
    return found[2]


def draw_network(draw, widths):
    """Its input's shape without time and batch, and the lengths of its chains."""
    first, channels_last = draw(True, False), draw(True, False)
    channels, size, layers = draw(*widths), [draw(1, 4, 9), draw(3, 5)], []
    shape = (*size, channels) if channels_last else (channels, *size)

    def neuron(kind, *arguments, constants):
        options = {"v_reset": draw(0.0, None, -0.1), "surrogate": draw(*SURROGATES)}
        options |= {"detach_reset": draw(True, False), "learn_threshold": draw(True, False)}
        threshold = 0.1 + draw(0.2, 0.6, torch.rand(constants), torch.rand(constants[-1:]))
        if kind is not spiking.IF:
            options |= {"tau": draw(2.0, 1.5 + torch.rand(constants)), "learn_tau": draw(0, 1)}
        return kind(*arguments, v_threshold=threshold, batch_first=first, **options)

    for _ in range(convolutions := draw(0, 1, 2)):
        taps, stride, outputs = draw(1, 3, 3), draw(1, 1, 2), draw(*widths)
        conv = SpikeConv2d(channels, outputs, taps, stride, taps // 2, bias=draw(True, False))
        channels, size = outputs, [(each - 1) // stride + 1 for each in size]
        if channels_last:
            kind = draw((LIF,), (NormalisedLIF, channels, draw(0.0, 0.3)))
            layers.append(ConvBlock(conv, neuron(*kind, constants=(*size, channels))))
        else:
            norm = draw([], [nn.BatchNorm2d(channels, momentum=draw(0.1, None))])
            layers.append(TimeDistributed(conv, *norm))
            layers.append(neuron(draw(LIF, spiking.IF), constants=(channels, 1, size[1])))
    layers.append(nn.Flatten(2))
    channels *= size[0] * size[1]
    for _ in range(linears := draw(1, 2)):
        layers.append(SpikeLinear(channels, channels := draw(*widths), draw(True, False)))
        kind = draw((LIF,), (spiking.IF,), (NormalisedLIF, channels, draw(0.0, 0.3)))
        if kind[0] is LIF and draw(True, False):
            layers.append(TimeDistributed(nn.BatchNorm1d(channels)))
        layers.append(neuron(*kind, constants=(channels,)))
    network = nn.Sequential(*layers).double().train(draw(True, False))
    for layer in network.modules():
        if isinstance(layer, nn.Linear | nn.Conv2d):
            layer.weight.data *= 3
    apart = convolutions and not channels_last
    return network, shape, [convolutions, linears] if apart else [convolutions + linears]


def check_random_networks(backend, examples, widths, steps):
    @settings(max_examples=examples)
    @given(st.data())
    def check(data):
        def draw(*values):
            return values[data.draw(st.integers(0, len(values) - 1))]

        torch.manual_seed(data.draw(st.integers(0, 2**16)))
        network, shape, lengths = draw_network(draw, widths)
        x = torch.rand(draw(*steps), draw(*steps), *shape).double()
        x = draw((x < 0.1).double(), (x < 0.1).double(), (x < 0.6).double(), x)
        assert assert_same(network, x, backend, data.draw(layouts)) == lengths

    check()


@pytest.mark.usefixtures("each_instruction_set")
def test_random_networks():
    check_random_networks("cpu", 50, (1, 3, 16, 33, 70, 130), (2, 3, 18))


def test_random_networks_on_triton(request):
    check_random_networks(select(request, "triton-emulated"), 6, (3, 16), (2, 3))


def small(width=24, dropout=0.25):
    return nn.Sequential(
        ConvBlock(SpikeConv2d(8, width, 3, padding=1), NormalisedLIF(width, dropout)),
        ConvBlock(SpikeConv2d(width, width, 3, padding=1), NormalisedLIF(width, learn_tau=True)),
        nn.Flatten(2),
        SpikeLinear(25 * width, 64),
        LIF(v_threshold=0.05),
    )


def spikes(steps=6, batch=4):
    return (torch.rand(steps, batch, 5, 5, 8) < 0.2).float()


def test_equals_the_layers_bit_for_bit_on_any_instruction_set_and_threads(request, set_threads):
    network, x = small(140), spikes(18)
    torch.optim.swa_utils.update_bn([x], network)
    for training in (False, True):
        expected = outcome(copy.deepcopy(network.train(training)), x)[0]
        assert 0 < expected[0].mean() < 1
        for name, threads in zip(INSTRUCTION_SETS * 3, [1, 2, 3, 5], strict=False):
            select(request, name)
            set_threads(threads)
            assert_equal(outcome(fuse(copy.deepcopy(network)), x)[0], expected)


def test_inference_holds_no_currents_and_training_no_spikes():
    network, x = small(64), spikes(16, 32)
    layer_bytes = 4 * 16 * 32 * 25 * 64
    torch.optim.swa_utils.update_bn([x], network)
    assert peak_bytes(torch.no_grad()(lambda: fuse(network.eval())(x))) < layer_bytes / 4
    assert kept_bytes(lambda: fuse(network.train())(x)) < 2.2 * layer_bytes


def test_other_layers_run_between_the_chains():
    network = nn.Sequential(
        spiking.IF(0.3),
        TimeDistributed(nn.AvgPool2d(2), SpikeConv2d(2, 5, 3), nn.BatchNorm2d(5)),
        LIF(v_threshold=0.3),
        TimeDistributed(SpikeConv2d(5, 6, 3, padding=1, padding_mode="reflect")),
        spiking.IF(0.2),
        nn.Sequential(TimeDistributed(nn.Flatten(), SpikeLinear(24, 9)), spiking.IF(0.2)),
        SpikeLinear(9, 7),
        spiking.ALIF(v_threshold=0.1),
    )
    assert assert_same(network.double(), torch.rand(7, 3, 2, 8, 8).double()) == [1, 1]


@pytest.mark.parametrize("frozen", ["0", "1.conv", "1.neuron", "3"])
def test_frozen_layers_get_no_gradient_and_the_rest_the_same(frozen):
    network, x, found = small(dropout=0).double(), spikes().double(), []
    network.get_submodule(frozen).requires_grad_(False)
    for each in fuse(on("cpu", network)), on("reference", network):
        each(x).square().sum().backward()
        assert all((p.grad is None) != p.requires_grad for p in each.parameters())
        found.append([p.grad for p in each.parameters() if p.requires_grad])
    assert_near(*found)


def test_a_graph_can_be_used_twice_and_leaves_the_callers_gradient_alone():
    network = fuse(small())
    y, upstream = network(spikes()), torch.randn(6, 4, 64)
    before, weights = upstream.clone(), list(network.parameters())
    first = torch.autograd.grad(y, weights, upstream, retain_graph=True)
    second = torch.autograd.grad(y, weights, upstream)
    assert_equal([*first, upstream], [*second, before])


def test_autocast_around_the_backward_pass_alone_changes_nothing():
    network, x = fuse(small(dropout=0)), torch.rand(6, 4, 5, 5, 8, requires_grad=True)
    leaves, y = [x, *network.parameters()], network(x).sum()
    expected = torch.autograd.grad(y, leaves, retain_graph=True)
    with torch.autocast("cpu"):
        assert_equal(torch.autograd.grad(y, leaves), expected)


@pytest.mark.parametrize("as_on_torch_2_7", [False, True])
def test_hooks_recording_state_and_checkpoints_see_each_layer(monkeypatch, as_on_torch_2_7):
    if as_on_torch_2_7:
        monkeypatch.setattr(provenance, "_saving_hooks", provenance._guess_hooks)
    network, x = small().eval(), spikes()
    fused, expected = fuse(network), network(x)
    with spiking.record(fused) as seen:
        y = checkpoint(fused, x, use_reentrant=False)
    y.sum().backward()
    assert set(seen.rates) == {"0.neuron", "1.neuron", "4"}
    with spiking.stateful(fused):
        assert_equal(torch.cat([fused(part) for part in x.split(4)]), expected)
    for name, layer in [*network.named_children(), ("conv", network[0].conv)]:
        with layer.register_forward_hook(hook := mock.Mock(return_value=None)):
            assert_equal(fused(x), expected)
        assert hook.call_count == 1, name


def test_compiles_pickles_and_shares_its_layers():
    torch.compiler.reset()
    network, x = small().eval(), spikes()
    fused = fuse(network)
    assert not fused.training
    assert list(fused.state_dict()) == list(network.state_dict())
    assert fused[3].weight is network[3].weight
    compiled = torch.compile(fused, fullgraph=True, backend="aot_eager")
    assert_equal([compiled(x), pickle.loads(pickle.dumps(fused))(x)], [network(x)] * 2)


@pytest.mark.parametrize("training", [False, True])
def test_a_weight_that_is_no_number_spoils_what_it_would_in_torch(training):
    network = small(dropout=0).double().train(training)
    network[3].weight.data[5, -1] = torch.nan
    assert_same(network, spikes().double())


def test_bad_input_gets_the_layers_own_errors():
    for x in spikes()[..., :7], spikes().double(), spikes()[0], spikes()[:, :, :4]:
        with pytest.raises((RuntimeError, ValueError)) as expected:
            small()(x)
        with pytest.raises(expected.type) as found:
            fuse(small())(x)
        assert str(found.value) == str(expected.value)
    with pytest.raises(TypeError, match=r"nn\.Sequential with no forward or tensors of its own"):
        fuse(TimeDistributed(nn.ReLU()))


def test_large_buffers_are_reused_but_never_while_anyone_holds_them():
    network = fuse(nn.Sequential(SpikeLinear(1100, 1000), LIF(v_threshold=0.1)))
    weight, inputs = network[0].weight, (torch.rand(4, 5, 2, 1100) < 0.1).float()

    def gradient(x):
        return torch.autograd.grad(network(x).sum(), weight)[0]

    expected = [gradient(x).clone() for x in inputs]
    assert len({gradient(x).data_ptr() for x in inputs}) == 1
    assert ARENAS[network[0]].nbytes == weight.nbytes
    assert_equal([gradient(x)[1:] for x in inputs], [each[1:] for each in expected])
    assert_equal(pickle.loads(pickle.dumps(gradient(inputs[0]))), expected[0])
    with torch.inference_mode():
        network(inputs[0])
    assert ARENAS[network[0]].nbytes == 0
    count, network = len(ARENAS), None
    gc.collect()
    assert len(ARENAS) < count


def test_it_warns_if_it_joins_nothing():
    with pytest.warns(RuntimeWarning, match="joined no layers"):
        spiking.fuse(torch.nn.Sequential(torch.nn.Linear(3, 4), spiking.LIF()))
