import copy

import numpy as np
import pytest
import torch
from comparing import assert_equal, assert_near
from scipy import stats
from torch import nn

import spiking


def spikes(*shape, rate=0.2, dtype=torch.float64):
    return (torch.rand(shape) < rate).to(dtype)


def shifted(x, lag):
    return torch.cat([torch.zeros(lag, *x.shape[1:]).to(x), x])[: len(x)]


def shares(layer):
    """`[lag, ...]`, from SciPy's Gaussian."""
    lags = np.arange(layer.longest + 1).reshape(-1, *[1] * layer.delay.dim())
    centres = layer.delay.detach().numpy().clip(0, layer.longest)
    found = (
        stats.norm.pdf(lags, centres, layer.width) if layer.training else lags == centres.round()
    )
    return torch.tensor(found / found.sum(0)).to(layer.delay)


def with_gradients(layer, x):
    y = layer(x := x.detach().requires_grad_())
    upstream = torch.linspace(-3, 5, y.numel()).sin().view_as(y).to(y)
    return [y, *torch.autograd.grad(y, [x, *layer.parameters()], upstream, materialize_grads=True)]


@pytest.mark.parametrize("training", [True, False])
@pytest.mark.parametrize("shape", [(), (5,), (4, 1), (3, 4, 5)])
def test_a_delay_follows_its_equation(shape, training):
    layer = spiking.Delay(6 * torch.rand(shape).double(), longest=7, learnable=True).train(training)
    x = torch.randn(12, 3, 4, 5).double()
    assert_near([layer(x)], [sum(own * shifted(x, lag) for lag, own in enumerate(shares(layer)))])


def test_a_fixed_delay_is_exact_and_may_outlast_the_input():
    x = torch.randn(6, 2, 3)
    assert_equal([spiking.Delay(lag)(x) for lag in (0, 2, 9)], [shifted(x, n) for n in (0, 2, 9)])


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("training", [True, False])
@pytest.mark.parametrize(
    ("steps", "samples", "longest", "rate"),
    [(1, 1, 3, 0.3), (40, 17, 11, 0.3), (70, 3, 30, 0.02), (9, 2, 0, 0.2), (30, 20, 5, 1.0)],
)
def test_delayed_weights_follow_their_equation(
    each_instruction_set, steps, samples, longest, rate, training, dtype
):
    layer = spiking.DelayedLinear(13, 19, longest).to(dtype).train(training)
    layer.width = 0.7
    layer.delay.data[0, :2] = torch.tensor([-0.4, longest + 2])
    x = spikes(steps, samples, 13, rate=rate, dtype=dtype) * torch.rand(13)
    terms = (shifted(x, lag) @ (own * layer.weight).T for lag, own in enumerate(shares(layer)))
    with torch.no_grad():
        assert_near([layer(x)], [sum(terms) + layer.bias])
    found, layer.backend = with_gradients(layer, x), "reference"
    assert_near(found, with_gradients(layer, x))


@pytest.mark.parametrize(
    "make",
    [
        lambda: spiking.DelayedLinear(3, 2, 6),
        lambda: spiking.Delay(torch.tensor([0.6, 2.2, 4.5]), learnable=True),
    ],
)
def test_first_and_second_derivatives_are_those_of_finite_differences(make):
    layer, x = make().double(), spikes(9, 2, 3).requires_grad_()
    names = [name for name, _ in layer.named_parameters()]

    def call(x, *parameters):
        return torch.func.functional_call(layer, dict(zip(names, parameters, strict=True)), x)

    assert torch.autograd.gradcheck(call, (x, *layer.parameters()))
    assert torch.autograd.gradgradcheck(call, (x, *layer.parameters()), fast_mode=True)


def test_a_delay_is_learned_from_afar_as_the_width_falls():
    layer = spiking.Delay(torch.full((2,), 5.0), longest=12, learnable=True)
    optimizer, wanted = (
        torch.optim.Adam(layer.parameters(), 0.2),
        spiking.Delay(torch.tensor([1, 10])),
    )
    for layer.width in np.geomspace(5, 0.4, 120).tolist():
        nn.functional.mse_loss(layer(x := spikes(40, 16, 2).float()), wanted(x)).backward()
        optimizer.step()
        optimizer.zero_grad()
    assert layer.eval()(x).equal(wanted(x))


def network():
    delay = spiking.Delay(3 * torch.rand(6), learnable=True)
    return nn.Sequential(
        spiking.DelayedLinear(4, 6, 5), spiking.LIF(v_threshold=0.1), delay
    ).double()


@pytest.mark.parametrize("training", [True, False])
@pytest.mark.parametrize("size", [1, 3, 8])
def test_chunks_give_what_one_call_gives(size, training):
    model, x = network().train(training), spikes(17, 3, 4)
    expected = with_gradients(model, x)
    model.forward = lambda x: torch.cat(
        [nn.Sequential.forward(model, own) for own in x.split(size)]
    )
    with spiking.stateful(model):
        assert_near(with_gradients(model, x), expected)


def test_the_batch_may_come_first():
    model, x = network(), spikes(9, 3, 4)
    expected = model(x)
    for layer in model:
        layer.batch_first = True
    assert_near([model(x.transpose(0, 1)).transpose(0, 1)], [expected])


@pytest.mark.parametrize("training", [True, False])
def test_feedback_through_a_delay(training):
    delay = spiking.Delay(3 * torch.rand(5), learnable=True)
    layer = spiking.Recurrent(spiking.LI(), 5, delay=delay).double().train(training)
    x, outputs = torch.randn(14, 2, 5).double(), [torch.zeros(2, 5).double()]
    for step in x:
        fed = delay(torch.stack(outputs))[-1] @ layer.weight.T
        outputs.append(outputs[-1] + (step + fed - outputs[-1]) / 2)
    found = with_gradients(layer, x)
    assert_near(found[:1], [torch.stack(outputs[1:])])
    layer.backend = "reference"
    assert_near(found, with_gradients(layer, x))


class OwnLoop(nn.Module):
    def __init__(self):
        super().__init__()
        self.around, self.back = network(), spiking.DelayedLinear(6, 6, 2).double()

    def forward(self, x):
        y, outputs = x.new_zeros(x.shape[1], 6), []
        with spiking.stateful(self.back):
            for step in self.around(x):
                outputs.append(y := (step + self.back(y[None])[0]).tanh())
        return torch.stack(outputs)


@pytest.mark.parametrize("training", [True, False])
def test_under_compile_around_a_loop_and_inside_it(training):
    model = OwnLoop().train(training)
    fast = spiking.compile(copy.deepcopy(model), strict=True)
    for _ in range(3):
        x = spikes(12, 3, 4)
        assert_near(with_gradients(fast, x), with_gradients(model, x))


def test_record_counts_one_addition_for_each_weight_that_a_spike_crosses():
    with spiking.record(model := network(), membranes=True) as recording:
        model(x := spikes(9, 3, 4))
    assert (recording.additions, [*recording.rates]) == ({"0": 6 * x.sum()}, ["1"])


def test_a_delay_can_be_set_and_stays_the_optimisers():
    before = (layer := spiking.DelayedLinear(2, 3, 4)).delay
    layer.delay = torch.tensor([1, 4])
    assert (layer.delay is before, before.tolist()) == (True, [[1, 4]] * 3)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: spiking.Delay(-1), "at least 0"),
        (lambda: spiking.Delay(1.5), "whole steps"),
        (lambda: spiking.Delay(5, longest=3), "at most longest"),
        (lambda: spiking.Delay(float("nan")), "finite"),
        (lambda: spiking.Delay(0, learnable=True), "longest must"),
        (lambda: spiking.Delay(torch.ones(3))(torch.ones(5, 2, 4)), "does not broadcast"),
        (lambda: spiking.DelayedLinear(3, 2, 4)(torch.ones(5, 2, 4)), "end in 3 features"),
        (lambda: setattr(spiking.DelayedLinear(3, 2, 4), "delay", 9), "at most longest"),
    ],
)
def test_mistakes_are_named(call, words):
    with pytest.raises(ValueError, match=words):
        call()
