import copy

import pytest
import torch
import twins
from comparing import assert_near
from memory import kept_bytes
from torch.utils.checkpoint import checkpoint

import spiking
from spiking.models import EESCN
from spiking.models.eescn import EESCNRecipe, vote_loss


def test_has_the_papers_layers():
    model = EESCN(n_classes=3)
    assert [tuple(p.shape) for p in model.parameters() if p.dim() > 1] == [
        *((64, 4, 3, 3), (128, 64, 3, 3), (256, 128, 3, 3), (64, 256, 1, 1)),
        *((2304, 5184), (30, 2304)),
    ]
    assert sum(p.dim() == 0 for p in model.parameters()) == 7  # One time constant a layer.
    assert model(torch.randn(2, 3, 4, 9, 9)).shape == (2, 3)


def lively(width=0.125, **options):
    model = EESCN(width=width, **options).double()
    with torch.no_grad():
        model.hidden.weight *= 20  # Untrained, these two layers would be silent.
        model.voters.weight *= 20
    return model


def frames(batch=3, steps=15):
    return 2 * torch.randn(batch, steps, 4, 9, 9).double()


def loss_and_gradients(network, inputs, parameters):
    torch.manual_seed(1)
    votes = network(inputs)
    loss = vote_loss(votes, torch.arange(len(inputs)) % 2)
    found = [votes, loss, *torch.autograd.grad(loss, list(parameters))]
    assert all(tensor.abs().sum() > 0 for tensor in found)
    return [tensor.detach().flatten() for tensor in found]


@pytest.mark.parametrize("backend", ["reference", "cpu"])
@pytest.mark.parametrize("build", [twins.from_loops, twins.from_spikingjelly])
def test_equals_the_same_network_in_plain_pytorch_and_in_spikingjelly(build, backend):
    ours, inputs = lively(conv_dropout=0, dense_dropout=0, backend=backend), frames()
    theirs = build(ours)
    for training in (True, False):
        found = loss_and_gradients(ours.train(training), inputs, twins.our_parameters(ours))
        assert_near(found, loss_and_gradients(theirs.train(training), inputs, theirs.parameters()))
        assert_near(list(ours.buffers()), list(theirs.buffers()))
        for network in (ours, theirs):  # Or it would be silent in evaluation.
            torch.optim.swa_utils.update_bn([inputs], network)


def test_dropout_is_the_same_on_each_back_end():
    models = [lively(backend=backend) for backend in ("cpu", "reference")]
    models[1].load_state_dict(models[0].state_dict())
    inputs = frames(steps=20)
    assert_near(*(loss_and_gradients(model, inputs, model.parameters()) for model in models))


def test_dense_dropout_keeps_one_mask_for_all_steps_and_the_mean():
    model, seen = EESCN(width=0.25), []
    torch.nn.init.ones_(model.voters.weight)
    model.hidden_neuron.register_forward_hook(lambda _, __, spikes: torch.ones_like(spikes))
    model.voter_neuron.register_forward_pre_hook(lambda _, inputs: seen.append(inputs[0][..., 0]))
    model(frames(8).float())
    assert (seen[0] == seen[0][:, :1]).all()
    assert seen[0][:, 0].std() > 0
    assert seen[0].mean().item() == pytest.approx(576, rel=0.05)


def test_checkpointing_and_compiling_change_nothing():
    torch.compiler.reset()
    model, inputs = lively(), frames()
    expected = loss_and_gradients(model, inputs, model.parameters())
    compiled = torch.compile(model, fullgraph=True, backend="aot_eager")
    for network in (lambda x: checkpoint(model, x, use_reentrant=False), compiled):
        assert_near(loss_and_gradients(network, inputs, model.parameters()), expected)


def test_chunks_give_what_one_call_gives():
    model, inputs = lively(), frames(steps=20)
    torch.optim.swa_utils.update_bn([inputs], model)
    expected = copy.deepcopy(model).eval()(inputs)
    with spiking.stateful(model.eval()):
        votes = [model(chunk) for chunk in inputs.split(10, 1)]
    assert expected.min() > 0
    torch.testing.assert_close(sum(votes) / 2, expected)


def test_keeps_a_fifth_of_spikingjellys_bytes():
    ours, inputs = EESCN(), torch.randn(2, 15, 4, 9, 9)
    theirs = twins.from_spikingjelly(ours)
    assert 5 * kept_bytes(lambda: ours(inputs)) <= kept_bytes(lambda: theirs(inputs))


def test_no_layer_copies_its_maps_into_another_layout():
    model, inputs = EESCN(width=0.25), torch.randn(2, 15, 4, 9, 9)
    with torch.profiler.profile(record_shapes=True) as profiler:
        model(inputs).sum().backward()
    copied = [event.input_shapes[0] for event in profiler.events() if event.name == "aten::copy_"]
    maps = [shape for shape in copied if shape[:1] == [30] or shape[:2] == [2, 15]]
    assert max(torch.Size(shape).numel() for shape in maps) == inputs.numel()


def test_trains_under_autocast():
    model = lively().float()
    with torch.autocast("cpu", torch.bfloat16):
        votes, *_, last = loss_and_gradients(model, frames().float(), model.parameters())
    assert (votes.dtype, last.dtype) == (torch.bfloat16, torch.float32)


def test_electrodes_land_on_their_cells():
    scaled = torch.randn(2, 15, 4, 3)
    frames = EESCNRecipe().inputs(scaled, ["O2", "Fp1", "T7"])
    assert frames.count_nonzero() == scaled.numel()
    for index, (row, column) in enumerate([(8, 5), (0, 3), (4, 0)]):
        assert torch.equal(frames[..., row, column], scaled[..., index])


def test_a_wrong_shape_is_named():
    with pytest.raises(ValueError, match=r"\[B, T, 4, 9, 9\]; got \(2, 4, 9, 9\)"):
        EESCN(width=0.05)(torch.zeros(2, 4, 9, 9))
