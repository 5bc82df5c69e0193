"""Runs a call that carries nothing from step to step on all steps at once."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from spiking.kernels.ir.network import STEPS, Call, Value, name_of, replaced
from spiking.kernels.ir.primitives import aten, batch_norm_of_batch, batch_norm_of_steps
from spiking.kernels.passes.rules import RULES
from spiking.kernels.tensors import private

# These treat each entry of their first argument's first axis alike, so time can join that axis.
_BY_SAMPLE = {"convolution", "max_pool2d_with_indices", "max_pool3d_with_indices"}
_BY_SAMPLE |= {"avg_pool2d", "avg_pool3d", "_adaptive_avg_pool2d", "_adaptive_avg_pool3d"}
_BY_SAMPLE |= {"batch_norm", "adaptive_max_pool2d", "upsample_nearest2d", "upsample_bilinear2d"}


@dataclass(frozen=True)
class Mapped:
    """An operation of torch under `vmap`, along the first axis of the arguments that have steps."""

    op: Any
    has_steps: tuple[Any, ...]

    @property
    def __name__(self) -> str:
        return f"{name_of(self.op)}_at_each_step"

    def __call__(self, steps: int, *args: Any, **kwargs: Any) -> Any:
        # torch.vmap itself would take longer than most operations, and seconds on its first call.
        level = private.enter_vmap(steps, "error")

        def wrapped(argument: Any, has_steps: Any) -> Any:
            if type(has_steps) is tuple:
                return list(map(wrapped, argument, has_steps))
            return private.add_batch_axis(argument, 0, level) if has_steps else argument

        try:
            made = self.op(*map(wrapped, args, self.has_steps), **kwargs)
            several = (made,) if isinstance(made, Tensor) else made
            found = [private.remove_batch_axis(each, level, steps, 0) for each in several]
        finally:
            private.leave_vmap()
        return found[0] if isinstance(made, Tensor) else found


def batched(
    call: Call, sequences: Mapping[Value, Value], steps: Value
) -> tuple[list[Call], list[Value]] | None:
    """Calls, and the results for all steps that they give; or None if there is no such way.

    `sequences` has all steps of each argument that is not the same at every step.
    """
    calls: list[Call] = []

    def emit(op: Any, args: Sequence[Any], result: Value) -> Value:
        calls.append(Call(op, tuple(args), {}, (result,), call.origin))
        return result

    def reshaped(value: Value, shape: Sequence[int]) -> Value:
        same = value.shape == (STEPS, *shape)
        return (
            value
            if same
            else emit(aten.reshape.default, [value, [-1, *shape]], value.like((STEPS, *shape)))
        )

    def aligned(value: Value) -> Value:
        if value not in sequences:
            return value
        found = sequences[value]
        if not value.shape and value.dtype != (dtype := _promoted(call, value)):
            found = emit(aten.to.dtype, [found, dtype], found.like(dtype=dtype))
        return reshaped(found, (1,) * (len(shape) - len(value.shape)) + value.shape)

    results, shape = [each.over_time() for each in call.results], call.results[0].shape
    first, alone = call.operands[0], not any(each in sequences for each in call.operands[1:])
    if call.name == "reshape":
        calls.append(call.on([sequences[first], [-1, *shape]], results))
    elif call.name == "expand":
        calls.append(call.on([aligned(first), [-1, *shape]], results))
    elif call.name == "product" and alone:
        calls.append(call.on([sequences[first], *call.args[1:]], results))
    elif _is_pointwise(call) and (call.name != "with_gradient_of" or first in sequences):
        calls.append(call.on(replaced(call.args, aligned), results))
    elif call.op is batch_norm_of_batch and first in sequences:
        args = replaced(call.args, lambda each: sequences.get(each, each))
        calls.append(Call(batch_norm_of_steps, args, {}, tuple(results), call.origin, True))
    elif alone and call.name in _BY_SAMPLE:
        folded = reshaped(sequences[first], first.shape[1:])
        made = [each.like((STEPS, *each.shape[1:])) for each in call.results]
        calls.append(call.on([folded, *call.args[1:]], made))
        for each, result in zip(made, results, strict=True):
            emit(aten.reshape.default, [each, [-1, *result.shape[1:]]], result)
    elif call.name == "product" or _has_batching_rule(call.op):
        marks = replaced(call.args, lambda each: _Mark(each in sequences))
        op = Mapped(call.op, tuple(map(_has_steps, marks)))
        args = replaced(call.args, lambda each: sequences.get(each, each))
        calls.append(
            Call(op, (steps, *args), call.kwargs, tuple(results), call.origin, call.several)
        )
    else:
        return None
    return calls, results


@dataclass
class _Mark:
    has_steps: bool


def _has_steps(mark: Any) -> Any:
    return tuple(map(_has_steps, mark)) if type(mark) is list else mark == _Mark(True)


def _is_pointwise(call: Call) -> bool:
    if call.name in ("with_gradient_of", "broadcast_like"):
        return True
    if not isinstance(call.op, torch._ops.OpOverload) or call.several:
        return False
    # These take their result's shape from the first argument alone.
    if call.name in ("masked_fill", "fill") and call.op._overloadname == "Tensor":
        return False
    return call.name in RULES or torch.Tag.pointwise in call.op.tags


def _promoted(call: Call, value: Value) -> torch.dtype:
    """A tensor without axes yields to the others' dtype. Once it has a time axis, it would not."""
    for other in call.operands:
        if other.shape and other.dtype != torch.bool and value.dtype != torch.bool:
            return torch.result_type(
                torch.empty(1, dtype=other.dtype), torch.empty((), dtype=value.dtype)
            )
    return value.dtype


def _has_batching_rule(op: Any) -> bool:
    if not isinstance(op, torch._ops.OpOverload):
        return False
    keys = "FuncTorchBatched", "FuncTorchBatchedDecomposition"
    return any(private.has_kernel(op.name(), key) for key in keys)
