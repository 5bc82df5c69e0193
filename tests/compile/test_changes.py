"""A plan never outlives what it was made for, and what cannot be compiled still runs."""

import gc
import random
import time
import warnings
from functools import partial

import looped
import numpy as np
import pytest
import torch
from compiling import assert_compiles, assert_same_calls, in_float64, recordings, replays
from looped import lif, stacked
from torch import nn
from torch.nn.utils import parametrize, prune

import spiking
from spiking.kernels import backends
from spiking.kernels.backends.cpu import compiler
from spiking.kernels.capture.tape import Tape
from spiking.kernels.passes import partition
from spiking.kernels.replay import runner

SCALE = 1.0


@pytest.fixture(autouse=True)
def _fresh_warnings(monkeypatch):
    monkeypatch.setattr(backends, "_warned", set())


def scaled(self, x):
    return stacked(self, SCALE * x)


CHANGES = {
    "attribute": lambda model: setattr(model, "gain", 2.0),
    "global": lambda model: globals().update(SCALE=3.0),
    "forward hook": lambda model: model.feed.register_forward_hook(lambda _, x, y: y + 1),
    "new parameter": lambda model: setattr(model.feed, "bias", nn.Parameter(torch.ones(6))),
    "new module": lambda model: setattr(model, "feed", nn.Tanh()),
    "edited weight": lambda model: model.feed.weight.data.mul_(2),
    "frozen weight": lambda model: model.feed.requires_grad_(False),
    "pruning": lambda model: prune.l1_unstructured(model.feed, "weight", 0.5),
    "parametrisation": lambda m: parametrize.register_parametrization(m.feed, "weight", nn.Tanh()),
}


@pytest.mark.parametrize("change", CHANGES)
def test_a_change_is_noticed(change, monkeypatch):
    monkeypatch.setitem(globals(), "SCALE", 1.0)

    def between(model, call):
        if call == 4:  # The fifth call is not one that is checked again.
            CHANGES[change](model)

    assert_compiles(partial(looped.build, scaled), 7, between)


def branch(self, x):
    y = stacked(self, x)
    return y if y.sum() > 0 else -y


def numpy_noise(self, x):
    return stacked(self, x * np.random.rand())  # noqa: NPY002


def python_noise(self, x):
    return stacked(self, x * random.random())


def counter(self, x):
    self.gain += 0.25
    return stacked(self, x)


def history(self, x):
    self.memory.setdefault("all", []).append(x.detach().sum())
    return stacked(self, x)


def printing(self, x):
    print("called")
    return stacked(self, x)


def gradient_hook(self, x):
    y = stacked(self, x)
    y.register_hook(lambda grad: 2 * grad)
    return y


def growing_sums(self, x):
    v, spikes = 0, [x[0]]
    for current in x:
        z, v = lif(current + torch.stack(spikes).cumsum(0).mean(0), v)
        spikes.append(z)
    return v


REFUSED = {
    branch: r"branches on a tensor.*test_changes.py, line \d+\. Use torch.where",
    numpy_noise: r"random numbers from Python or NumPy at .*line \d+\. Draw them with torch",
    python_noise: "random numbers from Python or NumPy",
    counter: r"changes `gain` in every call at .*line \d+\. Move",
    history: "changes `.*` in every call",
    printing: "calls `print`",
    gradient_hook: "reaches into autograd",
    growing_sums: "has a loop that",
}


def seed_python(_, call):
    random.seed(call)
    np.random.seed(call)  # noqa: NPY002


@pytest.mark.parametrize("body", REFUSED)
def test_what_cannot_be_proved_runs_as_written_after_one_warning(body):
    with in_float64():
        (model, inputs), (plain, _) = looped.build(body), looped.build(body)
        plain.load_state_dict(model.state_dict())
        fast = spiking.compile(model)
        with pytest.warns(RuntimeWarning, match=REFUSED[body]) as caught:
            assert_same_calls(fast, model, plain, inputs, 7, seed_python)
    assert len(caught) == 1
    assert recordings(fast) <= 3


@pytest.mark.parametrize("body", REFUSED)
def test_strict_raises_instead(body):
    model, inputs = looped.build(body)
    fast = spiking.compile(model, strict=True)
    with pytest.raises(RuntimeError, match=REFUSED[body]):
        [fast(*inputs) for _ in range(3)]


def test_the_rest_of_the_model_is_still_compiled():
    class Layer(nn.Linear):
        def forward(self, x):
            v = 0
            for current in x:
                v = lif(super().forward(current), v)[1]
            return v

    class Outer(nn.Sequential):
        def forward(self, x):
            y = super().forward(x)
            return y if y.sum() > 0 else -y

    model, x = Outer(Layer(6, 6), nn.Tanh()), torch.randn(9, 2, 6)
    fast = spiking.compile(model)
    with pytest.warns(RuntimeWarning, match="branches"):
        found = [fast(x) for _ in range(4)]
    torch.testing.assert_close(found[-1], model(x))
    assert "Scan" in str(graph_of(found[-1]))
    assert "forward" not in vars(model[0])


def graph_of(tensor):
    nodes, waiting = set(), [tensor.grad_fn]
    while waiting:
        if (node := waiting.pop()) and node not in nodes:
            nodes.add(node)
            waiting += [each for each, _ in node.next_functions]
    return nodes


def test_state_that_no_guard_sees_is_caught_by_the_next_check():
    model, (x,) = looped.build(lambda self, x: stacked(self, x * torch.initial_seed()))
    fast = spiking.compile(model)
    torch.manual_seed(1)
    fast(x), fast(x), fast(x)
    torch.manual_seed(2)
    with pytest.warns(RuntimeWarning, match="where it cannot be seen"):
        found = [fast(x), fast(x)]
    torch.testing.assert_close(found, [model(x)] * 2)


def test_a_wrong_plan_is_not_used(monkeypatch):
    monkeypatch.setattr(partition._Shift, "__call__", lambda self, first, x: (x, x[-1]))

    def body(self, x):
        before, out = x[0], []
        for current in x:
            out.append(self.back(before))
            before = self.feed(current)
        return torch.stack(out)

    model, (x,) = looped.build(body)
    fast = spiking.compile(model)
    with pytest.warns(RuntimeWarning, match="gives other outputs once it is compiled"):
        found = [fast(x) for _ in range(3)]
    torch.testing.assert_close(found, [model(x)] * 3)


def test_a_new_size_costs_one_recording_and_no_new_kernel(monkeypatch):
    def body(self, x):
        z = v = torch.zeros_like(x[0])
        for current in stacked(self, x):
            z, v = lif(current + self.back(z), v)
        return v

    model, (x,) = looped.build(body)
    fast = spiking.compile(model, strict=True)
    fast(x)
    monkeypatch.setattr(compiler, "library", None)
    for count, shape in enumerate([(7, 5, 6), (11, 3, 6)], 2):
        x = torch.randn(shape, requires_grad=True)
        found = [fast(x) for _ in range(5)]
        torch.testing.assert_close(found[-1], model(x))
        assert (recordings(fast), replays(fast)) == (count, True)


def test_lengths_that_always_change_are_not_recorded():
    model, _ = looped.build(stacked)
    fast = spiking.compile(model, strict=True)
    for steps in range(5, 60):
        x = torch.randn(steps, 2, 6)
        torch.testing.assert_close(fast(x), model(x))
    assert recordings(fast) == 1


def test_an_attribute_that_always_changes_stops_the_recordings():
    model, (x,) = looped.build(stacked)
    fast = spiking.compile(model)
    with warnings.catch_warnings(record=True, action="always") as caught:
        for step in range(40):
            model.gain = 1 + step / 40
            torch.testing.assert_close(fast(x), model(x))
    assert ["`gain`, which keeps changing" in str(each.message) for each in caught] == [True]
    assert recordings(fast) < 12


def test_plans_are_bounded(monkeypatch):
    monkeypatch.setattr(runner, "MOST_PLANS", 2)
    fast = spiking.compile(looped.build(stacked)[0])
    for steps in (3, 3, 4, 4, 5, 5, 6, 6):
        fast(torch.randn(steps, 2, 6))
    assert (len(fast._runner.entries), len(fast._runner._verified)) == (2, 2)


def test_the_models_own_error_comes_through():
    model, _ = looped.build(stacked)
    with pytest.raises(RuntimeError, match="shapes cannot be multiplied"):
        spiking.compile(model)(torch.ones(4, 2, 5))


@pytest.mark.torchscript
@pytest.mark.filterwarnings("ignore:.*torch.jit")
def test_torchscript_that_has_been_optimised():
    """SpikingJelly 0.0.0.0.14 resets its membranes so."""

    @torch.jit.script
    def reset(v: torch.Tensor, z: torch.Tensor, rest: float):
        return (1.0 - z) * v + z * rest

    def body(self, x):
        v = torch.zeros_like(x[0])
        for current in x:
            z, v = lif(self.feed(current), v)
            v = reset(v, z, 0.1)
        return v

    def warmed_up():
        model, inputs = looped.build(body)
        [model(*inputs).sum().backward() for _ in range(3)]
        return model, inputs

    assert_compiles(warmed_up)


def test_a_fault_of_the_tape_does_not_pass_for_rounding(monkeypatch):
    monkeypatch.setattr(Tape, "without_history", lambda self, value: value)

    def body(self, x):
        with torch.no_grad():
            offset = 2 * x
        return stacked(self, x + offset)

    model, inputs = looped.build(body)
    with pytest.raises(RuntimeError, match="gives other gradients"):
        spiking.compile(model, strict=True)(*inputs)


def test_the_garbage_collectors_callbacks_are_not_the_models():
    before, calls = gc.get_threshold(), []
    gc.callbacks.append(lambda *_: calls.append(time.time()))
    gc.set_threshold(50)
    try:
        assert_compiles(partial(looped.build, stacked), 1)
    finally:
        gc.callbacks.pop(), gc.set_threshold(*before)
    assert calls
