"""Each way of writing and calling an autograd function. torch shows them differently from 2.14."""

from contextlib import suppress
from functools import partial, wraps

import looped
import pytest
import torch
from compiling import assert_compiles, assert_same_calls, in_float64
from looped import Fire
from torch.autograd import Function

import spiking


def slope(excess, width):
    return 1 / (1 + (width * excess).square())


class WithDefault(Function):
    @staticmethod
    def forward(ctx, excess, width=2.0):
        ctx.save_for_backward(excess)
        ctx.width = width
        return (excess > 0).to(excess.dtype)

    @staticmethod
    def backward(ctx, grad):
        return grad * slope(ctx.saved_tensors[0], ctx.width), None


class WithSetup(WithDefault):
    @staticmethod
    def forward(excess, width=2.0):
        return (excess > 0).to(excess.dtype)

    @staticmethod
    def setup_context(ctx, inputs, output):
        ctx.save_for_backward(inputs[0])
        ctx.width = inputs[1]


def passed_on(function):
    return wraps(function)(lambda *args, **kwargs: function(*args, **kwargs))


class Decorated(WithDefault):
    forward = staticmethod(passed_on(WithDefault.forward))


class Halved(Function):
    """It returns its argument itself."""

    @staticmethod
    def forward(ctx, x):
        return x

    @staticmethod
    def backward(ctx, grad):
        return grad / 2


class WithArgument(Function):
    @staticmethod
    def forward(ctx, excess):
        return (excess > 0).to(excess.dtype), excess

    @staticmethod
    def backward(ctx, of_spike, of_excess):
        return 0.3 * of_spike - of_excess


class Nested(WithDefault):
    @staticmethod
    def forward(ctx, excess):
        ctx.save_for_backward(excess)
        ctx.width = 3.0
        return WithSetup.apply(Fire.apply(2 * excess) - 0.5)


class ByAutograd(Fire):
    @staticmethod
    def backward(ctx, grad):
        with torch.enable_grad():
            excess = ctx.saved_tensors[0].detach().requires_grad_()
            return torch.autograd.grad(excess.sigmoid(), excess, grad)


class WithConstant(Function):
    """It returns its second argument without a gradient."""

    @staticmethod
    def forward(ctx, excess, other):
        ctx.mark_non_differentiable(other)
        return (excess > 0).to(excess.dtype), other

    @staticmethod
    def backward(ctx, grad, _):
        return grad, None


class Failing(Fire):
    @staticmethod
    def forward(ctx, excess):
        raise NotImplementedError


def after_an_error(excess):
    with suppress(NotImplementedError):
        return Failing.apply(excess)
    return Fire.apply(excess)


def build(fire):
    def body(self, x):
        v, spikes = 0.0, []
        for current in x:
            v = 0.8 * v + self.feed(current)
            spikes.append(fire(v - 0.3))
            v = v - 0.3 * spikes[-1]
        return torch.stack(spikes)

    return looped.build(body)


FUSED = {
    "bound early": Fire.apply,
    "partial": partial(WithDefault.apply),
    "default": WithDefault.apply,
    "given": lambda x: WithDefault.apply(x, 5.0),
    "setup_context with a default": WithSetup.apply,
    "setup_context": lambda x: WithSetup.apply(x, 5.0),
    "setup_context with a keyword": lambda x: WithSetup.apply(x, width=5.0),
    "decorated": lambda x: Decorated.apply(x, 5.0),
    "identity": lambda x: Fire.apply(Halved.apply(x)) + 0.1 * x,
    "argument among the results": lambda x: torch.mul(*WithArgument.apply(x)) + 0.1 * x,
    "nested": Nested.apply,
    "without a gradient": lambda x: Fire.apply(x.detach()) * WithSetup.apply(x.detach()) * x,
    "after an error": after_an_error,
}
UNUSUAL = {
    "autograd in backward": ByAutograd.apply,
    "constant argument": lambda x: torch.mul(*WithConstant.apply(x, 2 * x)),
}


@pytest.mark.parametrize("name", FUSED)
def test_is_compiled_and_equals_the_plain_model(name):
    if "keyword" in name and torch.__version__ < "2.13":
        pytest.skip("this torch's apply may take no keywords")
    assert_compiles(partial(build, FUSED[name]))


def test_a_change_to_a_function_that_was_bound_early_is_noticed():
    def build_with_own_class():
        class Tuned(Fire):
            gain = 1.0

            @staticmethod
            def backward(ctx, grad):
                return Tuned.gain * grad

        model, inputs = build(Tuned.apply)
        model.function = Tuned
        return model, inputs

    def anneal(model, call):
        model.function.gain = 1.0 if call < 3 else 0.5

    assert_compiles(build_with_own_class, 7, anneal)


@pytest.mark.filterwarnings("ignore:spiking.compile")
@pytest.mark.parametrize("name", UNUSUAL)
def test_equals_the_plain_model_whether_compiled_or_refused(name):
    with in_float64():
        (model, inputs), (plain, _) = build(UNUSUAL[name]), build(UNUSUAL[name])
        plain.load_state_dict(model.state_dict())
        assert_same_calls(spiking.compile(model), model, plain, inputs)
