"""Gives the many spellings of one operation in torch a single form on the tape."""

import math
from collections.abc import Sequence
from functools import cache
from typing import Any, NamedTuple

import torch
from torch import Tensor

from spiking.kernels.capture.memory import Emit
from spiking.kernels.ir.network import Value, name_of
from spiking.kernels.ir.primitives import View, aten, product

RESHAPES = {"view", "_unsafe_view", "_reshape_alias", "squeeze", "unsqueeze", "alias"}
TRANSPOSES = {"t", "transpose", "permute"}
UNMARKED_VIEWS = {"_unsafe_view", "unsafe_split", "unsafe_split_with_sizes"}
FILLED: dict[str, float] = {"zeros": 0, "ones": 1, "empty": 0, "empty_strided": 0}
FILLED |= {"_efficientzerotensor": 0, "empty_permuted": 0}
# Autograd keeps no tensor for these, so a later edit through `.data` does not reach back.
SAVE_NOTHING = {"add", "sub", "rsub", "neg", "clone", "_to_copy", "sum", "mean", "stack", "cat"}
_TO_BOOL = {"lt", "le", "gt", "ge", "eq", "ne"}
_TO_BOOL |= {"logical_and", "logical_or", "logical_not", "logical_xor"}


def view_of(func: Any, args: Sequence[Any], made: Sequence[Tensor]) -> View:
    """A view that changes nothing has no operation. One that keeps the order is a reshape."""
    name, before, after = (
        name_of(func).removesuffix("_"),
        tuple(args[0].shape),
        tuple(made[0].shape),
    )
    if name == "select":
        axis = args[1] % len(before)
        return View(aten.select.int, (axis, args[2] % before[axis]))
    if name == "as_strided":
        return View(
            aten.as_strided.default, (list(after), list(made[0].stride()), made[0].storage_offset())
        )
    in_order = name in RESHAPES and made[0].dtype == args[0].dtype
    in_order |= name in ("slice", "expand") and math.prod(before) == math.prod(after)
    if name in TRANSPOSES:
        order = list(range(len(before)))
        if name == "permute":
            order = [axis % len(before) for axis in args[1]]
        elif len(before) > 1:
            first, second = args[1:] or (0, 1)
            order[first], order[second] = order[second], order[first]
        telling = [axis for axis in order if before[axis] != 1]
        if not (in_order := telling == sorted(telling)):
            return View(aten.permute.default, (order,))
    if in_order:
        return View(None, ()) if before == after else View(aten.reshape.default, (list(after),))
    if name == "expand":
        return View(aten.expand.default, (list(after),))
    safe = {
        "unsafe_split": aten.split.Tensor,
        "unsafe_split_with_sizes": aten.split_with_sizes.default,
    }
    return View(safe.get(name, func), tuple(args[1:]))


def fill_of(name: str, args: Sequence[Any]) -> Any:
    """The number that a factory such as `zeros_like` fills its result with, or else None."""
    kind = name.removesuffix("_like").removeprefix("new_")
    if kind == "full":
        return args[2 if name == "new_full" else 1]
    return args[0] if name == "scalar_tensor" else FILLED.get(kind)


class _OnACopy(NamedTuple):
    """An operation that torch has only in place."""

    op: Any

    def __call__(self, x: Tensor, *args: Any, **kwargs: Any) -> Any:
        return self.op(x.clone(), *args, **kwargs)


@cache
def functional_of(func: Any) -> Any:
    """The operation that returns what this one writes to its first argument."""
    packet = (
        getattr(aten, name_of(func).removesuffix("_"), None) if func.namespace == "aten" else None
    )
    wanted = [str(each.type) for each in func._schema.arguments]
    for name in packet.overloads() if packet else ():
        schema = getattr(packet, name)._schema
        if not schema.is_mutable and [str(each.type) for each in schema.arguments] == wanted:
            return getattr(packet, name)
    return _OnACopy(func)


def dtype_before_writing(op: Any, args: Sequence[Any]) -> torch.dtype:
    """That of the functional operation's result, which a write casts to the target's."""
    if name_of(op) in _TO_BOOL:
        return torch.bool
    dtype: torch.dtype = args[0].dtype
    if torch.Tag.pointwise in getattr(op, "tags", ()) and name_of(op) != "masked_fill":
        for other in (each for each in args[1:] if isinstance(each, Tensor)):
            dtype = torch.promote_types(dtype, torch.result_type(args[0], other))
    return dtype


def cast(emit: Emit, value: Value, like: Value) -> Value:
    """The value in the dtype, on the device and in the shape of `like`."""
    if (value.dtype, value.device) != (like.dtype, like.device):
        flows = value.requires_grad and like.dtype.is_floating_point
        result = Value(value.shape, like.dtype, like.device, flows)
        options = {"dtype": like.dtype} | (
            {} if value.device == like.device else {"device": like.device}
        )
        (value,) = emit(aten._to_copy.default, [value], [result], False, options)
    if value.shape != like.shape:
        same = math.prod(value.shape) == math.prod(like.shape)
        op = aten.reshape.default if same else aten.expand.default
        (value,) = emit(op, [value, list(like.shape)], [value.like(like.shape)])
    return value


def as_product(
    emit: Emit, name: str, args: Sequence[Any], kwargs: Any, result: Value
) -> Value | None:
    """A matrix product as a `product`, if it is a plain one."""

    def reshaped(value: Value, shape: Sequence[int]) -> Value:
        return emit(aten.reshape.default, [value, list(shape)], [value.like(shape)])[0]

    if name == "bmm" and result.shape[0] == 1:  # As einsum makes it.
        return emit(product, [args[0], reshaped(args[1], args[1].shape[1:])], [result])[0]
    if name == "mm":
        return emit(product, args, [result])[0]
    if (
        name == "addmm"
        and all(each == 1 for each in kwargs.values())
        and args[0].shape == result.shape[1:]
    ):
        return emit(product, [*args[1:], args[0]], [result])[0]
    return None


def simplified_reshape(value: Value, shape: Sequence[int]) -> tuple[Any, list[Any]] | None:
    """Another call that gives the reshaped value, with fewer steps between it and its sources.

    `linear` flattens its input for the product, and then restores the axes. This undoes both.
    """
    call = value.call
    if call and call.op is aten.reshape.default:
        return simplified_reshape(call.args[0], shape) or (call.op, [call.args[0], list(shape)])
    if call and call.op is product and tuple(shape[-1:]) == value.shape[-1:]:
        x = call.args[0]
        while x.shape != (*shape[:-1], call.args[0].shape[-1]):
            if not x.call or x.call.op not in (aten.reshape.default, aten.clone.default):
                return None
            x = x.call.args[0]
        while x.call and x.call.op is aten.clone.default:
            x = x.call.args[0]
        return product, [x, *call.args[1:]]
    return None
