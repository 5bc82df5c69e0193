"""Holds a compiled model to a plain copy of itself, in everything that a caller could notice."""

from contextlib import contextmanager
from unittest import mock

import torch
from torch.utils._pytree import tree_flatten, tree_map_only

import spiking


@contextmanager
def in_float64():
    """Research code says `.float()` where it means the model's own dtype."""
    torch.set_default_dtype(torch.float64)
    try:
        with mock.patch.object(torch.Tensor, "float", lambda self: self.double()):
            yield
    finally:
        torch.set_default_dtype(torch.float32)


def attributes(model):
    """Every tensor and number that its modules hold."""
    found = {}
    for prefix, module in model.named_modules():
        own = {**vars(module), **module._buffers, **getattr(module, "_memories", {})}
        for name, value in own.items():
            leaves = tree_flatten(value)[0]
            if all(isinstance(each, torch.Tensor | int | float) for each in leaves):
                found[f"{prefix}.{name}"] = leaves
    return found


def one_call(call, model, inputs, seed):
    """Outputs, gradients, attributes and the generator's next number, after both passes."""
    inputs = tree_map_only(
        torch.Tensor, lambda t: t.detach().clone().requires_grad_(t.requires_grad), inputs
    )
    model.zero_grad()
    torch.manual_seed(seed)
    outputs, structure = tree_flatten(call(*inputs))
    tensors = [each for each in outputs if torch.is_tensor(each)]
    learning = [each for each in tensors if each.requires_grad]
    if learning:
        sum((each * torch.randn(each.shape)).sum() for each in learning).backward()
    sources = [*model.parameters(), *filter(torch.is_tensor, tree_flatten(inputs)[0])]
    gradients = [torch.zeros_like(each) if each.grad is None else each.grad for each in sources]
    state = tree_map_only(torch.Tensor, lambda t: t.detach().clone(), [attributes(model), inputs])
    flags = [(each.requires_grad, each.is_contiguous()) for each in tensors]
    return [outputs, gradients, state, torch.rand(())], (structure, flags)


def assert_same_calls(fast, model, plain, inputs, calls=4, between=None, tolerance=1e-9):
    """`model` and `plain` are equal copies, and `fast` runs the first."""
    for seed in range(calls):
        outcomes = []
        for call, own in ((fast, model), (plain, plain)):
            if between:
                between(own, seed)
            outcomes.append(one_call(call, own, inputs, seed))
        (found, found_form), (expected, expected_form) = outcomes
        assert found_form == expected_form
        torch.testing.assert_close(found, expected, rtol=tolerance, atol=tolerance)


def assert_compiles(build, calls=4, between=None, backend="auto", tolerance=1e-9):
    """`build` gives a model and its inputs. It returns the compiled model and those inputs."""
    with in_float64():
        copies = []
        for _ in range(2):
            torch.manual_seed(0)
            copies.append(build())
        (model, inputs), (plain, _) = copies
        fast = spiking.compile(model, strict=True, backend=backend)
        assert_same_calls(fast, model, plain, inputs, calls, between, tolerance)
    assert replays(fast)
    return fast, inputs


def replays(fast):
    """Whether its latest plan is one that runs in place of the user's code."""
    return fast._runner.entries[0].plan is not None


def recordings(fast):
    return fast._runner.recordings
