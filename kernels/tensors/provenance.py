"""What autograd's graph tells about a tensor, without a look at its values."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from spiking.kernels.tensors import private
from spiking.kernels.tensors.plain import is_plain


class Origin(NamedTuple):
    """What an operation knows about its first output."""

    spikes: bool = False
    # If set, remake(*ingredients) gives the same values in the same layout, at little cost.
    remake: Callable[..., Tensor] | None = None
    ingredients: tuple[Tensor | None, ...] = ()
    # Whether the output is as it was made. Autograd does not see an edit through `.data`.
    is_intact: Callable[[Tensor], bool] | None = None


_UNKNOWN = Origin()
_zeros: dict[tuple[torch.dtype, torch.device], Tensor] = {}  # A new one would cost a GPU a launch.


def _guess_hooks(_: bool) -> tuple[Any, ...] | None:
    """torch 2.7 tells only whether there are any, by refusing this. Take them for checkpoints."""
    try:
        with torch.autograd.graph.disable_saved_tensors_hooks("Are there any?"):
            return None
    except RuntimeError:
        return (checkpoint,)


_saving_hooks = private.saving_hooks or _guess_hooks


def record(node: Any, output: Tensor, origin: Origin) -> None:
    """Leaves the origin on the node of autograd's graph that made the output."""
    if type(output) is Tensor:  # And not one that torch.compile traces with.
        node.origin, node.circumstances = origin, _circumstances(output)


def origin(x: Tensor) -> Origin:
    """Of the output that `x` is, or is a view of, unless that has been changed since."""
    source = x if x._base is None else x._base
    node: Any = source.grad_fn
    if not hasattr(node, "origin") or source.output_nr or source.dtype != x.dtype:
        return _UNKNOWN
    found: Origin = node.origin
    same = node.circumstances == _circumstances(source)
    return found if same and (found.is_intact is None or found.is_intact(source)) else _UNKNOWN


def inside_checkpoint() -> bool:
    """Whether activation checkpointing will run this code again."""
    hooks: Any = _saving_hooks(False)
    return bool(hooks) and getattr(hooks[0], "__module__", "") == "torch.utils.checkpoint"


def _circumstances(output: Tensor) -> tuple[Any, ...]:
    # A checkpoint runs its part again, perhaps on a copy of its input, and must then keep the same
    # tensors. So nothing is known across its border, where the hooks change.
    return output._version, output.data_ptr(), _saving_hooks(False)


def anchor(x: Tensor) -> Tensor:
    """Zeros in the shape of `x` that take no memory.

    An autograd function that does not keep `x` returns and saves this in its place. It then passes
    the anchor's gradient on to `x`, which gives a second derivative its way back.
    """
    if not is_plain(x) or (x.is_cuda and torch.cuda.is_current_stream_capturing()):
        return x.new_zeros(()).expand(x.shape)
    if (kind := (x.dtype, x.device)) not in _zeros:
        _zeros[kind] = x.new_zeros(())
    return _zeros[kind].expand(x.shape)
