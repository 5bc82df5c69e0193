"""Steps with several inputs and outputs, noise, and neurons that depend on each other."""

import warnings

import pytest
import torch
from comparing import assert_equal, assert_near, outputs_and_gradients
from neurons import Balanced, neuron_of
from torch import nn
from torch.nn import functional

import spiking

pytestmark = pytest.mark.filterwarnings("error:spiking is using")


def by_hand(neuron, inputs, states):
    """The loop as a user would write it."""
    steps = []
    for now in zip(*inputs, strict=True):
        results = neuron.step(*now, *states)
        steps.append(results[: -len(states)])
        states = results[-len(states) :]
    return tuple(torch.stack(each) for each in zip(*steps, strict=True))


def seeded(function, inputs, neuron):
    torch.manual_seed(3)
    inputs = [each.clone().requires_grad_(each.is_floating_point()) for each in inputs]
    outputs = function(*inputs)
    outputs = (outputs,) if torch.is_tensor(outputs) else outputs
    total = sum((y * torch.randn_like(y.contiguous())).sum() for y in outputs)
    leaves = [each for each in (*inputs, *neuron.parameters()) if each.requires_grad]
    return [*outputs, *torch.autograd.grad(total, leaves, materialize_grads=True)]


def assert_as_by_hand(neuron, inputs, *shapes):
    states = [torch.zeros(shape, dtype=inputs[0].dtype) for shape in shapes]
    expected = seeded(lambda *given: by_hand(neuron, given, states), inputs, neuron)
    for neuron.backend in "cpu", "reference":
        assert_near(seeded(neuron, inputs, neuron), expected)


def schedules(neuron):
    traces = (trace for _, known in neuron._traces.guarded for trace in known.values())
    return {kernel.__name__ for trace in traces for kernel in trace.kernels}


def test_two_inputs_noise_a_mean_and_a_product_equal_the_loop_in_float64():
    neuron, inputs = Balanced(24).double(), torch.rand(2, 40, 5, 24).double()
    assert_as_by_hand(neuron, [2 * inputs[0], inputs[1]], (5, 24), (5, 24))
    assert 0.05 < neuron(2 * inputs[0], inputs[1]).mean() < 0.6
    assert schedules(neuron) == {"resident"}


def test_the_same_bits_on_any_number_of_threads(set_threads):
    neuron, inputs, results = Balanced(130), list(torch.rand(2, 40, 29, 130)), []
    for threads in 1, 2, 3:
        set_threads(threads)
        results.append(seeded(neuron, inputs, neuron))
    assert_equal(results[0], results[1])
    assert_equal(results[0], results[2])


def test_batch_first_chunks_and_record():
    neuron, (a, b) = Balanced(6, batch_first=True), 2 * torch.rand(2, 3, 20, 6)
    torch.manual_seed(0)
    with spiking.record(neuron, membranes=True) as recording:
        whole = neuron(a, b / 2)
    torch.manual_seed(0)
    with spiking.stateful(neuron):
        chunks = [neuron(a[:, part], b[:, part] / 2) for part in (slice(7), slice(7, 20))]
    assert_equal(torch.cat(chunks, 1), whole)
    assert all(each.is_contiguous() for each in chunks)
    assert recording.additions == {"back": 6 * whole[:, :-1].sum()}
    assert recording.membranes[""][0].shape == (20, 3, 6)


def test_several_outputs_keep_their_own_shapes_and_a_mask_its_dtype():
    def step(self, x, valid, v):
        v = torch.where(valid, 0.8 * v + x, v)
        return self.fire(v - 1), v.sum(-1), v

    neuron = neuron_of(step, fire=spiking.surrogate.ATan())
    inputs = [torch.randn(20, 3, 7), torch.rand(20, 3, 1) < 0.7]
    assert_as_by_hand(neuron, inputs, (3, 7))
    assert [each.shape for each in neuron(*inputs)] == [(20, 3, 7), (20, 3)]


@pytest.mark.parametrize("rest", [0.0, torch.zeros(4)], ids=["number", "tensor"])
def test_rectangular_products_give_a_state_its_own_width(rest):
    def step(self, x, v, pool):
        v = 0.7 * v + x - self.up(pool.tanh())
        return v, v, 0.5 * pool + self.down(v)

    layers = {"down": nn.Linear(9, 4), "up": nn.Linear(4, 9)}
    neuron = neuron_of(step, {"v": 0.0, "pool": rest}, **layers)
    assert_as_by_hand(neuron, [torch.randn(20, 3, 9)], (3, 9), (3, 4))
    assert schedules(neuron) == {"resident"}
    x = torch.randn(12, 2, 9)
    first = neuron.unroll(x[:5])
    assert_near([neuron.unroll(x[5:], first.state).output], [neuron(x)[5:]])


def test_dendritic_branches_are_summed_into_a_soma():
    def step(self, x, branches, v):
        branches = self.keep.sigmoid() * branches + x
        v = 0.8 * v + branches.sum(-1) + 0.1 * torch.randn(len(x), 6)
        spike = self.fire(v - 1)
        return spike, branches, v - spike

    own = {"keep": nn.Parameter(torch.randn(6, 4)), "fire": spiking.surrogate.ATan()}
    neuron = neuron_of(step, {"branches": 0.0, "v": 0.0}, **own)
    assert_as_by_hand(neuron, [torch.randn(20, 3, 6, 4)], (3, 6, 4), (3, 6))


@pytest.mark.parametrize(
    "step",
    [
        lambda s, x, v: [(0.6 * v + x + s.conv(v)).tanh() * x.sigmoid() + 0.1] * 2,
        lambda s, x, v: [0.6 * v + x - torch.bernoulli(v.sigmoid())] * 2,
        lambda s, x, v: [(v.transpose(1, 2) @ v).mean(1, keepdim=True).tanh() * 0.5 + x] * 2,
    ],
    ids=["convolution", "noise that depends on the state", "product of two states"],
)
def test_what_no_kernel_holds_alternates_with_torch(step):
    neuron = neuron_of(step, conv=nn.Conv1d(2, 2, 3, padding=1))
    assert_as_by_hand(neuron, [torch.randn(9, 3, 2, 5)], (3, 2, 5))


def test_work_on_the_input_alone_is_done_for_all_steps_at_once():
    def step(self, x, v):
        return [0.9 * v + self.feed(x - x.mean(-1, keepdim=True))] * 2

    neuron = neuron_of(step, feed=nn.Linear(5, 5))
    assert_as_by_hand(neuron, [torch.randn(9, 3, 5)], (3, 5))
    assert schedules(neuron) == {"tiled"}


def test_dropout_draws_in_training_alone():
    neuron = neuron_of(lambda s, x, v: [0.5 * v + functional.dropout(x, 0.5, s.training)] * 2)
    for _ in range(2):
        assert_as_by_hand(neuron, [torch.randn(9, 3, 20)], (3, 20))
        neuron.eval()


def test_a_product_follows_autocast():
    neuron, x = (
        neuron_of(lambda s, x, v: [s.back(v) + x] * 2, back=nn.Linear(8, 8)),
        torch.randn(9, 3, 8),
    )
    with torch.autocast("cpu"):
        found = outputs_and_gradients(neuron, [x])
        neuron.backend = "reference"
        expected = outputs_and_gradients(neuron, [x])
    assert_near([*found[0], *found[1]], [*expected[0], *expected[1]], torch.bfloat16)
    assert not found[0][0].allclose(neuron(x), atol=1e-5)


def test_torch_compile_and_export_take_a_wide_step():
    def step(self, x, y, v):
        v = 0.5 * v + x + self.back(v.tanh()) - v.mean(-1, keepdim=True) * y
        return v, v.relu(), v

    torch.compiler.reset()
    neuron, inputs = neuron_of(step, back=nn.Linear(6, 6)), list(torch.randn(2, 20, 3, 6))
    expected = outputs_and_gradients(neuron, inputs)
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        compiled = torch.compile(neuron, fullgraph=True, backend="aot_eager")
        assert_equal(outputs_and_gradients(compiled, inputs), expected)
        assert_equal(
            list(torch.export.export(neuron, tuple(inputs)).module()(*inputs)), expected[0]
        )


def test_inputs_of_unequal_lengths_are_named():
    with pytest.raises(ValueError, match=r"same number of steps; got \(5, 4\) and \(6, 4\)"):
        Balanced(4)(torch.ones(5, 4), torch.ones(6, 4))
    with pytest.raises(TypeError, match="missing 1 required"):
        Balanced(4, backend="cpu")(torch.ones(5, 4))
