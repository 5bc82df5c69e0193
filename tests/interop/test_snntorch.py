import copy

import pytest
import snntorch as snn
import torch
from comparing import assert_near
from snntorch import surrogate
from torch import nn
from torch.nn.utils import prune

import spiking

pytestmark = pytest.mark.filterwarnings("error:spiking is using")
CELLS = {
    "Leaky": lambda **k: snn.Leaky(torch.rand(6), learn_beta=True, graded_spikes_factor=2.0, **k),
    "Synaptic": lambda **k: snn.Synaptic(0.5, 0.8, learn_alpha=True, **k),
    "Lapicque": lambda reset_delay, **k: snn.Lapicque(0.6, threshold=0.4, **k),
    "RLeaky": lambda **k: snn.RLeaky(0.8, linear_features=6, learn_threshold=True, **k),
    "one to one": lambda **k: snn.RLeaky(0.8, torch.randn(6), all_to_all=False, **k),
}


def looped(net, x):
    steps = [net(step) for step in x]
    if torch.is_tensor(steps[0]):
        return torch.stack(steps)
    return tuple(map(torch.stack, zip(*steps, strict=True)))


def assert_alike(theirs, x, ours=None):
    ours, results = ours or spiking.from_snntorch(theirs), []
    for net, outputs in (ours, ours(x)), (theirs, looped(theirs, x)):
        outputs = [outputs] if torch.is_tensor(outputs) else outputs
        sum((each * each.detach().cos()).sum() for each in outputs).backward()
        named = {name.rpartition(".")[2] + name[0]: p for name, p in net.named_parameters()}
        results.append([*outputs, *(named[name].grad for name in sorted(named))])
    assert results[1][0].std() > 0
    assert_near(*results)


@pytest.mark.parametrize("delay", [True, False])
@pytest.mark.parametrize("reset", ["subtract", "zero", "none"])
@pytest.mark.parametrize("name", CELLS)
def test_each_neuron_with_each_reset(name, reset, delay):
    cell = CELLS[name](reset_mechanism=reset, reset_delay=delay, init_hidden=True, output=True)
    assert_alike(nn.Sequential(nn.Linear(4, 6), cell), 2 * torch.randn(20, 3, 4))


@pytest.mark.parametrize("name", ["fast_sigmoid", "sigmoid", "straight_through_estimator"])
def test_surrogates(name):
    cell = snn.Leaky(0.9, spike_grad=getattr(surrogate, name)(), init_hidden=True)
    assert_alike(nn.Sequential(nn.Linear(4, 6), cell), 2 * torch.randn(20, 3, 4))


@pytest.mark.parametrize("training", [True, False])
def test_a_convolutional_network_whose_batch_norm_sees_one_step_at_a_time(training):
    block = nn.Conv2d(2, 3, 3, bias=False), nn.BatchNorm2d(3), nn.MaxPool2d(2)
    theirs = nn.Sequential(
        nn.Sequential(*block, snn.Leaky(0.5, init_hidden=True)),
        *(nn.Flatten(), nn.Linear(12, 5), nn.Softmax(1), snn.Leaky(0.9, init_hidden=True)),
    ).train(training)
    ours, x = spiking.from_snntorch(theirs), 3 * torch.randn(9, 4, 2, 6, 6)
    assert_near([ours(x)], [looped(theirs, x)])
    torch.testing.assert_close(ours.state_dict(), theirs.state_dict())


@pytest.mark.parametrize("name", CELLS)
def test_a_checkpoint_loads_into_a_network_that_has_run(name):
    old, new = (
        nn.Sequential(nn.Linear(4, 6), CELLS[name](init_hidden=True, reset_delay=True))
        for _ in "ab"
    )
    x = 2 * torch.randn(20, 3, 4)
    looped(old, x)
    ours = spiking.from_snntorch(old)
    ours.load_state_dict(new.state_dict())
    assert_alike(new, x, ours := copy.deepcopy(ours))
    whole = ours(x)
    with spiking.stateful(ours):
        assert_near([torch.cat([ours(chunk) for chunk in x.split(7)])], [whole])


def with_feedback(layer):
    cell = snn.RLeaky(0.9, linear_features=4)
    cell.recurrent = layer
    return cell


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: [snn.Alpha(0.9, 0.8)], r"Layer 0 \(Alpha\).*has only Leaky"),
        (lambda: [snn.Leaky(0.9, state_quant=abs)], "state_quant"),
        (lambda: [snn.Leaky(0.9)] * 2, "several places"),
        (lambda: [snn.Leaky(0.9, output=True), nn.ReLU()], "must come last"),
        (lambda: [snn.RLeaky(0.9, conv2d_channels=2, kernel_size=3)], "convolution"),
        (lambda: [snn.LeakyParallel(4, 4, beta=0.9)], "whole sequences"),
        (lambda: [with_feedback(type("Own", (nn.Linear,), {})(4, 4))], "not a plain nn.Linear"),
        (lambda: [with_feedback(prune.identity(nn.Linear(4, 4), "weight"))], "spiking.compile"),
        (lambda: [nn.ModuleList([snn.Leaky(0.9)])], "a way of its own"),
    ],
)
def test_what_cannot_convert_is_named(make, message):
    with pytest.raises(ValueError, match=message):
        spiking.from_snntorch(nn.Sequential(*make()))
