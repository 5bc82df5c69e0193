"""A neuron as a user would write it, against its own loop; and what a call costs in Python."""

import time
import timeit
from functools import partial
from types import SimpleNamespace

import pytest
import snntorch
import torch
from contest import OURS, race
from neurons import Adaptive, Balanced
from spikingjelly.activation_based import neuron as jelly

import spiking
from spiking.kernels.backends import cpu

LONGEST_COMPILED = 100  # Compiling unrolls the loop, which takes minutes beyond this.


def loop(step, states, x):
    states, spikes = [torch.zeros_like(x[0])] * states, []
    for current in x:
        spike, *states = step(current, *states)
        spikes.append(spike)
    return torch.stack(spikes)


def flex_sn(neuron, step):
    """On a CPU it runs the step in a loop. Its parameters must have the batch's axis too."""
    names, kind, fixed = [n for n, _ in neuron.named_parameters()], type(neuron), vars(neuron)
    jump, fire = fixed["jump"], fixed["fire"]

    def core(x, v, w, a, leak, fade, relax, rise):
        given = dict(zip(names, (leak, fade, relax, rise), strict=True))
        return kind.step(SimpleNamespace(jump=jump, fire=fire, **given), x, v, w, a)

    layer = jelly.FlexSN(core, len(kind.states), [p.expand(step) for p in neuron.parameters()])

    def run(x):
        layer.reset()
        spikes = layer(x)
        return spikes if torch.is_tensor(spikes) else spikes[0]

    return run


def both_passes(layer, x, parameters, upstream):
    y = layer(x)
    return y, *torch.autograd.grad(y, [x, *parameters], upstream)


@pytest.mark.parametrize(
    ("shape", "times"),
    [((100, 32, 128), 20), ((250, 32, 256), 12), ((1_000, 2, 128), 250)],
    ids=str,
)
def test_adaptive(judge, shape, times):
    neuron, states = Adaptive(shape[-1], backend="cpu"), len(Adaptive.states)
    layers = {OURS: neuron, "naive loop": partial(loop, neuron.step, states)}
    torch.compiler.reset()
    if shape[0] <= LONGEST_COMPILED:
        layers["compiled loop"] = torch.compile(layers["naive loop"], fullgraph=True, dynamic=False)
    layers["compiled step"] = partial(loop, torch.compile(neuron.step, dynamic=False), states)
    layers["FlexSN"] = flex_sn(neuron, shape[1:])
    given = (torch.randn(shape) + 1).requires_grad_(), list(neuron.parameters()), torch.randn(shape)
    calls = {name: partial(both_passes, layer, *given) for name, layer in layers.items()}
    for name, call in calls.items():
        for found, expected in zip(call(), calls[OURS](), strict=True):
            # Compiled code rounds its sigmoid differently, which moves a spike now and then.
            close = torch.isclose(found, expected, 1e-3, 1e-4 * expected.abs().max().item())
            assert close.float().mean() > 0.95 if "compiled" in name else close.all(), name
    case = " x ".join(f"{size:,}" for size in shape)
    judge("adaptive", case, race(calls), given[0].numel(), {"naive loop": times})


def recurrent_loop(layer, x):
    *states, spike = [torch.zeros_like(x[0])] * len(layer.states)
    spikes = []
    for current in x:
        spike, *states = layer.neuron.step(current + spike @ layer.weight.T, *states)
        spikes.append(spike)
    return torch.stack(spikes)


@pytest.mark.parametrize(("shape", "times"), [((1_300, 16, 36), 30), ((250, 32, 256), 4)], ids=str)
def test_recurrent(judge, shape, times):
    """RLeaky has no adaptation and learns only its weights, so it has less to do than ours."""
    n = shape[-1]
    layer = spiking.Recurrent(Adaptive(n, backend="cpu"), n)
    # Sums of such weights are the same in any order, so the contestants fire alike.
    layer.weight.data = (1024 * layer.weight.data).round() / 1024
    cell = snntorch.RLeaky(0.5, linear_features=n, threshold=4.0)

    def rleaky(x):
        states = [torch.zeros_like(x[0])] * 2
        return torch.stack([(states := cell(current, *states))[0] for current in x])

    x, upstream = (torch.randn(shape) + 1).requires_grad_(), torch.randn(shape)
    layers = {OURS: layer, "naive loop": partial(recurrent_loop, layer)}
    given = x, list(layer.parameters()), upstream
    calls = {name: partial(both_passes, each, *given) for name, each in layers.items()}
    for found, expected in zip(*(call() for call in calls.values()), strict=True):
        torch.testing.assert_close(found, expected, rtol=0, atol=1e-3 * expected.abs().max().item())
    calls["snnTorch RLeaky"] = partial(both_passes, rleaky, x, list(cell.parameters()), upstream)
    case = " x ".join(f"{size:,}" for size in shape) + f", firing {layer(x).mean():.0%}"
    judge("recurrent", case, race(calls), x.numel(), {"naive loop": times})


def test_a_step_that_mixes_neurons(judge):
    """It has two inputs, noise, a mean over its neurons, and a product on a state."""
    shape, neuron = (100, 32, 128), Balanced(128, backend="cpu")

    def naive(excitation, inhibition):
        states, spikes = [torch.zeros_like(excitation[0])] * 2, []
        for now in zip(excitation, inhibition, strict=True):
            spike, *states = neuron.step(*now, *states)
            spikes.append(spike)
        return torch.stack(spikes)

    def both(layer):
        torch.manual_seed(0)
        spikes = layer(*inputs)
        return spikes, *torch.autograd.grad(spikes, [*inputs, *neuron.parameters()], upstream)

    inputs, upstream = (
        [(n * torch.rand(shape)).requires_grad_() for n in (1.5, 0.7)],
        torch.randn(shape),
    )
    calls = {OURS: partial(both, neuron), "naive loop": partial(both, naive)}
    ours, theirs = (call()[0] for call in calls.values())
    assert (ours == theirs).float().mean() > 0.99  # A sum's rounding moves a spike now and then.
    case = f"100 x 32 x 128, firing {ours.mean():.0%}"
    judge("mixing", case, race(calls), ours.numel(), {"naive loop": 3})


def test_first_use(figures, target, tmp_path, monkeypatch):
    monkeypatch.setenv("SPIKING_CACHE", str(tmp_path))
    seconds = []
    for _ in range(2):
        cpu._compiled.cache_clear()
        cpu._kernel.cache_clear()
        started = time.perf_counter()
        Adaptive(8, backend="cpu")(torch.ones(4, 8)).sum().backward()
        seconds.append(time.perf_counter() - started)
    figures["first-use"] = [["First call", "Seconds"]] + [
        [case, f"{each:.2f}"]
        for case, each in zip(("Compiling", "From the cache"), seconds, strict=True)
    ]
    target(seconds[0] < 5, "compiling a neuron in under 5 s")


def test_cost_of_a_call(figures, target):
    x, upstream = torch.randn(4, 8, requires_grad=True), torch.randn(4, 8)
    layers, rows = (
        (torch.nn.ReLU(), spiking.LIF()),
        [["Eight neurons", "nn.ReLU, us", "LIF, us", "Ratio"]],
    )
    passes = {
        "Forward": (lambda layer: layer(x), 6),
        "And backward": (lambda layer: torch.autograd.grad(layer(x), x, upstream), 2.5),
    }
    for name, (call, most) in passes.items():
        rounds = [
            [timeit.timeit(partial(call, each), number=1000) for each in layers] for _ in range(15)
        ]
        relu, lif = (1e3 * torch.tensor(rounds).median(0).values).tolist()
        rows.append([name, f"{relu:.1f}", f"{lif:.1f}", f"{lif / relu:.1f}x"])
        target(lif <= most * relu, f"{name}: a call within {most}x of nn.ReLU's")
    figures["call"] = rows
