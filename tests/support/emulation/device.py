"""A second device for torch, whose tensors hold real values and follow CUDA's rules.

It can be set up once in a process, and never taken down.
"""

import torch
from torch.utils import backend_registration
from torch.utils._python_dispatch import TorchDispatchMode, return_and_correct_aliasing
from torch.utils._pytree import tree_leaves, tree_map_only

aten = torch.ops.aten
_INDEXING = aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_
_WAITING = aten._local_scalar_dense, aten.equal, aten.nonzero, aten.masked_select
_NO_KERNEL = "empty", "_unsafe_view", "lift"
events = []  # Pairs of "operation", "copy" or "wait", and a name. Only blocking copies count.


class _Module(backend_registration._DummyBackendModule):
    def get_amp_supported_dtype(self):
        return [torch.float16, torch.bfloat16]

    def get_rng_state(self, device=None):
        return torch.get_rng_state()

    def set_rng_state(self, state, device=None):
        torch.set_rng_state(state)


backend_registration._setup_privateuseone_for_python_backend("gpu", _Module())
DEVICE = torch.device("gpu", 0)


class DeviceTensor(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, host):
        tensor = torch.Tensor._make_wrapper_subclass(
            cls, host.shape, host.stride(), host.storage_offset(), dtype=host.dtype, device=DEVICE
        )
        tensor.host = host
        return tensor

    def tolist(self):
        return self.cpu().tolist()

    def __format__(self, style):
        return format(self.cpu(), style)

    def __deepcopy__(self, memo):
        copy = DeviceTensor(self.host.clone()).requires_grad_(self.requires_grad)
        copy._is_param = isinstance(self, torch.nn.Parameter)
        return copy

    @classmethod
    def __torch_dispatch__(cls, op, types, args=(), kwargs=None):
        return _run(op, args, kwargs or {})


class Present(TorchDispatchMode):
    """Inside it, tensors can be made on the device and moved there."""

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        return _run(op, args, kwargs or {})


def on_host(values):
    return tree_map_only(DeviceTensor, lambda tensor: tensor.host, values)


def _is_there(value):
    return isinstance(value, DeviceTensor)


def _run(op, args, kwargs):
    tensors = list(filter(torch.is_tensor, tree_leaves((args, kwargs))))
    there, target = list(filter(_is_there, tensors)), kwargs.get("device")
    ends_there = bool(there) if target is None else target.type == DEVICE.type
    if not (there or ends_there):
        return op(*args, **kwargs)
    if op is aten.copy_.default:
        ends_there = _is_there(args[0])
    _check_and_note(op, args, kwargs, tensors, ends_there)

    given, named = on_host((args, kwargs | ({"device": torch.device("cpu")} if target else {})))
    if op is aten.convolution_overrideable.default:
        result = aten.convolution(*given)
    elif op is aten.convolution_backward_overrideable.default:
        result = aten.convolution_backward(*given[:3], given[2].shape[:1], *given[3:])
    else:
        result = op(*given, **named)
    if torch.Tag.inplace_view in op.tags:
        with torch.utils._mode_utils.no_dispatch():
            return return_and_correct_aliasing(op, args, kwargs, args[0])
    changed = {id(tensor.host): tensor for tensor in there if op._schema.is_mutable}

    def wrapped(host):
        return changed[id(host)] if id(host) in changed else DeviceTensor(host)

    return tree_map_only(torch.Tensor, wrapped, result) if ends_there else result


def _check_and_note(op, args, kwargs, tensors, ends_there):
    kind, name = op.overloadpacket, op.__name__
    strangers = [each for each in tensors if not _is_there(each)]
    if kind in (aten._to_copy, aten.copy_):
        crosses = _is_there(args[kind is aten.copy_]) != ends_there
        if crosses and not (kwargs.get("non_blocking") or args[2:] == (True,)):
            events.append(("copy", name))
    elif kind in _INDEXING and _is_there(args[0]):
        events.extend(
            ("copy", name) for index in args[1] if not (index is None or _is_there(index))
        )
        events.extend(
            ("wait", name) for index in args[1] if getattr(index, "dtype", 0) == torch.bool
        )
    elif any(each.dim() for each in strangers) and len(strangers) < len(tensors):
        raise RuntimeError(f"Expected all tensors of {op} to be on the same device")
    if kwargs.get("generator") is not None:
        raise RuntimeError(f"{op} on the device was given the CPU's generator")
    if kind in _WAITING:
        events.append(("wait", name))
    elif op.namespace == "aten" and not (op.is_view or any(word in name for word in _NO_KERNEL)):
        events.append(("operation", name))


def _copy_from(source, target, non_blocking=False):
    events.append(("copy", "a tensor made from Python's numbers"))
    on_host(target).copy_(on_host(source))
    return target


# `torch.tensor` and indices that are lists make their tensors below any mode.
_library = torch.library.Library("aten", "IMPL")
for _name, _function in {
    "_copy_from": _copy_from,
    "empty.memory_format": lambda size, dtype=None, **_: DeviceTensor(
        torch.empty(size, dtype=dtype)
    ),
    "empty_strided": lambda size, stride, dtype=None, **_: DeviceTensor(
        torch.empty_strided(size, stride, dtype=dtype)
    ),
}.items():
    _library.impl(_name, _function, "PrivateUse1")
