import torch
from torch import nn

from spiking.models import EESCN
from spiking.models.cnn_rnn import CNNRNN, _Recurrent


def test_a_recurrent_layer_is_torchs_rnn_at_every_position():
    ours, rnn, x = _Recurrent(5), nn.RNN(5, 5, bias=False), torch.randn(7, 2, 3, 3, 5)
    rnn.load_state_dict({"weight_ih_l0": torch.eye(5), "weight_hh_l0": ours.feedback.weight})
    torch.testing.assert_close(ours(x), rnn(x.flatten(1, 3))[0].view(x.shape))


def test_has_eescns_layers_and_a_matrix_for_each_time_constant():
    def shapes(model, feedback):
        chosen = [p for name, p in model.named_parameters() if ("feedback" in name) == feedback]
        return [tuple(p.shape) for p in chosen if p.dim()]

    model = CNNRNN(3)
    assert shapes(model, False) == shapes(EESCN(3), False)
    assert shapes(model, True) == [(n, n) for n in (4, 64, 128, 256, 64, 2304, 30)]


def test_a_segments_scores_lie_from_0_to_1_and_depend_on_it_alone():
    model, frames = CNNRNN(3, width=0.1).eval(), 50 * torch.randn(4, 6, 4, 9, 9)
    scores = model(frames)
    assert scores.shape == (4, 3)
    assert 0 <= scores.min() < scores.max() <= 1
    torch.testing.assert_close(model(frames[2:3]), scores[2:3])
