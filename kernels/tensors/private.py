"""The private names of torch that spiking uses. No other module reaches into `torch._C`.

If a newer torch lacks one, spiking acts as if a `torch.func` transform were always active. Then
every layer runs its reference loop and `compile` runs the plain model, which need none of them.
"""

from collections.abc import Callable
from contextlib import nullcontext
from operator import attrgetter
from typing import Any

import torch

missing: list[str] = []


def _named(name: str, fallback: Any = None) -> Any:
    try:
        return attrgetter(name)(torch)
    except AttributeError:
        missing.append(f"torch.{name}")
        return fallback


def _always(value: Any) -> Callable[..., Any]:
    return lambda *_: value


mode_count = _named("_C._len_torch_dispatch_stack", _always(1))
dispatch_mode = _named("_C._get_dispatch_mode", _always(True))
TRACING_MODES = tuple(_named("_C._TorchDispatchModeKey.__members__", {}).values())
jit_trace = _named("_C._get_tracing_state", _always(None))
has_storage = _named("_C._has_storage", _always(False))
graph_task = _named("_C._current_graph_task_id", _always(-1))
has_kernel = _named("_C._dispatch_has_kernel_for_dispatch_key", _always(False))
COMPOSITE = _named("_C.DispatchKey.CompositeImplicitAutograd")
below_autograd = _named("_C._AutoDispatchBelowAutograd", nullcontext)
no_function_modes = _named("_C.DisableTorchFunction", nullcontext)
no_dispatch_modes = _named("_C._DisableTorchDispatch", nullcontext)
copy_each = _named("_foreach_copy_")
is_batched = _named("_C._functorch.is_batchedtensor", _always(False))
is_legacy_batched = _named("_C._functorch.is_legacy_batchedtensor", _always(False))
enter_vmap = _named("_C._functorch._vmap_increment_nesting")
leave_vmap = _named("_C._functorch._vmap_decrement_nesting")
add_batch_axis = _named("_C._functorch._add_batch_dim")
remove_batch_axis = _named("_C._functorch._remove_batch_dim")
_named("autograd.forward_ad._current_level")
# From torch 2.14 on, `apply` is native, and `capture.applies` needs the other two.
APPLY = getattr(torch.autograd.Function.apply, "__code__", None)
BIND_DEFAULTS = None if APPLY else _named("autograd.function._bind_default_args.__code__")
node_hook: Any = None if APPLY else _named("autograd.graph.node_creation_hook", nullcontext)
_transformed = _named("_C._are_functorch_transforms_active")
is_transformed: Callable[[], bool] = _always(True) if missing else _transformed
# torch 2.7 lacks this one, and `provenance` has another way.
saving_hooks = getattr(
    getattr(torch._C, "_autograd", None), "_top_saved_tensors_default_hooks", None
)
