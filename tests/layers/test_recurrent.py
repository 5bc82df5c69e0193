import copy
import io
import signal
import sys
from unittest import mock

import pytest
import torch
from comparing import DTYPES, assert_equal, assert_near, outputs_and_gradients, randn
from neurons import Adaptive, neuron_of
from torch import nn

import spiking
from spiking.kernels.backends import cpu
from spiking.kernels.passes import partition
from spiking.kernels.runtime import resident

pytestmark = pytest.mark.usefixtures("poisoned_memory")


def layer_of(n, backend="auto", neuron=None, **options):
    """Its weights are sixty-fourths, so that a sum over spikes is the same in any order."""
    layer = spiking.Recurrent(neuron or Adaptive(n, backend=backend, **options), n)
    generator = torch.Generator().manual_seed(n)
    layer.weight.data = torch.randint(-24, 25, (n, n), generator=generator) / 64
    return layer


class Unrolled(nn.Module):
    def __init__(self, layer):
        super().__init__()
        self.layer = layer

    def forward(self, x, v, previous):
        output, final, traces = self.layer.unroll(
            x, {"v": v, "output": previous}, traces=["output", "w"]
        )
        return output, *final.values(), *traces.values()


def test_it_adds_the_weighted_previous_output_to_the_input():
    layer, x = layer_of(7, neuron=spiking.LIF()), 3 * torch.randn(30, 2, 7)
    layer.bias, spikes, v = nn.Parameter(torch.full((7,), 0.25)), [torch.zeros(2, 7)], 0
    for step in x:
        v = v + (step + 0.25 + spikes[-1] @ layer.weight.T - v) / 2
        spikes.append((v >= 1).float())
        v = v * (1 - spikes[-1])
    assert layer(x).equal(torch.stack(spikes[1:]))
    assert not layer(x).equal(spiking.LIF()(x + 0.25))


@pytest.mark.parametrize(
    ("shape", "batch_first", "layout"),
    [((18, 5, 37), False, "sliced"), ((2, 3, 2, 5), True, "permuted"), ((1, 3), False, "expanded")],
    ids=str,
)
def test_outputs_states_traces_and_all_gradients(fused, shape, batch_first, layout):
    step = shape[:1] + shape[2:] if batch_first else shape[1:]
    inputs = [randn(shape, layout) + 1, torch.rand(step), torch.rand(step[-1]).round()]
    found, expected = (
        outputs_and_gradients(
            Unrolled(layer_of(shape[-1], b, batch_first=batch_first)), inputs, layout
        )
        for b in (fused, "reference")
    )
    assert_equal(found[0], expected[0])
    assert_near(found[1], expected[1])


def test_any_number_of_threads_gives_the_same_bits(set_threads):
    x, results = torch.randn(40, 11, 130) + 1, []
    layer = spiking.Recurrent(Adaptive(130), 130)
    for threads in 1, 2, 3:
        set_threads(threads)
        outputs, (grad_x, _, *own) = outputs_and_gradients(layer, [x])
        results.append([*outputs, grad_x, *own])
    assert_equal(results[0], results[1])
    assert_equal(results[0], results[2])


@pytest.mark.parametrize("dtype", DTYPES, ids=str)
@pytest.mark.parametrize("states", [{}, {"v": 0.1}], ids=["stateless", "leaky"])
def test_an_output_that_is_no_spike_in_every_dtype_and_under_autocast(dtype, states):
    def run(backend):
        step = lambda s, x, *v: [(x + sum(v) / 2).tanh()] * (1 + len(v))  # noqa: E731
        layer = layer_of(9, neuron=neuron_of(step, states, backend))
        layer.forward = torch.autocast("cpu")(layer.forward)
        return outputs_and_gradients(layer, [x])

    x = randn((20, 4, 9), dtype=dtype)
    for found, expected in zip(run("cpu"), run("reference"), strict=True):
        assert_near(found, expected, dtype)


def test_silence_does_not_hide_a_weight_that_is_no_number():
    layer = layer_of(4, neuron=spiking.LI())
    layer.weight.data[1, 2] = torch.nan
    assert layer(torch.zeros(1, 4))[0].isnan().tolist() == [False, True, False, False]


def test_a_layer_too_large_for_a_block_goes_step_by_step(emulated_cupy, monkeypatch):
    monkeypatch.setattr(partition, "WIDEST_RESIDENT", 4)
    inputs = [torch.randn(6, 2, 5) + 1, torch.rand(2, 5), torch.ones(5)]
    found, expected = (
        outputs_and_gradients(Unrolled(layer_of(5, b)), inputs) for b in ("cupy", "reference")
    )
    assert "scan_backward" in emulated_cupy.launches[-1].name
    assert_equal(found[0], expected[0])
    assert_near(found[1], expected[1])


def test_chunks_give_what_one_call_gives_and_are_recorded():
    layer, x = spiking.Recurrent(spiking.ALIF(), 12), torch.randn(50, 3, 12)
    with spiking.record(layer, membranes=True) as recording:
        whole = layer(x)
    with spiking.stateful(layer):
        assert torch.cat([layer(chunk) for chunk in x.split(17)]).equal(whole)
    assert recording.rates == {"": pytest.approx(whole.mean().item())}
    assert recording.additions == {"": 12 * whole[:-1].sum()}
    assert recording.membranes[""][0].equal(layer.unroll(x, traces="v").traces["v"])


def test_compiled_exported_copied_and_stored():
    layer, x, file = layer_of(6), torch.randn(20, 2, 6) + 1, io.BytesIO()
    expected = outputs_and_gradients(layer, [x])
    torch.save(layer, file)
    others = [torch.compile(layer, fullgraph=True, backend="aot_eager"), copy.deepcopy(layer)]
    for other in *others, torch.load(io.BytesIO(file.getvalue()), weights_only=False):
        assert_equal(outputs_and_gradients(other, [x]), expected)
    assert torch.export.export(layer, (x,)).module()(x).equal(expected[0][0])
    assert layer(x[:0]).shape == (0, 2, 6)


def test_mistakes_are_named():
    with pytest.raises(ValueError, match="must end in 5 neurons"):
        layer_of(5)(torch.ones(3, 5, 4))
    with pytest.raises(ValueError, match="NormalisedLIF does more than its step"):
        spiking.Recurrent(spiking.NormalisedLIF(3), 3)
    with pytest.raises(TypeError, match=r"spiking\.Neuron"):
        spiking.Recurrent(nn.ReLU(), 3)


@pytest.mark.parametrize("bias", [False, True])
def test_its_input_and_its_output_may_be_changed_in_place(bias):
    def changing(x):
        h = x * 1
        h += layer(h).mul_(2)
        return h

    layer, x = spiking.Recurrent(Adaptive(5), 5, bias=bias), [torch.randn(20, 3, 5) + 1]
    expected = outputs_and_gradients(lambda x: x + 2 * layer(x), x)
    assert_equal(outputs_and_gradients(changing, x), expected)


def test_time_distributed_is_a_loop_over_the_steps():
    layers, x = [nn.Conv2d(2, 3, 3), nn.MaxPool2d(2), nn.Flatten()], torch.randn(4, 5, 2, 6, 6)
    expected = torch.stack([nn.Sequential(*layers)(step) for step in x])
    torch.testing.assert_close(spiking.TimeDistributed(*layers)(x), expected)
    with pytest.raises(ValueError, match="LIF needs the time axis"):
        spiking.TimeDistributed(nn.Sequential(spiking.LIF()))(x)


@pytest.mark.skipif(sys.platform == "win32", reason="needs a timer's signal")
def test_a_signal_stops_a_long_kernel():
    layer = spiking.Recurrent(spiking.LI(backend="cpu"), 1024)
    layer(torch.ones(2, 48, 1024))
    x, launch, after = torch.ones(1, 48, 1024).expand(2000, -1, -1), cpu.launch, []

    def interrupted(call, *given):
        output = next(each.data for each in call.buffers if each.step_stride)
        after.append(output.fill_(torch.nan))
        signal.setitimer(signal.ITIMER_REAL, 0.01)
        launch(call, *given)

    before = signal.signal(signal.SIGALRM, signal.default_int_handler)
    try:
        with (
            mock.patch.object(cpu, "launch", interrupted),
            pytest.raises(KeyboardInterrupt),
            torch.no_grad(),
        ):
            layer(x)
    finally:
        signal.signal(signal.SIGALRM, before)
    assert after[0][-1].isnan().all()  # It never got to the last step.


@pytest.mark.parametrize("batch_first", [False, True])
def test_gradients_across_chunks_of_time(batch_first, monkeypatch):
    for limit in ("_FACTORS_IN_A_CHUNK", "_ROWS_IN_A_CHUNK", "_NARROWEST_IN_CHUNKS"):
        monkeypatch.setattr(resident, limit, 1)
    x, outcomes = 2 * torch.randn(53, 53, 6, dtype=torch.float64), []
    for backend in ("cpu", "reference"):
        torch.manual_seed(0)
        neuron = spiking.ALIF(learnable=True, batch_first=batch_first, backend=backend)
        outcomes.append(outputs_and_gradients(spiking.Recurrent(neuron, 6).double(), [x]))
    torch.testing.assert_close(*outcomes)


def test_a_wide_layer_streams_as_it_runs_whole():
    layer, x = spiking.Recurrent(spiking.LI(), 1100).double(), torch.randn(5, 2, 1100).double()
    with spiking.stateful(layer):
        steps = [layer(each) for each in x.split(1)]
    torch.testing.assert_close(torch.cat(steps), layer(x))


def by_hand(layer, x):
    v = y = torch.zeros_like(x[0])
    outputs, limit = [], layer.gradient_limit or torch.inf
    for step in x:
        v, y = (each + torch.zeros_like(each, requires_grad=True) for each in (v, y))
        v.register_hook(lambda grad: grad.clamp(-limit, limit))
        y.register_hook(lambda grad: (layer.feedback_gradient * grad).clamp(-limit, limit))
        mask = 1 - torch.eye(x.shape[-1]) * (not layer.self_connections)
        v = v + (step + y @ (layer.weight * mask).T - v) / 2
        outputs.append(y := v)
    return torch.stack(outputs)


@pytest.mark.parametrize(
    "options",
    [
        {"self_connections": False},
        {"feedback_gradient": 0},
        {"feedback_gradient": 0.3, "gradient_limit": 0.2},
    ],
    ids=str,
)
def test_the_options_for_the_feedback_equal_hooks_in_a_loop(options):
    layer, x = spiking.Recurrent(spiking.LI(backend="cpu"), 6, **options), torch.randn(20, 3, 6)
    found = []
    for y in layer(x.requires_grad_()), by_hand(layer, x):
        found.append([y, *torch.autograd.grad(y.square().sum(), [x, layer.weight])])
    torch.testing.assert_close(*found, rtol=1e-4, atol=1e-4)


def test_recorded_rates_have_the_gradient_of_the_mean_spike():
    model, x = torch.nn.Sequential(spiking.Recurrent(spiking.LIF(), 5)), 3 * torch.randn(9, 2, 5)
    with spiking.record(model, gradients=True) as recording:
        mean = torch.cat([model(x), model(2 * x)]).mean()
    rates = recording.rates["0"], mean
    found = ([r, *torch.autograd.grad(r, model[0].weight, retain_graph=True)] for r in rates)
    torch.testing.assert_close(*found)
