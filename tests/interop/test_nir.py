"""Graphs from other simulators, and ours through a file and back."""

import nir
import numpy as np
import pytest
import snntorch as snn
import torch
from spikingjelly.activation_based import functional, layer, neuron, nir_exchange
from torch import nn

import spiking
from spiking import TimeDistributed


def test_the_papers_neuron_gives_the_recorded_spikes_and_membrane(real_data):
    folder = real_data / "nir-paper"
    x, v, spikes = torch.tensor(np.loadtxt(folder / "lif_norse.csv", delimiter=",")).float().T
    model = spiking.from_nir(folder / "lif_norse.nir")
    with spiking.record(model, membranes=True) as recording:
        assert model(x[:, None, None]).flatten().equal(spikes)
    torch.testing.assert_close(recording.membranes["1"][0].flatten(), v)
    assert spikes.sum() == 4


def in_spikingjelly(graph, x):
    model, state, outputs = nir_exchange.import_from_nir(graph), None, []
    for step in x:
        output, state = model(step, state)
        outputs.append(output)
    return torch.stack(outputs)


def test_the_papers_recurrent_network_follows_nirs_equations(real_data):
    graph = nir.read(real_data / "nir-paper" / "braille_noDelay_bias_zero.nir")
    x, nodes = (torch.rand(60, 3, 12) < 0.2).double(), graph.nodes

    def run(cell, currents, feedback=None):
        i = v = z = np.zeros_like(currents[0])
        for current in currents:
            current = current + (z @ feedback.weight.T + feedback.bias if feedback else 0)
            i = i + 1e-4 / cell.tau_syn * (cell.w_in * current - i)
            v = v + 1e-4 / cell.tau_mem * (cell.v_leak - v + cell.r * i)
            z = v > cell.v_threshold
            v = np.where(z, cell.v_reset, v)
            yield z

    spikes = x.numpy()
    for weights, cell, feedback in ("fc1", "lif1.lif", "lif1.w_rec"), ("fc2", "lif2", None):
        currents = spikes @ nodes[weights].weight.T + nodes[weights].bias
        spikes = np.stack(list(run(nodes[cell], currents, nodes.get(feedback))))
    assert 0.02 < spikes.mean() < 0.9
    np.testing.assert_array_equal(spiking.from_nir(graph).double()(x).detach(), spikes)


def test_the_papers_cnn_follows_nirs_equations(real_data):
    graph = nir.read(real_data / "nir-paper" / "cnn_sinabs.nir")
    x, v, expected = (torch.rand(12, 2, 2, 34, 34) < 0.1).double(), {}, []
    for y in x:
        for node in (graph.nodes[str(n)] for n in range(13)):
            if isinstance(node, nir.IF):
                v[id(node)] = v.get(id(node), 0) + y
                y = (v[id(node)] > 1).double()
                v[id(node)] *= 1 - y
            elif isinstance(node, nir.SumPool2d):
                y = 4 * nn.functional.avg_pool2d(y, 2)
            elif isinstance(node, nir.Conv2d):
                y = torch.conv2d(y, torch.tensor(node.weight).double(), None, list(node.stride), 1)
            elif isinstance(node, nir.Affine):
                y = y.flatten(1) @ torch.tensor(node.weight).double().T
        expected.append(y)
    assert spiking.from_nir(graph, dt=1).double()(x).equal(torch.stack(expected))
    assert torch.stack(expected).any()


def normalised(kind, *given):
    norm = kind(*given)
    for each in *norm.parameters(), norm.running_mean, norm.running_var:
        each.data.uniform_(0.3, 1)
    return norm


def jelly(step_mode):
    theirs = nn.Sequential(
        *(layer.Conv2d(2, 4, 3), normalised(layer.BatchNorm2d, 4), neuron.LIFNode(v_threshold=0.5)),
        *(layer.MaxPool2d(2), layer.Flatten(), layer.Linear(16, 9), neuron.CUBALIFNode()),
    )
    functional.set_step_mode(theirs, step_mode)
    return spiking.from_spikingjelly(theirs)


def between(*layers):
    return [spiking.IF(), TimeDistributed(*layers), spiking.LI()]


def dense(*layers):
    return [nn.Flatten(2), nn.Linear(72, 8), *layers]


ZERO = {"reset_mechanism": "zero", "reset_delay": False}
NETWORKS = {
    "groups": lambda: between(nn.Conv2d(2, 4, 3, groups=2, dilation=2, padding="same")),
    "oblong": lambda: between(nn.Conv2d(2, 3, (1, 3), (2, 1)), nn.Conv2d(3, 3, 2), nn.AvgPool2d(2)),
    "reflected": lambda: between(nn.Conv2d(2, 3, 3, padding=1, padding_mode="reflect")),
    "transposed": lambda: between(nn.ConvTranspose2d(2, 3, 2), normalised(nn.BatchNorm2d, 3)),
    "max": lambda: between(nn.MaxPool2d(3, 2, 1)),
    "uneven max": lambda: between(nn.AdaptiveMaxPool2d(4)),
    "adaptive": lambda: between(nn.AdaptiveAvgPool2d(2)),
    "ceiling": lambda: between(nn.AvgPool2d(4, ceil_mode=True)),
    "cuba": lambda: dense(spiking.CubaLIF(5, 3), nn.Linear(8, 3), spiking.LI(4)),
    "synapse": lambda: dense(spiking.IIRSynapse(), spiking.LIF(v_threshold=0.3)),
    "recurrent": lambda: dense(spiking.Recurrent(spiking.LIF(v_threshold=0.3), 8, bias=True)),
    "spikingjelly": lambda: jelly("m"),
    "snntorch": lambda: spiking.from_snntorch(
        nn.Sequential(
            *(nn.Flatten(), nn.Linear(72, 8), snn.Leaky(0.9, reset_mechanism="zero")),
            *(snn.Synaptic(0.5, 0.8, **ZERO), snn.RLeaky(0.7, linear_features=8, **ZERO)),
        )
    ),
}


@pytest.mark.parametrize("name", NETWORKS)
def test_through_a_file_and_back(name, tmp_path):
    model, x = NETWORKS[name](), 2 * torch.randn(15, 3, 2, 6, 6)
    model = (nn.Sequential(*model) if isinstance(model, list) else model).eval()
    expected = model(x).flatten(2)
    assert expected.std() > 0
    for _ in range(2):
        nir.write(tmp_path / "model.nir", spiking.to_nir(model, x, dt=1e-3))
        model = spiking.from_nir(tmp_path / "model.nir", dt=1e-3)
        torch.testing.assert_close(model(x).flatten(2), expected)


def test_pooling_along_one_axis():
    model = nn.Sequential(
        *between(nn.MaxPool1d(2), nn.AvgPool1d(3, 1, 1), nn.Conv1d(2, 2, 2, groups=2))
    )
    x = 2 * torch.randn(15, 3, 2, 12)
    torch.testing.assert_close(spiking.from_nir(spiking.to_nir(model, x))(x), model(x))


def test_a_network_of_single_steps():
    model, x = jelly("s").eval(), 2 * torch.randn(15, 3, 2, 6, 6)
    expected = torch.stack([model(step) for step in x])
    assert spiking.from_nir(spiking.to_nir(model, x))(x).equal(expected)


@pytest.mark.parametrize("name", ["synapse", "recurrent"])
def test_spikingjelly_runs_the_loops_alike(name):
    model, x = nn.Sequential(*NETWORKS[name](), spiking.CubaLIF()), 2 * torch.randn(25, 3, 72)
    assert in_spikingjelly(spiking.to_nir(model, x), x).equal(model(x))
    assert model(x).std() > 0


def test_a_synapse_can_be_two_integrators():
    graph = spiking.to_nir(spiking.IIRSynapse(), torch.zeros(2, 1, 3), synapse="LI")
    assert list(graph.nodes) == ["input", "li", "li_1", "output"]


def test_nir_fires_above_its_threshold_where_we_fire_at_ours():
    x = torch.full((12, 1, 1), 0.5)
    assert spiking.from_nir(spiking.to_nir(spiking.IF(), x, dt=1), dt=1)(x).sum() == 6
    assert (
        spiking.from_nir(nir.NIRGraph.from_list(nir.IF(np.ones(1), np.ones(1), np.zeros(1))), dt=1)(
            x
        ).sum()
        == 4
    )


def test_a_graph_inside_a_graph():
    model = nn.Sequential(spiking.Recurrent(spiking.IF(), 4), nn.Linear(4, 4))
    x = torch.randn(9, 2, 4)
    inner = [spiking.to_nir(each, x) for each in model]
    ends = {"in": nir.Input(np.array([4])), "out": nir.Output(np.array([4]))}
    graph = nir.NIRGraph(
        ends | {"a": inner[0], "b": inner[1]}, [("in", "a"), ("a", "b"), ("b", "out")]
    )
    torch.testing.assert_close(spiking.from_nir(graph)(x), model(x))


def test_what_cannot_be_imported_is_named():
    one = np.ones(2)
    for graph, message in (
        (nir.NIRGraph.from_list(nir.Delay(1.5e-4 * one)), r"delay \(Delay\) .* no multiple of dt"),
        (nir.NIRGraph.from_list(nir.LI(1e-5 * one, one, one)), "smaller dt"),
    ):
        with pytest.raises(ValueError, match=message):
            spiking.from_nir(graph)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (spiking.ALIF(), r"\(ALIF\) has dynamics that NIR has no node for"),
        (spiking.NormalisedLIF(4), "no node for"),
        (TimeDistributed(nn.MaxPool1d(2)), "must get spikes"),
        (spiking.from_snntorch(snn.Leaky(0.9)), "reset_mechanism='zero'"),
    ],
)
def test_what_cannot_be_exported_is_named(model, message):
    with pytest.raises(ValueError, match=message):
        spiking.to_nir(model, torch.zeros(5, 2, 3, 4))
