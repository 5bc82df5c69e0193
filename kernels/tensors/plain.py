"""Tells plain tensors, whose memory a kernel may read, from those that torch is tracing."""

import threading
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from typing import Any

import torch
from torch import Tensor

from spiking.kernels.tensors import private

_forward_ad: Any = torch.autograd.forward_ad
_modes, _jit_trace = private.mode_count, private.jit_trace
_transformed, _has_storage = private.is_transformed, private.has_storage
_TRACING = private.TRACING_MODES
_PLAIN = (Tensor, torch.nn.Parameter)


def is_plain(x: Tensor) -> bool:
    """Whether its memory holds its values, and nobody is watching the dispatcher."""
    return not _modes() and holds_its_values(x)


def is_watched() -> bool:
    """Whether a mode, a tracer or a transform expects to see each of torch's operations."""
    return bool(_modes() or _jit_trace() or _transformed() or _forward_ad._current_level >= 0)


def holds_its_values(x: Tensor) -> bool:
    """Whether a kernel may read its memory. A mode may count operations, but not trace them."""
    if type(x) not in _PLAIN or _jit_trace() or _transformed() or not _has_storage(x):
        return False
    if _modes() and any(map(private.dispatch_mode, _TRACING)):
        return False
    return _forward_ad._current_level < 0 and not (x.is_neg() or x._is_zerotensor())


def in_new_thread(function: Callable[..., Any], *args: Any) -> Any:
    """A new thread has none of the caller's modes: no_grad, autocast, fake tensors, hooks."""
    with ThreadPoolExecutor(1) as thread:
        return thread.submit(copy_context().run, function, *args).result()


def is_batched(x: Tensor) -> bool:
    """Whether `vmap` has wrapped it, as `is_grads_batched` does with gradients."""
    return bool(private.is_batched(x) or private.is_legacy_batched(x))


def transform_over(tensors: Iterable[Any] | None = None) -> str:
    """Names the transform that the kernels cannot follow, if one is active.

    Given `tensors`, forward mode counts only if one of them has a tangent.
    """
    if private.missing:
        cure = "Upgrade spiking, or use an older torch"
        return f"torch {torch.__version__} has no {private.missing[0]}. {cure}"
    if _transformed():
        return "its kernels do not run under torch.func"
    if _forward_ad._current_level < 0:
        return ""
    tangents = (_forward_ad.unpack_dual(t).tangent for t in tensors or () if isinstance(t, Tensor))
    dual = tensors is None or any(each is not None for each in tangents)
    return "its kernels have no forward-mode derivative" * dual


class _Thread(threading.local):
    recording = False


this_thread = _Thread()  # While `recording`, our layers use torch's operations, which a tape sees.


def is_recording() -> bool:
    """Whether a tape is recording this thread."""
    return this_thread.recording
