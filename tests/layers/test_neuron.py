"""A neuron of one's own has all that LIF has, and its kernel is never stale or wrong."""

import io
import random
import warnings
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from comparing import assert_equal, assert_near, outputs_and_gradients
from neurons import Adaptive, neuron_of
from random_steps import Bump
from torch import nn

import spiking
from spiking import surrogate

X = torch.randn(20, 3, 18, generator=torch.Generator().manual_seed(0)) + 1
SETTINGS = SimpleNamespace(gain=0.3)
OFFSET = 0.1


def assert_as_the_reference(neuron, x=X, call=None):
    results = []
    for neuron.backend in "reference", "cpu":
        outputs, gradients = outputs_and_gradients(
            neuron if call is None or not results else call, [x]
        )
        results.append(outputs + gradients)
    assert_near(results[1], results[0])
    return results[1]


def test_a_trace_worked_out_by_hand():
    def step(self, x, v, w):
        v = v + x - w
        spike = self.fire(v - 1)
        return spike, v - spike, 0.5 * w + 0.25 * spike

    neuron = neuron_of(step, {"v": 0.25, "w": 0.0}, "cpu", fire=surrogate.ATan())
    spikes, state, traces = neuron.unroll(torch.full((4,), 0.75), traces=["w", "v"])
    assert spikes.tolist() == [1, 0, 1, 0]
    assert traces["v"].tolist() == [0, 0.5, 0.125, 0.5625]
    assert traces["w"].tolist() == [0.25, 0.125, 0.3125, 0.15625]
    assert {name: each.item() for name, each in state.items()} == {"v": 0.5625, "w": 0.15625}


class Steep(surrogate.Surrogate):
    width = 1.5

    def slope(self, x):
        return 1 / (1 + self.width * x * x)


class Changing(spiking.Neuron):
    states = {"v": 0.0}
    floor = -0.3

    def __init__(self):
        super().__init__()
        self.keep, self.table, self.array = 0.7, {"gains": [0.9]}, np.array([0.8])
        self.weight, self.squash = nn.Parameter(torch.rand(18)), nn.LeakyReLU(0.2)
        self.fire = Steep()

    def drive(self, x):
        return x * self.table["gains"][0] * float(self.array[0]) + OFFSET

    def step(self, x, v):
        v = self.keep * v + self.drive(x) * self.weight.exp() * SETTINGS.gain
        v = self.squash(v * 0.9 if self.training else v).clamp(min=self.floor)
        return v + self.fire(v - 0.6), v


CHANGES = {
    "number": lambda n, patch: setattr(n, "keep", 0.6),
    "number again": lambda n, patch: setattr(n, "keep", 0.65),
    "and again": lambda n, patch: setattr(n, "keep", 0.4),
    "training": lambda n, patch: n.eval(),
    "class's number": lambda n, patch: patch.setattr(Changing, "floor", 0.3),
    "hiding it": lambda n, patch: setattr(n, "floor", 0.4),
    "global": lambda n, patch: patch.setitem(globals(), "OFFSET", 0.4),
    "global's attribute": lambda n, patch: patch.setattr(SETTINGS, "gain", 0.45),
    "list in a dict": lambda n, patch: n.table["gains"].insert(0, 0.7),
    "array": lambda n, patch: n.array.fill(0.6),
    "torch's layer": lambda n, patch: setattr(n, "squash", nn.Softplus()),
    "its number": lambda n, patch: setattr(n.squash, "beta", 3.0),
    "surrogate's number": lambda n, patch: setattr(n.fire, "width", 7.0),
    "method": lambda n, patch: patch.setattr(Changing, "drive", lambda self, x: 0.7 * x),
    "object's method": lambda n, patch: setattr(n, "drive", lambda x: 0.3 * x),
    "parameter's values": lambda n, patch: n.weight.data.mul_(0.5),
    "parameter": lambda n, patch: setattr(n, "weight", nn.Parameter(torch.rand(3, 1))),
    "rest": lambda n, patch: setattr(n, "states", {"v": 0.7}),
}


@pytest.mark.parametrize("compiled", [False, True])
@torch._dynamo.config.patch(recompile_limit=99)
def test_every_change_takes_effect(monkeypatch, compiled):
    neuron = Changing()
    call = neuron
    if compiled:
        torch.compiler.reset()
        call = torch.compile(neuron, fullgraph=True, backend="eager")
    before = assert_as_the_reference(neuron, call=call)
    for name, change in CHANGES.items():
        change(neuron, monkeypatch)
        after = assert_as_the_reference(neuron, call=call)
        assert not all(map(torch.equal, before, after)), name
        before = after


def test_a_closure_and_a_frozen_parameter():
    keep = 0.7
    neuron = neuron_of(lambda self, x, v: [keep * v + self.gain * x] * 2, backend="cpu")
    neuron.gain = nn.Parameter(torch.tensor(0.3), requires_grad=False)
    first, keep = neuron(X), 0.6
    neuron.gain.requires_grad_()
    assert not assert_as_the_reference(neuron)[0].equal(first)


def test_a_changed_number_needs_no_new_kernel():
    neuron = Adaptive(18)
    source, neuron.jump = spiking.kernel_source(neuron, X), 0.37
    assert spiking.kernel_source(neuron, X) == source
    assert "maths::exp" not in source  # What depends on parameters alone is no part of it.
    assert "spike" in spiking.kernel_source(neuron, X, "triton")


class Rounded(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        return (4 * x).round() / 4

    @staticmethod
    def backward(ctx, grad):
        return 0.7 * grad


class LearnedWidth(torch.autograd.Function):
    @staticmethod
    def forward(ctx, scale, x, width):
        ctx.save_for_backward(x, width)
        ctx.scale = scale
        return (x > 0).float()

    @staticmethod
    def backward(ctx, grad):
        x, width = ctx.saved_tensors
        out = grad.clone()
        out[x.abs() > width] = 0
        return None, ctx.scale * out, (out * x).sum(0)


class Clipped(torch.autograd.Function):
    forward = staticmethod(lambda ctx, x: x.clone())
    backward = staticmethod(lambda ctx, grad: grad.clamp(-1, 1))


def by_masks(self, x, v):
    v = 0.7 * v + x
    v[v > 1] -= 1
    v[v < 0] = (-v[v < 0]).sqrt() * self.p[0]
    return v, v


def clamped_unseen(self, x, v):
    keep, v = self.p.clone(), v + x
    with torch.no_grad():
        keep.clamp_(0, 0.9)
    v.data.clamp_(-1, 1)
    return x * v, keep * v


def in_place(self, x, v):
    v *= 0.7
    x *= 2
    v += x
    fired = torch.zeros(x.shape)
    fired[v > 1] = 1
    v[v > 1.5] = 0
    return v + fired, v


def without_gradient(self, x, v):
    with torch.no_grad():
        size = self.p.abs().max()
    return [0.7 * v + x * (self.p / size) + self.p.data * self.p] * 2


HABITS = {
    "in place": in_place,
    "masks": by_masks,
    "edits that autograd does not see": clamped_unseen,
    "clipped gradient of a parameter": lambda s, x, v: (x * Clipped.apply(s.p), v),
    "a bound that is NaN": lambda s, x, v: (x.clamp(min=s.p.log()), x.clamp(max=s.p.log())),
    "no_grad and data": without_gradient,
    "parameters that mix": lambda s, x, v: [v * s.p.softmax(0) + x * s.p.flip(0).view(1, -1)] * 2,
    "one from another": lambda s, x, v: [(a := s.p.sigmoid()) * v + (1 - a) * x] * 2,
    "function of a parameter": lambda s, x, v: [0.7 * v + x * Rounded.apply(s.p.exp()).sin()] * 2,
    "learned surrogate": lambda s, x, v: (LearnedWidth.apply(0.3, x - v, s.p.exp()), 0.7 * v + x),
    "constants": lambda s, x, v: (x * torch.tensor(0.3) + torch.arange(18) * v, 0.3),
    "state of a parameter": lambda s, x, v: (x * v + x.new_ones(18), s.p),
    "flags as states": lambda s, x, v: ((x > v) + x * v, x > 1),
    "sizes": lambda s, x, v: [0.7 * v + x / x.shape[-1] + s.p.expand_as(x)] * 2,
    "casts": lambda s, x, v: (x.half().float() + x.bfloat16() + v.double(), 0.7 * v + x),
}


@pytest.mark.parametrize("habit", HABITS)
def test_habits_of_torch_users(habit):
    x = X.clone()
    neuron = neuron_of(HABITS[habit], p=nn.Parameter(torch.randn(18)))
    if habit == "casts":  # The reference also rounds their gradients.
        assert_near([neuron(x)], [neuron_of(HABITS[habit], backend="reference")(x)])
    else:
        assert_as_the_reference(neuron, x)
    assert x.equal(X)


def test_a_parameters_hook_runs_once_on_its_whole_gradient():
    neuron, seen = Adaptive(18, backend="cpu"), []
    neuron.rise.register_hook(seen.append)
    neuron(X).sum().backward()
    assert_equal(seen, [neuron.rise.grad])


def counting(self, x, v):
    self.count += 1
    return x * self.count, v


def remembering(self, x, v):
    self.seen.append(x)
    return x * len(self.seen), v


UNFUSABLE = {
    "branches on a tensor.*`bool`": lambda s, x, v: (x if s.p[0] > 0 else -x, v),
    "reads its value.*`item`": lambda s, x, v: (x * s.p[0].item(), v),
    "reaches into a tensor.*`tolist`": lambda s, x, v: (x * s.p.tolist()[0], v),
    "random numbers from Python": lambda s, x, v: (x + random.random(), v),
    "no kernel.*`lgamma`": lambda s, x, v: (x.lgamma(), v),
    "in place.*`mul`": lambda s, x, v: (x + s.level.mul_(0.9), v),
    "edits a tensor through `.data`": lambda s, x, v: (x * v, x.data.clamp_(0, 1)),
    "no kernel.*`mul`": lambda s, x, v: ((60 * x).to(torch.int8) * 3 + x, v),
    "changes count": counting,
    "changes a list": remembering,
}


@pytest.mark.parametrize("cause", UNFUSABLE)
def test_what_cannot_be_fused_runs_in_a_loop_with_one_warning_or_raises(cause, first_use):
    def run(backend):
        torch.manual_seed(0)
        random.seed(0)
        own = {"p": nn.Parameter(torch.randn(18)), "level": torch.ones(()), "count": 0, "seen": []}
        neuron = neuron_of(UNFUSABLE[cause], backend=backend, **own)
        random_state = random.getstate()
        results = [outputs_and_gradients(neuron, [X]) for _ in range(2)]
        return results if random.getstate() == random_state else None

    place = rf"{cause}.* at .*test_neuron.py, line \d+"
    with pytest.warns(RuntimeWarning, match=place) as caught:
        found = run("auto")
    assert len(caught) == 1
    assert_equal(found, run("reference"))
    with pytest.raises(RuntimeError, match=f"cpu back end cannot run.*{place}"):
        run("cpu")


@pytest.mark.parametrize("backend", ["auto", "cpu", "reference"])
@pytest.mark.parametrize(
    ("step", "error", "message"),
    [
        (lambda s, x, v: x, ValueError, r"Mine.step must return 2 values.*\(v\); it returned 1"),
        (lambda s, x, v: (x, None), TypeError, "must return tensors; got NoneType"),
        (lambda s, x, v: (x, v + s.absent), AttributeError, "absent"),
        (lambda s, x, v: (x, v + torch.arange(2.0).view(2, 1, 1)), ValueError, r"\(2, .*broadcast"),
        (spiking.Neuron.step, NotImplementedError, "needs a method step"),
    ],
)
@pytest.mark.filterwarnings("ignore:spiking is using")
def test_mistakes_are_named(backend, step, error, message):
    with pytest.raises(error, match=message):
        neuron_of(step, backend=backend)(X)


def test_unknown_states_are_named():
    with pytest.raises(ValueError, match="one of v, w, a; got 'u'"):
        Adaptive(18).unroll(X, traces=["u"])


def test_record():
    neuron = Adaptive(18)
    with spiking.record(neuron, spikes=True, membranes=True) as recording:
        spikes = neuron(X)
    assert recording.rates[""] == pytest.approx(spikes.mean().item())
    assert_equal(recording.membranes[""][0], neuron.unroll(X, traces="v").traces["v"])


def test_compiles_as_one_graph_for_any_size():
    torch.compiler.reset()
    model = nn.Sequential(nn.Linear(18, 18), Adaptive(18), Adaptive(18))
    compiled = torch.compile(model, fullgraph=True, dynamic=True)
    for shape in (5, 3, 18), (40, 4, 18):
        x = 4 * torch.randn(shape)
        found, expected = (outputs_and_gradients(each, [x]) for each in (compiled, model))
        assert_near(found[0] + found[1], expected[0] + expected[1])


@pytest.mark.parametrize("strict", [False, True])
def test_an_exported_program_holds_its_step(strict):
    model, file, free = nn.Sequential(Adaptive(18)), io.BytesIO(), torch.export.Dim.DYNAMIC
    program = torch.export.export(model, (X,), dynamic_shapes=[{0: free, 1: free}], strict=strict)
    torch.export.save(program, file)
    x = torch.randn(45, 5, 18) + 1
    assert_equal(torch.export.load(file).module()(x), model(x))


def test_other_parameters_may_be_swapped_in():
    neuron, other = Adaptive(18), Adaptive(18, backend="reference")
    neuron(X)
    nn.init.normal_(other.leak)
    assert_equal(torch.func.functional_call(neuron, dict(other.named_parameters()), X), other(X))


class Narrow(surrogate.FastSigmoid):
    def slope(self, x):
        return (x.abs() < 0.2) * 1.0


@pytest.mark.parametrize("own", [Bump(), Narrow()], ids=["new", "subclass"])
def test_a_surrogate_of_ones_own_in_the_built_in_neurons(own):
    x = X[:1].clone().requires_grad_()
    expected = type(own).slope(own, X[:1] / 2 - 1) / 2
    with warnings.catch_warnings(action="error"):
        for spikes in spiking.LIF(surrogate=own)(x), spiking.functional.lif(x, surrogate=own)[0]:
            assert_near(torch.autograd.grad(spikes.sum(), x), [expected])
        assert_as_the_reference(spiking.Soma(surrogate=own, learn_tau=True))
        assert_as_the_reference(spiking.NormalisedLIF(18, surrogate=own))


def test_a_built_in_neuron_obeys_changes_to_its_settings_and_its_step(monkeypatch):
    layer = spiking.LIF()
    assert_equal([layer(X), layer(X)], [spiking.LIF(backend="reference")(X)] * 2)
    layer.v_reset = None
    assert_equal(layer(X), spiking.LIF(v_reset=None)(X))
    monkeypatch.setattr(spiking.LIF, "step", lambda self, x, v: (x + 1, v))
    assert_equal(layer(X), X + 1)


def test_a_subclass_may_build_on_a_built_in_step():
    class Doubled(spiking.LIF):
        def step(self, x, v):
            return super().step(2 * x, v)

    assert_equal(Doubled(3.0, backend="cpu")(X), spiking.LIF(3.0)(2 * X))
