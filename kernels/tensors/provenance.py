"""What autograd's graph tells about a tensor, without a look at its values."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint


class Origin(NamedTuple):
    """What an operation knows about its first output."""

    spikes: bool = False
    # If set, remake(*ingredients) gives the same values in the same layout, at little cost.
    remake: Callable[..., Tensor] | None = None
    ingredients: tuple[Tensor | None, ...] = ()


_UNKNOWN = Origin()


def _guess_hooks(_: bool) -> tuple[Any, ...] | None:
    """torch 2.7 tells only whether there are any, by refusing this. Take them for checkpoints."""
    try:
        with torch.autograd.graph.disable_saved_tensors_hooks("Are there any?"):
            return None
    except RuntimeError:
        return (checkpoint,)


_saving_hooks = getattr(torch._C._autograd, "_top_saved_tensors_default_hooks", _guess_hooks)


def record(node: Any, output: Tensor, origin: Origin) -> None:
    if type(output) is Tensor:  # And not one that torch.compile traces with.
        node.origin, node.circumstances = origin, _circumstances(output)


def origin(x: Tensor) -> Origin:
    """Of the output that `x` is, or is a view of, unless that has been changed since."""
    source = x if x._base is None else x._base
    node: Any = source.grad_fn
    if not hasattr(node, "origin") or source.output_nr or source.dtype != x.dtype:
        return _UNKNOWN
    found: Origin = node.origin
    return found if node.circumstances == _circumstances(source) else _UNKNOWN


def inside_checkpoint() -> bool:
    hooks: Any = _saving_hooks(False)
    return bool(hooks) and getattr(hooks[0], "__module__", "") == "torch.utils.checkpoint"


def _circumstances(output: Tensor) -> tuple[Any, ...]:
    # A checkpoint runs its part again, perhaps on a copy of its input, and must then keep the same
    # tensors. So nothing is known across its border, where the hooks change.
    return output._version, output.data_ptr(), _saving_hooks(False)
