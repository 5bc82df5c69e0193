"""What autograd's graph tells about a tensor, without a look at its values."""

from collections.abc import Callable
from typing import Any, NamedTuple

from torch import Tensor


class Origin(NamedTuple):
    """What an operation knows about its first output."""

    spikes: bool = False
    # If set, remake(*ingredients) gives the same values in the same layout, at little cost.
    remake: Callable[..., Tensor] | None = None
    ingredients: tuple[Tensor | None, ...] = ()


_UNKNOWN = Origin()


def record(node: Any, output: Tensor, origin: Origin) -> None:
    node.origin, node.output_version = origin, output._version


def origin(x: Tensor) -> Origin:
    """Of the output that `x` is, or is a view of, unless that has been changed since."""
    source = x if x._base is None else x._base
    node: Any = source.grad_fn
    unchanged = getattr(node, "output_version", None) == x._version
    return (
        node.origin if unchanged and source.output_nr == 0 and source.dtype == x.dtype else _UNKNOWN
    )
