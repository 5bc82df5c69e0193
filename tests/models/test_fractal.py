import itertools
import math

import loops
import pytest
import torch
from torch import nn

import spiking
from spiking.models import FractalSNN
from spiking.models.fractal import FractalRecipe
from spiking.models.fractal_block import DropPath


def count(module, kind):
    return sum(isinstance(each, kind) for each in module.modules())


@pytest.mark.parametrize(
    ("depth", "axons", "somas"), [(1, 1, 0), (2, 3, 1), (3, 7, 3), (5, 31, 15)]
)
def test_the_block_has_the_parts_of_the_fractal_rule(depth, axons, somas):
    block = FractalSNN(3, 4, depth=depth).block
    assert (count(block, spiking.IIRSynapse), count(block, spiking.Soma)) == (axons, somas)
    assert len(list(block.parameters())) == somas  # None is shared.


@pytest.mark.parametrize(("path", "axons"), [(1, 4), (2, 2), (3, 1)])
def test_a_single_path(path, axons):
    block = FractalSNN(3, 4, path=path).block
    assert (count(block, spiking.IIRSynapse), count(block, spiking.Soma)) == (axons, axons - 1)


def test_the_block_of_depth_3_written_out():
    block, x = FractalSNN(9, 8).double().eval().block, torch.randn(9, 5, 8, dtype=torch.float64)
    first, middle, last = block.parameters()

    def f2(x, weight):
        return loops.iir(loops.soma(loops.iir(x) @ weight.T)) + loops.iir(x)

    expected = f2(loops.soma(f2(x, first) @ middle.T), last) + loops.iir(x)
    torch.testing.assert_close(block(x), expected)
    found, wanted = (torch.autograd.grad(y.square().sum(), first) for y in (block(x), expected))
    torch.testing.assert_close(found, wanted)


@pytest.mark.parametrize("depth", [2, 3, 4])
def test_filtering_sums_equals_filtering_their_terms_under_drop_path(depth):
    x, outcomes = torch.randn(9, 40, 8, dtype=torch.float64, requires_grad=True), []
    for learn_filters in False, True:  # Learned filters start as the fixed ones, but run apart.
        torch.manual_seed(0)
        block = FractalSNN(9, 8, depth=depth, learn_filters=learn_filters).block.double()
        weights = [layer.weight for layer in block.modules() if isinstance(layer, nn.Linear)]
        y = block(x)
        outcomes.append((y, *torch.autograd.grad(y.square().mean(), [x, *weights])))
    torch.testing.assert_close(*outcomes)


@pytest.mark.parametrize(("kind", "gain"), [("inverted", 1 / 0.85), ("plain", 1)])
def test_each_path_is_dropped_on_its_own(kind, gain):
    ones, join = torch.ones(2, 200_000, 2), DropPath(0.15, kind)
    sums = join(ones, 2 * ones)
    assert (sums == sums[:1, :, :1]).all()  # A whole path, for all steps.
    values, counts = sums[0, :, 0].unique(return_counts=True)
    assert values.tolist() == pytest.approx([0, gain, 2 * gain, 3 * gain])
    assert (counts / 200_000).tolist() == pytest.approx([0.0225, 0.1275, 0.1275, 0.7225], abs=3e-3)
    assert sums.mean().item() == pytest.approx(3 if kind == "inverted" else 2.55, abs=0.01)
    assert (join.eval()(ones, 2 * ones) == 3).all()
    assert (DropPath(0.15, "none")(ones, 2 * ones) == 3).all()


@pytest.mark.parametrize("over", ["features", "electrodes"])
def test_attention_follows_equations_1_and_2(over):
    attention, x = FractalSNN(3, 8, heads=2, attention=over).attention, torch.randn(2, 3, 8)
    heads = torch.empty_like(x)
    for sample, head in itertools.product(range(2), range(2)):
        own = slice(4 * head, 4 * head + 4)
        q, k, v = (x[sample, :, own] @ weight[head].T for weight in attention.projections)
        if over == "electrodes":
            heads[sample, :, own] = (q @ k.T / math.sqrt(4)).softmax(1) @ v
        for e in range(3) if over == "features" else ():
            heads[sample, e, own] = (q[e].outer(k[e]) / math.sqrt(4)).softmax(1) @ v[e]
    torch.testing.assert_close(attention(x), heads @ attention.output.weight.T)


@pytest.mark.parametrize(
    "options",
    [{"block": name} for name in ("fractal", "iir", "cnn", "lstm", "bilstm")]
    + [{"heads": 0, "learn_filters": True}],
    ids=str,
)
def test_every_weight_of_every_variant_learns_and_samples_stay_apart(options):
    network, x = FractalSNN(5, 8, 3, hidden=6, **options).eval(), torch.randn(4, 5, 8)
    network(x).square().sum().backward()
    assert all(weight.grad.abs().sum() > 0 for weight in network.parameters())
    torch.testing.assert_close(network(x[2:3]), network(x)[2:3])


def test_saliency_points_at_the_band_and_electrode_that_matter():
    network = FractalSNN(3, 4, heads=0)
    network.block, network.head = nn.Identity(), nn.Linear(4, 2, bias=False)
    network.head.weight.data = torch.tensor([[5.0, 5, 3, -1], [5, 5, 1, 5]])
    network.electrodes.weight.data = torch.tensor([[0.0, -2, 1]])
    maps = network.saliency(torch.randn(1, 3, 4), torch.tensor([1]), n_bands=2)
    assert maps.tolist() == [[[0, 0, 0], [0, 1, 0.5]]]


def test_an_electrodes_features_are_its_bands_one_after_another():
    segments = torch.arange(12.0).view(1, 3, 2, 2)  # Frames, bands and electrodes.
    assert FractalRecipe().inputs(segments, ["a", "b"])[0, 1].tolist() == [1, 5, 9, 3, 7, 11]


def test_spike_coded_input_marks_large_steps():
    signal = torch.tensor([0, 0.1, 5, 5.1, 5, 0, 0.1, 0]).view(1, 8, 1, 1)
    spikes = FractalRecipe(input="spikes").inputs(signal, ["a"])
    assert spikes.flatten().tolist() == [0, 0, 1, 0, 0, -1, 0, 0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"heads": 3}, "heads must divide the 8 features"),
        ({"depth": 0}, "depth must"),
        ({"path": 4}, "path must be at most depth"),
        ({"block": "gru"}, "block must be one of"),
        ({"tau_s": 4.0}, "tau_m"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        FractalSNN(3, 8, **options)


def test_saliency_keeps_cudnn_away_from_an_lstm_that_is_not_training():
    network, seen = FractalSNN(2, 8, block="lstm", hidden=4).eval(), []
    network.block.lstm.register_forward_hook(lambda *_: seen.append(torch.backends.cudnn.enabled))
    network.saliency(torch.randn(3, 2, 8), torch.tensor([0, 1, 0]))
    assert (seen, torch.backends.cudnn.enabled) == ([False], True)


def test_spikes_that_meet_their_weights_before_their_axon_give_the_same():
    block, x = FractalSNN(9, 128).double().eval().block, torch.randn(9, 5, 128).double()
    assert count(block, spiking.SpikeLinear) == 1
    found = block(x)
    for each in block.modules():
        each.same_axons = False
    outcomes = [
        (y, *torch.autograd.grad(y.sum(), [*block.parameters()])) for y in (found, block(x))
    ]
    torch.testing.assert_close(*outcomes)
