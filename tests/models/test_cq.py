import pytest
import torch
from torch import nn

from spiking.conversion import fold_batch_norm
from spiking.models import CQNet
from spiking.models.cq import CQRecipe


def test_the_network_is_the_authors():
    x, shapes = torch.rand(1, 1, 32, 32), []
    folded = fold_batch_norm(CQNet().layers)
    for layer in folded:
        x = layer(x)
        shapes += [tuple(x.shape[1:])] * isinstance(layer, nn.Conv2d | nn.AvgPool2d | nn.Linear)
    assert shapes[:5] == [(16, 28, 28), (32, 24, 24), (32, 12, 12), (32, 8, 8), (32, 4, 4)]
    assert shapes[5:] == [(128,), (2,)]
    assert sum(weight.numel() for weight in folded.parameters()) == 104_802


@pytest.mark.parametrize(("rows", "widths"), [(4, (4, 4, 4)), (62, (4, 4, 4, 6, 8))])
def test_any_montage_and_either_depth_converts_closely(rows, widths):
    network, x = CQNet(3, rows, 5, widths=widths, levels=0), torch.rand(6, 1, rows, 5)
    torch.optim.swa_utils.update_bn([x], network)
    expected = network.eval()(x)
    error = (network.spiking(800)(network.padded(x)) - expected).abs().mean()
    assert error < 0.2 * expected.std(0).mean()


def test_the_papers_input_is_the_density_times_the_gain_with_a_row_for_each_electrode():
    density = torch.tensor([[1e-4, 2e-4], [0, 1e-3], [1e-5, 0]]).view(1, 1, 3, 2)
    image = CQRecipe(input="psd").inputs(density, ["a", "b"])
    torch.testing.assert_close(image, torch.tensor([[[[0.3, 0, 0.03], [0.6, 1, 0]]]]))
