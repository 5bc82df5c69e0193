"""Swaps SpikingJelly's nodes for our layers."""

import importlib
import re
import warnings
from collections import Counter
from typing import Any

from torch import nn

from spiking.interop.copying import USE_COMPILE, check_closures, copied, with_replaced
from spiking.interop.spikingjelly import nodes, overlooked, surrogates
from spiking.interop.spikingjelly.habits import Habits, is_old
from spiking.kernels import backends
from spiking.layers.neurons import IF, LIF

_PLAIN = ("IFNode", "LIFNode", "ParametricLIFNode")
_NON_SPIKING = ("NonSpikingIFNode", "NonSpikingLIFNode")
_KEPT_OTHERWISE = {"v", "v_seq", "_store_v_seq", "_step_mode", "_memories", "_memories_rv"}
_HOOKS = [name for name in vars(nn.Module()) if name.endswith("_hooks")]


class _Unconvertible(Exception):
    pass


def from_spikingjelly(model: nn.Module, *, backend: str = "auto") -> nn.Module:
    """A copy of `model` whose nodes run on our kernels, and are used as before.

    One warning names the neurons that stay as they are, and why.

    Args:
        model: Any module with nodes of `spikingjelly.activation_based`, from 0.0.0.0.14 on.
        backend: Which kernels the nodes run on.

    Example:
        >>> from spikingjelly.activation_based import neuron
        >>> spiking.from_spikingjelly(neuron.LIFNode(step_mode="m"))(torch.randn(100, 4, 8)).shape
        torch.Size([100, 4, 8])
    """
    _check_installed()
    backends.check_name(backend)
    check_closures(model)
    holder = nn.ModuleDict({"model": copied(model)})
    modules = list(holder.named_modules(remove_duplicate=False))
    uses = Counter(module for _, module in modules)
    left: dict[tuple[str, nn.Module], str] = {}
    made: dict[nn.Module, nn.Module] = {}
    for path, module in modules:
        if not _is_neuron(module) or any(path.startswith(f"{outer}.") for outer, _ in left):
            continue
        try:
            if _is_managed(holder, path.rpartition(".")[0]):
                raise _Unconvertible("the module around it handles its memories")
            if module not in made:
                made[module] = _ours(module, backend, uses[module] > 1)
        except (_Unconvertible, ValueError, TypeError) as cause:
            left[path, module] = f"{path} ({type(module).__name__}): {cause}"
    if left:
        lines = "\n  ".join(left.values())
        warnings.warn(f"These are still SpikingJelly's. {USE_COMPILE}\n  {lines}", stacklevel=2)
    staying = {module for _, module in left}
    replaced = {node: layer for node, layer in made.items() if node not in staying}
    return with_replaced(holder, replaced)["model"]


def _check_installed() -> None:
    try:
        importlib.import_module("spikingjelly.activation_based.neuron")
    except ImportError as error:
        raise ImportError(
            f"from_spikingjelly needs SpikingJelly 0.0.0.0.14 or later ({error}). {USE_COMPILE}"
        ) from error


def _is_neuron(module: nn.Module) -> bool:
    """A subclass too, and the spiking RNNs."""
    homes = (f"{kind.__module__}." for kind in type(module).__mro__)
    return any(re.match(r"spikingjelly\.\w+\.(neuron|rnn)\.", home) for home in homes)


def _is_managed(holder: nn.Module, path: str) -> bool:
    """Some of SpikingJelly's wrappers call a node's functional form, and not the node."""
    parent = type(holder.get_submodule(path))
    theirs = parent.__module__.startswith("spikingjelly.")
    return theirs and any(part in parent.__module__ for part in (".nir_exchange", ".neuron."))


def _ours(node: Any, backend: str, shared: bool) -> Any:
    kind = surrogates.own_name(node)
    if kind not in (*_PLAIN, *_NON_SPIKING, *nodes.STEPS):
        raise _Unconvertible("spiking has no such neuron")
    if any(getattr(node, name) for name in _HOOKS):
        raise _Unconvertible("it has hooks; add them to the converted network instead")
    if replaced := [name for name in vars(node) if callable(getattr(type(node), name, None))]:
        raise _Unconvertible(f"its method {replaced[0]} was replaced")
    if getattr(node, "_neuron_precision", None):
        raise _Unconvertible("it has a precision of its own")
    if kind == "IzhikevichNode" and is_old(node) and node.detach_reset and node.v_reset:
        raise _Unconvertible("this version detaches only a part of its reset")
    if kind in _NON_SPIKING:
        readout = nodes.NonSpiking(getattr(node, "tau", None), node.decode, backend)
        return _with_the_rest_of(node, readout)
    layer = _plain(node, kind, backend) if kind in _PLAIN else nodes.STEPS[kind](backend=backend)
    if [name for name in node._memories if name != "v_seq"] != list(layer.states):
        raise _Unconvertible("it has memories of its own")
    _with_the_rest_of(node, layer)
    # Programs rely on these starting every call from rest.
    forgets = kind in _PLAIN and node.step_mode == "m" and not (shared or node.store_v_seq)
    forgets = forgets and surrogates.describe(node.surrogate_function)[0] in surrogates.BUILT_IN
    layer._habits = Habits(node, forgets)
    layer._habits.follow_surrogate(layer)
    return layer


def _plain(node: Any, kind: str, backend: str) -> Any:
    options = {name: getattr(node, name) for name in ("v_threshold", "v_reset", "detach_reset")}
    if kind == "IFNode":
        return IF(**options, backend=backend)
    options |= {"decay_input": node.decay_input, "backend": backend}
    if kind == "LIFNode":
        return LIF(node.tau, **options)
    learned: Any = LIF(learn_tau=True, **options)
    learned.leak_logit = node.w  # Both stand for 1 / tau = sigmoid(w).
    learned.register_load_state_dict_pre_hook(_rename_leak)
    return learned


def _rename_leak(layer: nn.Module, state: dict[str, Any], prefix: str, *_: Any) -> None:
    if f"{prefix}w" in state:
        state[f"{prefix}leak_logit"] = state.pop(f"{prefix}w")


def _with_the_rest_of(node: Any, layer: Any) -> Any:
    """Gives `layer` whatever else has been set on the node."""
    taken = {"v_threshold", "v_reset", "detach_reset", "tau", "decay_input", "decode", "w"}
    taken = (taken if isinstance(layer, IF | LIF | nodes.NonSpiking) else set()) | _KEPT_OTHERWISE
    plain = {name: v for name, v in vars(node).items() if name not in vars(nn.Module())}
    for name, value in {**plain, **node._parameters, **node._buffers, **node._modules}.items():
        if name in taken and name not in node._buffers:
            continue
        if hasattr(layer, name):
            raise _Unconvertible(f"its attribute {name} means something else to our layer")
        if name in node._buffers:
            layer.register_buffer(name, value, name not in node._non_persistent_buffers_set)
        else:
            setattr(layer, name, value)
    layer.training = node.training
    overlooked.warn_when_missed(layer, type(node))
    return layer
