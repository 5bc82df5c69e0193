"""A second device for torch, whose tensors hold real values and follow CUDA's rules.

They are plain tensors in the host's memory, so a kernel can take their addresses. The device can
be set up once in a process, and never taken down.
"""

from functools import partial

import torch
from torch.utils import backend_registration
from torch.utils._pytree import tree_leaves, tree_map_only

aten = torch.ops.aten
_INDEXING = aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_
_WAITING = aten._local_scalar_dense, aten.equal, aten.nonzero, aten.masked_select
_NO_KERNEL = "empty", "_unsafe_view", "lift"
_WITH_A_KERNEL = "CPU", "CompositeExplicitAutograd", "CompositeExplicitAutogradNonFunctional"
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


_HOST = torch._C.DispatchKeySet(torch._C.DispatchKey.CPU)
_SET = aten.set_.source_Storage_storage_offset


def _is_there(value):
    return torch.is_tensor(value) and value.device.type == DEVICE.type


def _form(tensor):
    return tensor.storage_offset(), tensor.shape, tensor.stride()


def _on_host(tensor):
    if not _is_there(tensor):
        return tensor
    host = torch.empty(0, dtype=tensor.dtype).set_(tensor.untyped_storage().host, *_form(tensor))
    torch._C._set_conj(host, tensor.is_conj())
    return host


def _on_device(host, tensor=None):
    memory = host.untyped_storage()
    storage = torch._C._construct_storage_from_data_pointer(
        memory.data_ptr(), DEVICE, memory.nbytes()
    )
    storage.host = memory
    tensor = torch._C._acc.create_empty_tensor((0,), host.dtype) if tensor is None else tensor
    return _SET.redispatch(_HOST, tensor, storage, *_form(host))


def _run(op, *args, **kwargs):
    tensors = list(filter(torch.is_tensor, tree_leaves((args, kwargs))))
    there, target = list(filter(_is_there, tensors)), kwargs.get("device")
    ends_there = bool(there) if target is None else target.type == DEVICE.type
    if op is aten.copy_.default:
        ends_there = _is_there(args[0])
    _check_and_note(op, args, kwargs, tensors, ends_there)

    with torch._C._DisableTorchDispatch(), torch._C.DisableTorchFunction():
        hosts = {id(each): _on_host(each) for each in tensors}
        named = kwargs | ({"device": torch.device("cpu")} if target else {})
        given, named = tree_map_only(torch.Tensor, lambda each: hosts[id(each)], (args, named))
        changed = {id(hosts[id(each)]): each for each in there if op._schema.is_mutable}

        def wrapped(host):
            if (own := changed.get(id(host))) is None:
                return _on_device(host)
            return own if _form(own) == _form(host) else _on_device(host, own)

        result = op(*given, **named)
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


def _register(library):
    """Views only change a tensor's form, for which the CPU's own code serves."""
    has = torch._C._dispatch_has_kernel_for_dispatch_key
    for name in torch._C._dispatch_get_all_op_names():
        space, _, own = name.partition("::")
        if space != "aten" or has(name, "CompositeImplicitAutograd"):
            continue
        packet, _, overload = own.partition(".")
        op = getattr(getattr(aten, packet), overload or "default")
        if op.is_view or (torch.Tag.inplace_view in op.tags and "resize" not in own):
            if has(name, "CPU"):
                library.impl(own, partial(op.redispatch, _HOST), "PrivateUse1")
        elif own != "_unsafe_view" and any(has(name, key) for key in _WITH_A_KERNEL):
            library.impl(own, partial(_run, op), "PrivateUse1")


_register(_library := torch.library.Library("aten", "IMPL"))
_clone = torch.UntypedStorage.clone


def _cloned(storage):
    """The device has no allocator, which a deep copy would ask for."""
    if storage.device.type != DEVICE.type:
        return _clone(storage)
    copy = torch.empty(0, dtype=torch.uint8).set_(_clone(storage.host))
    return _on_device(copy).untyped_storage()


torch.UntypedStorage.clone = _cloned
