"""Batch norm, dropout and LIF in one operation, against the three in turn."""

import copy

import pytest
import torch
from backend_fixtures import INSTRUCTION_SETS, select
from comparing import (
    DTYPES,
    SURROGATES,
    assert_equal,
    assert_near,
    layouts,
    outputs_and_gradients,
    randn,
)
from hypothesis import given, settings
from hypothesis import strategies as st
from memory import kept_bytes
from scipy import stats
from torch import nn

import spiking
from spiking.kernels.norm import dropout
from spiking.kernels.tensors.shapes import state_dtype
from spiking.layers.batch_norm import NormalisedLIF

pytestmark = pytest.mark.usefixtures("poisoned_memory")


class InTurn(nn.Module):
    """torch's batch norm, a mask that is given, and the reference loop, all in full precision."""

    def __init__(self, fused, **neuron):
        super().__init__()
        self.neuron = spiking.LIF(backend="reference", **neuron).to(fused.norm.weight.dtype)
        self.norm, self.dropout = copy.deepcopy(fused.norm), fused.dropout

    def forward(self, x):
        currents = self.norm(x.to(state_dtype(x)).flatten(0, -2)).view(x.shape)
        if self.training and self.dropout:
            seed, time_dim = dropout.new_seeds(x.device, 1)[0], int(self.neuron.batch_first)
            currents = dropout.drop(currents, seed, self.dropout, time_dim)
        return self.neuron(currents).to(x.dtype)


def seeded(layer, x, upstream="contiguous"):
    torch.manual_seed(3)
    outputs, gradients = outputs_and_gradients(layer, [x], upstream)
    return outputs, [*gradients, *layer.norm.buffers()]


def test_against_the_three_in_turn(fused, pytestconfig):
    if fused == "cupy":
        pytest.skip("it runs the three in turn")

    @settings(max_examples=80 if fused == "cpu" or pytestconfig.getoption("--thorough") else 10)
    @given(st.data())
    def check(data):
        def draw(*values):
            return data.draw(st.sampled_from(values))

        torch.manual_seed(data.draw(st.integers(0, 2**16)))
        shape = draw(
            (17, 3), (2, 33, 1), (5, 15, 3, 16), (18, 2, 7, 5), (3, 4, 9, 70), (2, 2, 1100)
        )
        neuron = {
            "tau": draw(2.0, 3.0),
            "v_threshold": 0.4,
            "v_reset": draw(0.0, None, -0.3),
            "decay_input": draw(True, False),
            "detach_reset": draw(True, False),
            "surrogate": draw(*SURROGATES),
            "learn_tau": draw(True, False),
            "learn_threshold": draw(True, False),
            "batch_first": len(shape) > 2 and draw(True, False),
        }
        x = randn(shape, draw("contiguous", "permuted", "sliced"), draw(*DTYPES)).mul_(2).add_(1)
        layer = NormalisedLIF(shape[-1], draw(0.0, 0.25, 0.6), backend=fused, **neuron)
        layer.to(state_dtype(x)).norm.momentum = draw(0.1, None)
        for tensor in (*layer.norm.parameters(), layer.norm.running_mean):
            nn.init.normal_(tensor, 0.5, 0.5)
        training, upstream = draw(True, True, False), data.draw(layouts)
        expected = seeded(InTurn(layer, **neuron).train(training), x, upstream)
        outputs, rest = seeded(layer.train(training), x, upstream)
        assert_equal(outputs, expected[0])
        assert_near(rest, expected[1])

    check()


def test_every_back_end_drops_the_same_neurons_and_draws_from_torchs_generator(backend):
    layer = NormalisedLIF(40, 0.25, batch_first=True, backend=backend)
    nn.init.constant_(layer.norm.bias, 20)  # Whatever is not dropped fires at every step.
    x = torch.randn(3, 4, 5, 40)
    torch.manual_seed(7)
    first, second = layer(x), layer(x)
    torch.manual_seed(7)
    expected = dropout.drop(torch.ones_like(x), dropout.new_seeds(x.device, 1)[0], 0.25, 1)
    assert_equal(first * (1 / 0.75), expected)
    assert (first == first[:, :1]).all()
    assert not torch.equal(first, second)


@pytest.mark.parametrize("keys", [(0, 0), (1, 0), (123456789, 2**32 - 1)])
def test_masks_are_fair_and_independent(keys):
    def mask(seed):
        return dropout.drop(torch.ones(1, 2**18), torch.tensor(seed), 0.25, 0)[0].numpy() > 0

    kept = mask(keys)
    assert stats.binomtest(int(kept.sum()), len(kept), 0.75).pvalue > 1e-3
    others = [(kept[lag:], kept[:-lag]) for lag in (1, 2, 64, 256, 5184)]
    others += [(kept, mask((keys[0] ^ 1, keys[1]))), (kept, mask((keys[0], keys[1] ^ 1)))]
    assert all(stats.pearsonr(a * 1.0, b * 1.0).pvalue > 1e-4 for a, b in others)


def test_statistics_stay_accurate_far_from_zero(fused):
    layer, x = NormalisedLIF(8, 0, backend=fused), torch.randn(20, 30, 8) + 1000
    layer.norm.momentum = 1
    layer(x)
    expected = torch.var_mean(x.double(), (0, 1))
    found = layer.norm.running_var.double(), layer.norm.running_mean.double()
    torch.testing.assert_close(found, expected, rtol=1e-4, atol=0)


def test_results_are_the_same_for_every_instruction_set_and_thread_count(request, set_threads):
    layer, x = NormalisedLIF(24, 0.25, learn_tau=True), torch.randn(20, 300, 24)
    results = []
    for name, threads in zip(INSTRUCTION_SETS * 3, [1, 2, 3, 5], strict=False):
        select(request, name)
        set_threads(threads)
        results.append(seeded(copy.deepcopy(layer), x))
        assert_equal(results[-1], results[0])


def test_keeps_little_beside_its_input():
    layer, x = NormalisedLIF(8, 0.25), torch.randn(15, 500, 8)
    assert x.nbytes <= kept_bytes(lambda: layer(x)) < x.nbytes + 200


def test_state_and_its_gradient_carry_over(fused):
    layer, x = NormalisedLIF(6, 0.25, v_threshold=0.3, backend=fused).eval(), torch.randn(20, 3, 6)

    def in_chunks(x):
        with spiking.stateful(layer):
            return torch.cat([layer(chunk) for chunk in x.split(13)])

    found, expected = (outputs_and_gradients(f, [x]) for f in (in_chunks, layer.forward))
    assert_near(found[0] + found[1], expected[0] + expected[1])


def test_a_replaced_norm_is_called():
    layer = nn.SyncBatchNorm.convert_sync_batchnorm(NormalisedLIF(6, 0)).eval()
    layer.norm.register_forward_hook(lambda *_: torch.full((12, 6), 5.0))
    assert layer(torch.zeros(4, 3, 6)).all()


def test_bad_input_is_named():
    with pytest.raises(ValueError, match=r"must end in 6 channels; got \(4, 3, 5\)"):
        NormalisedLIF(6, 0)(torch.zeros(4, 3, 5))
    with pytest.raises(ValueError, match="more than 1 value per channel"):
        NormalisedLIF(6, 0)(torch.zeros(1, 6))
    with pytest.raises(ValueError, match="dropout must be between 0 and 1"):
        NormalisedLIF(6, 1.5)
    assert NormalisedLIF(6, 0.5)(torch.zeros(4, 0, 6)).shape == (4, 0, 6)
