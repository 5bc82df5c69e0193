"""Graphs that are no chains, and models that do more than call their layers."""

import itertools

import nir
import numpy as np
import pytest
import torch
from spikingjelly.activation_based import neuron
from torch import nn
from torch.nn.utils import parametrizations, prune

import spiking
from spiking import TimeDistributed

pytestmark = pytest.mark.filterwarnings("error:spiking is using")


def ones(n, value=1.0):
    return np.full(n, value)


@pytest.mark.parametrize("delay", [0, 1, 3])
def test_a_loop_over_two_layers_with_a_skip_follows_nirs_equations(delay):
    rng, x = np.random.default_rng(0), torch.randn(30, 2, 3).double()
    w = {
        name: rng.normal(size=shape)
        for name, shape in {"in": (5, 3), "up": (4, 5), "down": (5, 4)}.items()
    }
    nodes = {name: nir.Affine(weight, weight[:, 0].copy()) for name, weight in w.items()}
    nodes |= {
        name: nir.LIF(ones(n, 2), ones(n), ones(n, 0), ones(n, 0.5), ones(n, 0))
        for name, n in (("a", 5), ("b", 4))
    }
    nodes |= {"x": nir.Input(np.array([3])), "y": nir.Output(np.array([5]))}
    path = ["x", "in", "a", "up", "b", *["wait"] * bool(delay), "down", "a", "y"]
    nodes |= {"wait": nir.Delay(ones(4, delay))} if delay else {}
    graph = nir.NIRGraph(nodes, [*itertools.pairwise(path), ("in", "y")])

    def weighted(name, values):
        return values @ w[name].T + w[name][:, 0]

    v, u, fired, expected = 0, 0, [np.zeros((2, 4))] * 3, []
    for step in x.numpy():
        v = v + (weighted("in", step) + weighted("down", fired[-max(1, delay)]) - v) / 2
        u = u + (weighted("up", a := v > 0.5) - u) / 2
        fired.append(u > 0.5)
        v, u = v * ~a, u * ~fired[-1]
        expected.append(a + weighted("in", step))
    model = spiking.from_nir(graph, dt=1).double()
    again = spiking.from_nir(spiking.to_nir(model, x, dt=1), dt=1).double()
    with spiking.stateful(model):
        chunked = torch.cat([model(chunk) for chunk in x.split(7)])
    for found in model(x), again(x), chunked:
        np.testing.assert_allclose(found.detach(), expected, atol=1e-5)
    assert 0.05 < np.mean(fired) < 0.9


class Model(nn.Module):
    """A forward pass and its layers."""

    def __init__(self, forward, **layers):
        super().__init__()
        self.function = forward
        for name, layer in layers.items():
            self.add_module(name, layer)

    def forward(self, x):
        return self.function(self, x)


class Rounded(nn.Linear):
    def forward(self, x):
        return nn.functional.linear(x, (4 * self.weight).round() / 4, self.bias)


def looping(m, x, keeps_the_product=False):
    kept, outputs = x.new_zeros(x.shape[1], 6 if keeps_the_product else 4), []
    with spiking.stateful(m):
        for step in x:
            low = m.a((step + (kept if keeps_the_product else m.down(kept)))[None])[0]
            outputs.append(high := m.b(m.up(low)[None])[0])
            kept = m.down(high) if keeps_the_product else high
    return torch.stack(outputs)


def two_layers():
    neurons = {name: spiking.LIF(v_threshold=0.1) for name in "ab"}
    return neurons | {"up": nn.Linear(6, 4), "down": nn.Linear(4, 6)}


def hooked(layer, hook):
    layer.register_forward_hook(hook)
    return layer


def started_at(voltage, node):
    node.set_reset_value("v", voltage)
    node.reset()
    return spiking.from_spikingjelly(node)


MODELS = {
    "skips": lambda: Model(
        lambda m, x: m.b(m.down(m.up(s := m.a(x))) + s + s - x / 2), **two_layers()
    ),
    "joined": lambda: Model(
        lambda m, x: m.b(torch.cat([m.up(m.a(x)), x[..., 1:3]], -1)), **two_layers()
    ),
    "own loop": lambda: Model(looping, **two_layers()),
    "own loop, product kept": lambda: Model(lambda m, x: looping(m, x, True), **two_layers()),
    "pruned": lambda: prune.l1_unstructured(nn.Linear(6, 4), "weight", 0.5),
    "quantised": lambda: Rounded(6, 4),
    "parametrised": lambda: parametrizations.weight_norm(spiking.SpikeLinear(6, 4)),
    "a linear hook": lambda: hooked(nn.Linear(6, 4), lambda _, __, y: 2 * y - 1),
    "a hook that only looks": lambda: hooked(
        spiking.LIF(), lambda m, _, y: setattr(m, "rate", y.mean())
    ),
    "another start": lambda: spiking.IF(v_reset=-0.5),
    "a start set by hand": lambda: started_at(0.4, neuron.IFNode(step_mode="m")),
    "unflattened": lambda: nn.Sequential(nn.Unflatten(2, (2, 3)), spiking.IF(), nn.Linear(3, 2)),
    "delay": lambda: nn.Sequential(spiking.IF(), spiking.Delay(4 * torch.rand(6), learnable=True)),
    "delayed weights": lambda: nn.Sequential(spiking.DelayedLinear(6, 4, 3), spiking.LI()),
    "delayed feedback": lambda: spiking.Recurrent(
        spiking.LIF(v_threshold=0.2),
        6,
        self_connections=False,
        delay=spiking.Delay(torch.arange(6)),
    ),
}


def through_a_file(model, x, folder):
    nir.write(folder / "model.nir", spiking.to_nir(model, torch.zeros_like(x)))
    return spiking.from_nir(nir.read(folder / "model.nir"))


@pytest.mark.parametrize("name", MODELS)
def test_the_graph_computes_what_the_model_does(name, tmp_path):
    model, x = MODELS[name]().eval(), 2 * torch.randn(25, 3, 6)
    found, expected = through_a_file(model, x[:9], tmp_path)(x), model(x)
    torch.testing.assert_close(found, expected.flatten(2))
    assert expected.std() > 0


def test_several_outputs_and_the_batch_first(tmp_path):
    layers = {"a": spiking.LIF(batch_first=True), "b": spiking.LI()}
    model = Model(lambda m, x: (s := m.a(x), m.b(s.transpose(0, 1)).transpose(0, 1)), **layers)
    x = 2 * torch.randn(3, 10, 6)
    found = through_a_file(model, x, tmp_path)(x.transpose(0, 1))
    torch.testing.assert_close([each.transpose(0, 1) for each in found], [*model(x)])


@pytest.mark.parametrize(
    "layers",
    [
        lambda: [nn.Conv2d(2, 3, (1, 33))],
        lambda: [nn.Conv2d(2, 4, (8, 1), groups=2)],
        lambda: [nn.Conv2d(2, 3, (1, 16), padding="same")],
        lambda: [nn.ZeroPad2d((1, 4, 0, 0)), nn.Conv2d(2, 3, (3, 6), (2, 3), dilation=(1, 2))],
        lambda: [nn.Flatten(2), nn.Conv1d(2, 3, 4, padding="same")],
    ],
)
def test_convolutions_of_any_shape_stay_convolutions(layers, tmp_path):
    model, x = TimeDistributed(*layers()), torch.randn(2, 1, 2, 8, 40)
    if isinstance(model[0], nn.Flatten):
        model, x = model[1:], x.flatten(3)
    imported = through_a_file(model, x, tmp_path)
    torch.testing.assert_close(imported(x), model(x), atol=1e-4, rtol=0)
    assert not any(isinstance(each, nn.Linear) for each in imported.modules())


def by_hand(_, x):
    v, outputs = 0, []
    for step in x:
        outputs.append(v := 0.5 * v + step)
    return torch.stack(outputs)


@pytest.mark.parametrize(
    ("model", "words"),
    [
        (nn.Hardtanh(-400, 400), "hardtanh"),
        (hooked(spiking.LI(), lambda _, __, y: y.round()), "round"),
        (Model(lambda _, x: x - x.mean(0)), "mean across time"),
        (Model(lambda _, x: x * torch.arange(len(x))[:, None, None]), "differ between time steps"),
        (Model(lambda _, x: x * x), "mul by a signal"),
        (Model(lambda _, x: x if x.sum() > 0 else -x), "Python reads"),
        (
            Model(lambda _, x: x + torch.from_numpy(x.numpy())),
            "straight after weights|outside torch",
        ),
        (
            Model(lambda _, x: torch.stack([y * (1 + (n == 0)) for n, y in enumerate(x)])),
            "at every step",
        ),
        (Model(lambda m, x: torch.cat([m.a(y) for y in x.split(1)]), a=spiking.LIF()), "stateful"),
        (
            Model(lambda m, x: torch.stack([m.a(y[None])[0] for y in x]), a=spiking.LIF()),
            "stateful",
        ),
        (Model(by_hand), "from its first step to its last"),
        (started_at(0.4, neuron.LIFNode(step_mode="m")), "starts at another voltage"),
    ],
)
def test_what_nir_cannot_express_is_refused_by_name(model, words):
    with pytest.raises(ValueError, match=words):
        spiking.to_nir(model, torch.zeros(6, 2, 4))
