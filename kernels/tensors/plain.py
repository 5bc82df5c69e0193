"""Tells plain tensors, whose memory a kernel may read, from those that torch is tracing."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import torch
from torch import Tensor

_forward_ad: Any = torch.autograd.forward_ad
_modes, _jit_trace = torch._C._len_torch_dispatch_stack, torch._C._get_tracing_state
_transformed = torch._C._are_functorch_transforms_active
_TRACING = tuple(torch._C._TorchDispatchModeKey.__members__.values())
_PLAIN = (Tensor, torch.nn.Parameter)


def is_plain(x: Tensor) -> bool:
    """Whether its memory holds its values, and nobody is watching the dispatcher."""
    return not _modes() and holds_its_values(x)


def holds_its_values(x: Tensor) -> bool:
    """Whether a kernel may read its memory. A mode may count operations, but not trace them."""
    if type(x) not in _PLAIN or _jit_trace() or _transformed():
        return False
    if _modes() and any(map(torch._C._get_dispatch_mode, _TRACING)):
        return False
    return _forward_ad._current_level < 0 and not (x.is_neg() or x._is_zerotensor())


def in_new_thread(function: Callable[..., Any], *args: Any) -> Any:
    """A new thread has none of the caller's modes: no_grad, autocast, fake tensors, hooks."""
    with ThreadPoolExecutor(1) as thread:
        return thread.submit(function, *args).result()
