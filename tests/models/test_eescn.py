import pytest
import torch
from spikingjelly.activation_based import functional, layer, neuron, surrogate
from torch import nn

from spiking.models import EESCN
from spiking.models.eescn import EESCNRecipe


def test_has_the_papers_layers():
    model = EESCN(n_classes=3)
    assert [tuple(p.shape) for p in model.parameters() if p.dim() > 1] == [
        *((64, 4, 3, 3), (128, 64, 3, 3), (256, 128, 3, 3), (64, 256, 1, 1)),
        *((2304, 5184), (30, 2304)),
    ]
    assert sum(p.dim() == 0 for p in model.parameters()) == 7  # One time constant a layer.
    assert model(torch.randn(2, 3, 4, 9, 9)).shape == (2, 3)


def from_spikingjelly():
    def lif():
        return neuron.ParametricLIFNode(surrogate_function=surrogate.ATan(), detach_reset=True)

    layers = [lif()]
    for inputs, outputs, size in [(4, 8, 3), (8, 16, 3), (16, 32, 3), (32, 8, 1)]:
        conv = layer.Conv2d(inputs, outputs, size, padding=size // 2, bias=False)
        layers += [conv, layer.BatchNorm2d(outputs), lif()]
    layers += [layer.Flatten(), layer.Linear(8 * 81, 288, bias=False), lif()]
    layers += [layer.Linear(288, 20, bias=False), lif(), layer.VotingLayer(10)]
    network = nn.Sequential(*layers)
    functional.set_step_mode(network, "m")
    return network


@pytest.mark.parametrize("backend", ["reference", "cpu"])
def test_votes_and_gradients_equal_the_same_network_in_spikingjelly(backend):
    ours = EESCN(width=0.125, conv_dropout=0, dense_dropout=0, backend=backend).double()
    theirs = from_spikingjelly().double()
    with torch.no_grad():
        ours.hidden.weight *= 20  # Untrained, these two layers would be silent.
        ours.voters.weight *= 20
        for mine, other in zip(ours.parameters(), theirs.parameters(), strict=True):
            other.copy_(mine)
    frames, labels = 2 * torch.randn(3, 15, 4, 9, 9).double(), torch.tensor([0, 1, 1])
    votes, expected = ours(frames), theirs(frames.transpose(0, 1)).mean(0)
    assert votes.min() > 0
    torch.testing.assert_close(votes, expected)
    EESCNRecipe().loss(votes, labels).backward()
    (expected - torch.eye(2)[labels]).square().mean().backward()
    for mine, other in zip(ours.parameters(), theirs.parameters(), strict=True):
        assert other.grad.abs().sum() > 0
        torch.testing.assert_close(mine.grad, other.grad.reshape(mine.shape))


def test_dropout_keeps_one_mask_for_all_steps():
    dropout, ones = EESCN(width=0.05).dropout, torch.ones(4, 15, 1000)
    dropped = dropout(ones)
    assert (dropped == dropped[:, :1]).all()
    assert not (dropped[0] == dropped[1]).all()
    assert dropped.mean() == pytest.approx(1, abs=0.05)
    assert (dropout.eval()(ones) == 1).all()


def test_electrodes_land_on_their_cells():
    scaled = torch.randn(2, 15, 4, 3)
    frames = EESCNRecipe().inputs(scaled, ["O2", "Fp1", "T7"])
    assert frames.count_nonzero() == scaled.numel()
    for index, (row, column) in enumerate([(8, 5), (0, 3), (4, 0)]):
        assert torch.equal(frames[..., row, column], scaled[..., index])


def test_a_wrong_shape_is_named():
    with pytest.raises(ValueError, match=r"\[B, T, 4, 9, 9\]; got \(2, 4, 9, 9\)"):
        EESCN(width=0.05)(torch.zeros(2, 4, 9, 9))
