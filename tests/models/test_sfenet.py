import pytest
import torch
from downloads import GENEVA

import spiking
from spiking.models import SFENet
from spiking.models.sfenet import fold

NINE, FIRST, LAST = range(9), range(5), range(8, 3, -1)
MUSE = ["TP9", "AF7", "AF8", "TP10"]


def cells(rows, columns):
    """Each is labelled with its row and column."""
    return [[10 * row + column for column in columns] for row in rows]


@pytest.mark.parametrize(
    ("kind", "layers"),
    [
        ("left", [cells(NINE, FIRST), cells(NINE, LAST)]),
        ("right", [cells(NINE, LAST), cells(NINE, FIRST)]),
        ("up", [cells(FIRST, NINE), cells(LAST, NINE)]),
        ("down", [cells(LAST, NINE), cells(FIRST, NINE)]),
        ("full", [cells(NINE, NINE), cells(NINE, NINE[::-1])]),
        ("none", [cells(NINE, NINE)]),
    ],
)
def test_each_fold_on_a_labelled_grid(kind, layers):
    assert fold(torch.tensor([cells(NINE, NINE)]), kind).tolist() == [layers]


def test_the_left_fold_lays_each_electrode_on_its_twin():
    names = GENEVA.split()
    left, right = fold(SFENet(names, 1, interpolation="none").weights, "left").unbind(1)
    for one, other in [("F3", "F4"), ("T7", "T8"), ("Fp1", "Fp2"), ("Cz", "Cz")]:
        assert left[names.index(one)].sum() == 1
        assert left[names.index(one)].equal(right[names.index(other)])


@pytest.mark.parametrize(
    ("branches", "majority", "mean"),
    [
        ([[0.6, 0.4, 0]] * 3 + [[0, 1, 0]] * 2, 0, 1),
        ([[0.6, 0.4, 0]] * 2 + [[0, 0.5 + 1e-3, 0.5]] * 2 + [[0, 0, 1]], 1, 2),
    ],
    ids=["outvoted", "tied"],
)
def test_votes(branches, majority, mean):
    for vote, winner in ("majority", majority), ("mean", mean):
        network = SFENet(MUSE, 1, 3, vote=vote, hidden=1)
        network.branch_logits = lambda _: torch.tensor([branches]).log()
        assert network(None).argmax() == winner
        assert network(None).sum().item() == pytest.approx(1)


@pytest.mark.parametrize("spikes", [False, True])
def test_each_branch_learns_as_if_it_were_alone(spikes):
    options = {"n_bands": 2, "hidden": 16, "dropout": 0.0, "spiking": spikes}
    both, alone = (SFENet(MUSE, 21, branches=b, **options) for b in (["up", "full"], ["full"]))
    both.branches[1].dense[0].weight.data *= 4  # So that its few neurons fire at once.
    alone.branches[0].load_state_dict(both.branches[1].state_dict())
    x, labels = 2 * torch.randn(4, 21, 2, 4), torch.tensor([0, 1, 1, 0])
    for network in (both, alone):
        network.loss(x, labels).backward()
    for shared, own in zip(both.branches[1].parameters(), alone.parameters(), strict=True):
        assert own.grad.abs().sum() > 0
        torch.testing.assert_close(2 * shared.grad, own.grad)
    assert any(isinstance(layer, spiking.SpikeConv2d) for layer in both.modules()) == spikes


@pytest.mark.parametrize("channels", [["Fz", "ECG"], ["T3", "T7"], []])
def test_channels_must_be_different_electrodes(channels):
    with pytest.raises(ValueError, match="different scalp electrodes"):
        SFENet(channels, 1)


def test_two_frames_get_the_right_weight_gradient_in_bfloat16():
    """torch's own kernel reads memory that it has not written, so that is filled with NaN."""
    layer = SFENet(MUSE, 16, branches=["up"], hidden=4).branches[0].convolutions[12]
    x, upstream = torch.randn(4, 16, 2, 5, 9), torch.randn(4, 32, 2, 5, 9)
    expected = torch.autograd.grad(torch.conv3d(x, layer.weight, padding=1), layer.weight, upstream)
    for _ in range(3):
        with torch.autocast("cpu", torch.bfloat16):
            y = layer(x)
        spoiled = [torch.full((2**size,), -1) for size in range(5, 18) for _ in range(6)]
        del spoiled
        found = torch.autograd.grad(y, layer.weight, upstream.bfloat16())
        assert (found[0] - expected[0]).norm() <= 0.02 * expected[0].norm()
