import pytest
import torch
from torch import nn

import spiking
from spiking import functional, plots
from spiking.conversion import ClampQuantize, convert
from spiking.models import EESCN


def test_it_keeps_what_the_layers_compute_and_leaves_no_trace(backend):
    neurons = spiking.LIF(batch_first=True, backend=backend)
    model, x = nn.Sequential(nn.Linear(3, 5), neurons, nn.Linear(5, 7)), 4 * torch.randn(2, 12, 3)
    spikes, _, trace = functional.lif(model[0](x).transpose(0, 1), return_membrane=True)
    with spiking.record(model, spikes=True, membranes=True) as seen, spiking.stateful(model):
        for chunk in x.split(6, 1):
            model(chunk)
    model(x)
    assert torch.cat(seen.spikes["1"]).equal(spikes.bool())
    torch.testing.assert_close(torch.cat(seen.membranes["1"]), trace)
    assert seen.rates == {"1": pytest.approx(spikes.mean().item())}
    assert (seen.multiply_adds, seen.additions) == ({"0": 24 * 15}, {"2": 7 * spikes.sum()})
    assert len(plots.traces(trace[:, 0], 3).axes[0].lines) == 3


def test_a_spike_in_a_corner_crosses_fewer_synapses():
    conv, x = nn.Conv2d(4, 6, 3, padding=1, groups=2), torch.zeros(1, 4, 5, 5)
    x[0, 0, 0, 0] = x[0, 3, 2, 2] = 1
    with spiking.record(conv) as seen:
        conv(x)
    assert seen.additions == {"": 3 * 4 + 3 * 9}


def test_fused_networks_and_the_reservoir():
    network, frames = EESCN(width=0.05).eval(), 3 * torch.randn(2, 4, 4, 9, 9)
    with spiking.record(network, membranes=True) as seen:
        network(frames)
    assert seen.membranes["blocks.0.neuron"][0].shape == (4, 2, 9, 9, 3)

    snn, x = (
        convert(nn.Sequential(nn.Linear(4, 8), ClampQuantize(), nn.Linear(8, 2))),
        torch.rand(3, 4),
    )
    with spiking.record(snn) as seen:
        snn(x)
    assert (sum(seen.additions.values()), seen.multiply_adds) == (
        snn.simulate(x).additions.sum(),
        {},
    )

    cube = spiking.Reservoir(torch.rand(8, 3), 5, v_threshold=0.4)
    with spiking.record(cube) as seen:
        raster = cube(torch.rand(50, 2, 8) < 0.3, raster=True).raster
    assert seen.additions[""] == raster[..., cube.sources].sum()


@pytest.mark.parametrize(
    "options", [{}, {"stride": 2, "padding": 1, "output_padding": 1, "groups": 2}]
)
def test_a_transposed_convolution_counts_what_its_spikes_reach(options):
    layer, x = torch.nn.ConvTranspose2d(2, 4, 3, bias=False, **options), torch.rand(3, 2, 5, 5)
    torch.nn.init.ones_(layer.weight)
    with spiking.record(layer) as recording:
        reached = layer(x.round()).sum()
        layer(x)
    assert recording.additions == {"": reached}
    assert recording.multiply_adds == {"": x.numel() * 9 * 4 // layer.groups}


@pytest.mark.parametrize(
    ("layer", "inputs"),
    [
        (torch.nn.GRU(4, 6, 2, bidirectional=True), 1),
        (torch.nn.LSTMCell(4, 6), 1),
        (torch.nn.MultiheadAttention(4, 2), 3),
    ],
    ids=["GRU", "LSTMCell", "attention"],
)
def test_other_weighted_layers_count_as_in_torchs_own_counter(layer, inputs):
    from torch.utils.flop_counter import FlopCounterMode

    x = torch.randn(5, 4) if isinstance(layer, torch.nn.LSTMCell) else torch.randn(5, 3, 4)
    with spiking.record(layer) as recording, FlopCounterMode(display=False) as counter:
        layer(*[x] * inputs)
    assert recording.multiply_adds == {"": counter.get_total_flops() // 2}


@pytest.mark.parametrize("wants", [(False, True), (True, False), (True, True)])
def test_nested_recordings_keep_what_each_asked_for(wants):
    layer, x = spiking.LIF(), torch.randn(5, 4)
    with spiking.record(layer, membranes=wants[0]) as outer:
        with spiking.record(layer, membranes=wants[1]) as inner:
            layer(x)
        layer(x)
    assert [len(each.membranes.get("", ())) for each in (outer, inner)] == [2 * wants[0], wants[1]]
