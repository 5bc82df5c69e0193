import copy

import loops
import pytest
import torch
from comparing import assert_equal
from torch import nn

from spiking.conversion import ClampQuantize, _network, convert, fold_batch_norm
from spiking.kernels.special import rate_network


def with_statistics(cnn, x):
    for layer in cnn.modules():
        if isinstance(layer, nn.BatchNorm1d | nn.BatchNorm2d) and layer.affine:
            nn.init.uniform_(layer.weight, -1, 1)
            nn.init.uniform_(layer.bias, 0, 0.5)
    torch.optim.swa_utils.update_bn([x], cnn)
    return cnn.eval()


def dyadic(cnn):
    """Sums of such weights are exact in any order."""
    for parameter in cnn.parameters():
        parameter.data = torch.randint(-20, 25, parameter.shape) / 64
    return cnn


def users_cnn(activation):
    return nn.Sequential(
        nn.Sequential(nn.Conv2d(2, 6, 3, padding=1, bias=False), nn.BatchNorm2d(6), activation()),
        nn.AvgPool2d(2),
        nn.Dropout(0.5),
        nn.Flatten(),
        nn.Linear(54, 12),
        nn.BatchNorm1d(12, affine=False),
        activation(),
        nn.Linear(12, 3),
    )


def test_rounding_and_its_straight_through_gradient():
    x = torch.tensor([-0.3, 0.1, 0.25, 0.6, 0.99, 1.7], requires_grad=True)
    assert ClampQuantize(4)(x).tolist() == [0, 0, 0.25, 0.5, 0.75, 1]
    assert ClampQuantize(4, round_up=True)(x).tolist() == [0, 0.25, 0.25, 0.75, 1, 1]
    assert ClampQuantize(5, nearest=True)(x).tolist() == pytest.approx([0, 0.2, 0.2, 0.6, 1, 1])
    assert_equal(ClampQuantize()(x), x.clamp(0, 1))
    ClampQuantize(4)(x).backward(torch.arange(6.0))
    assert x.grad.tolist() == [0, 1, 2, 3, 4, 0]


def test_folding_follows_the_papers_equations():
    linear, norm = nn.Linear(1, 1), nn.BatchNorm1d(1, eps=1.0)
    values = {linear.weight: 4, linear.bias: 7, norm.weight: 6, norm.bias: 0.5}
    for tensor, value in (values | {norm.running_mean: 5, norm.running_var: 3}).items():
        tensor.data.fill_(value)
    (folded,) = fold_batch_norm(nn.Sequential(linear, norm))
    assert (folded.weight.item(), folded.bias.item()) == (3 * 4, 3 * (7 - 5) + 0.5)


def test_folded_and_unfolded_outputs_agree_and_the_cnn_is_left_alone():
    x = torch.rand(16, 2, 6, 6, dtype=torch.float64)
    cnn = with_statistics(users_cnn(nn.ReLU).double(), x).train()
    before, folded = copy.deepcopy(cnn.state_dict()), fold_batch_norm(cnn)
    convert(cnn, calibration=x)
    assert cnn.training
    assert_equal(cnn.state_dict(), before)
    assert not any("Norm" in type(layer).__name__ for layer in folded)
    torch.testing.assert_close(folded(x), cnn.eval()(x), rtol=0, atol=1e-12)


@pytest.mark.parametrize("backend", ["cpu", "reference"])
def test_the_encoder_fires_floor_x_t_times_and_evenly(backend):
    mirror = nn.Linear(5, 5, bias=False)
    nn.init.eye_(mirror.weight)
    x = torch.tensor([[0, 0.09375, 0.375, 0.5, 1]])
    run = convert(nn.Sequential(mirror), 10, backend=backend).simulate(x)
    counts = (run.outputs[:, 0] * torch.arange(1, 11)[:, None]).round()
    assert counts[-1].tolist() == [0, 0, 3, 5, 10]
    assert counts[:, 2].tolist() == [0, 0, 1, 1, 1, 2, 2, 3, 3, 3]
    assert (run.additions.tolist(), run.multiply_adds) == ([18 * 5], 25)


@pytest.mark.parametrize("backend", ["cpu", "reference"])
def test_half_charged_neurons_round_their_counts_to_the_nearest(backend, monkeypatch):
    monkeypatch.setattr(_network, "_CPU_CHUNK_VALUES", 40)  # Only the first chunk is charged.
    mirror = nn.Linear(5, 5, bias=False)
    nn.init.eye_(mirror.weight)
    x = torch.tensor([[0.03125, 0.09375, 0.375, 0.4375, 1]])
    network = convert(nn.Sequential(mirror), 10, half_charged=True, backend=backend)
    assert (network(x) * 10).round().tolist() == [[0, 1, 4, 4, 10]]


def test_half_charged_neurons_come_closer_in_a_few_steps():
    x = torch.rand(32, 2, 6, 6)
    cnn = with_statistics(users_cnn(ClampQuantize), x)
    plain, charged = (convert(cnn, 32, half_charged=each)(x) - cnn(x) for each in (False, True))
    assert charged.abs().mean() < plain.abs().mean() / 2


def test_additions_leave_out_synapses_beyond_the_edge():
    cnn = nn.Sequential(nn.Conv2d(1, 2, 3, padding=1))
    x = torch.zeros(2, 1, 4, 4)
    x[0, 0, 0, 0], x[1, 0, 1, 1] = 1, 0.5
    run = convert(cnn, 8).simulate(x)
    assert (run.additions.tolist(), run.multiply_adds) == ([8 * 4 * 2, 4 * 9 * 2], 16 * 9 * 2)


def tail(features):
    return ClampQuantize(), nn.Flatten(), nn.Linear(features, 3)


FUSED = {
    "pooled": (
        (1, 11, 13),
        lambda: [
            *(nn.Conv2d(1, 17, 5), ClampQuantize(), nn.AvgPool2d(2)),
            *(nn.Conv2d(17, 40, 3, padding="same"), *tail(480)),
        ],
    ),
    "strided": ((3, 9, 10), lambda: [nn.Conv2d(3, 5, (2, 5), (3, 2), (3, 1)), *tail(100)]),
    "gaps": ((2, 7, 7), lambda: [nn.Conv2d(2, 4, 1, 3, bias=False), *tail(36)]),
    "1-D": ((2, 20), lambda: [nn.AvgPool1d(2), nn.Conv1d(2, 3, 4, 2, 1), *tail(15)]),
    "dense": ((100,), lambda: [nn.Linear(100, 90), *tail(90)]),
    "maps out": ((2, 5, 4), lambda: [nn.Conv2d(2, 3, 2)]),
}


@pytest.mark.parametrize("case", FUSED)
@pytest.mark.parametrize("half_charged", [False, True])
def test_the_whole_network_kernel_equals_the_reference(
    each_instruction_set, monkeypatch, case, half_charged
):
    shape, layers = FUSED[case]
    cnn, x = dyadic(nn.Sequential(*layers())), torch.randint(0, 17, (3, *shape)) / 16
    expected = convert(cnn, 20, half_charged=half_charged, backend="reference").simulate(x)
    monkeypatch.delattr(_network.ConvertedNetwork, "_in_chunks")
    network = convert(cnn, 20, half_charged=half_charged)
    assert expected.outputs[-1].std(0).min() > 0
    assert_equal(vars(network.simulate(x)), vars(expected))
    assert_equal(network(x), expected.outputs[-1])
    assert network(x[:0]).shape == expected.outputs[-1, :0].shape


def test_chunks_equal_a_plain_loop_over_time(monkeypatch):
    monkeypatch.delattr(rate_network, "run")  # It has no dilation.
    monkeypatch.setattr(_network, "_CPU_CHUNK_VALUES", 2000)
    layers = nn.Conv2d(2, 4, 3, dilation=2), ClampQuantize(), nn.AvgPool2d(2), *tail(16)[1:]
    cnn, x = dyadic(nn.Sequential(*layers)), torch.randint(0, 17, (5, 2, 8, 8)) / 16
    assert_equal(convert(cnn, 37)(x), loops.converted(cnn, x, 37))


@pytest.mark.parametrize(
    "activation", [ClampQuantize, lambda: nn.Hardtanh(0, 2), lambda: nn.ReLU(inplace=True)]
)
def test_a_users_cnn_is_approached_as_the_steps_grow(activation):
    x = torch.rand(32, 2, 6, 6)
    cnn = with_statistics(users_cnn(activation), x)
    outputs = convert(cnn, 800, calibration=x).simulate(x).outputs
    errors = (outputs - cnn(x)).abs().mean((1, 2)) / cnn(x).std(0).mean()
    assert errors[799] < 0.05
    assert errors[799] < errors[79] / 4 < errors[7] / 16


@pytest.mark.parametrize(
    ("layers", "message"),
    [
        ([nn.Conv2d(1, 1, 1), nn.MaxPool2d(2)], r"Layer 1 \(MaxPool2d\).*average pooling"),
        ([nn.Linear(1, 1), nn.ReLU()], "pass calibration="),
        ([nn.Linear(1, 1), nn.Hardtanh()], "must start at 0"),
        ([nn.Linear(1, 1), nn.Linear(1, 1)], "needs an activation before it"),
        ([nn.Linear(1, 1), nn.ReLU6(), nn.BatchNorm1d(1)], "straight after a convolution"),
        ([nn.Linear(1, 1), nn.BatchNorm1d(1, track_running_stats=False)], "track_running_stats"),
        ([nn.Flatten()], "no convolution or linear layer"),
    ],
)
def test_what_cannot_be_converted_is_named(layers, message):
    with pytest.raises(ValueError, match=message):
        convert(nn.Sequential(*layers))


def test_other_mistakes():
    with pytest.raises(TypeError, match=r"must be an nn\.Sequential"):
        convert(nn.Linear(1, 1))
    with pytest.raises(ValueError, match="round_up must be false to round to the nearest"):
        ClampQuantize(4, round_up=True, nearest=True)
    for value in (-0.1, 1.1, torch.nan):
        with pytest.raises(ValueError, match=r"must lie in 0\.\.1"):
            convert(nn.Sequential(nn.Linear(1, 1)))(torch.tensor([[value]]))
