"""Lets one of our layers be used as the node that it replaces was."""

import warnings
from functools import partial
from typing import Any

import torch
from torch import Tensor

from spiking import checks
from spiking.interop.spikingjelly import surrogates
from spiking.kernels.tensors.shapes import step_shape
from spiking.layers.neuron_options import DEFAULT_SURROGATE
from spiking.layers.state import backward_pass

_METHODS: tuple[str, ...] = ("reset", "detach", "single_step_forward", "multi_step_forward")
_METHODS += ("set_reset_value", "get_reset_value", "memories", "named_memories")


def is_old(node: Any) -> bool:
    """From before SpikingJelly 2.0, when one file held all the nodes."""
    return type(node).__module__.endswith(".neuron")


class Habits:
    """The node's memories, step mode and methods.

    If it `forgets`, each multi-step call starts from rest, unless its membrane was set by hand.
    """

    old = False
    hard_in_eval = False  # Such a node has no surrogate in eval mode, and so no gradient.
    lists_v_seq = False  # An old node counts it among its memories, once it has been asked for.

    def __init__(self, node: Any, forgets: bool) -> None:
        self.rest, self.values = (
            {name: value for name, value in own.items() if name != "v_seq"}
            for own in (node._memories_rv, node._memories)
        )
        self.settings = {n: getattr(node, n, None) for n in ("step_mode", "store_v_seq", "v_seq")}
        self.settings["supported_backends"] = ()  # So that `set_backend` passes it by.
        self.old, self.lists_v_seq = is_old(node), "v_seq" in node._memories
        self.hard_in_eval = self.old and type(node).__name__ in ("IFNode", "LIFNode")
        self.aliases = {"w": "leak_logit"} if "w" in node._parameters else {}
        self.names = {*self.values, *self.settings, *self.aliases, *_METHODS}
        self.forgets, self.left_over = forgets, isinstance(node.v, Tensor)
        self.slope: tuple[Any, ...] = ()

    def get(self, layer: Any, name: str) -> Any:
        if name in _METHODS:
            return partial(getattr(self, name), layer)
        if name in self.aliases:
            return getattr(layer, self.aliases[name])
        return (self.values if name in self.values else self.settings)[name]

    def set(self, layer: Any, name: str, value: Any) -> None:
        if name in _METHODS:
            raise AttributeError(f"A converted node's {name} cannot be replaced.")
        if name in self.aliases:
            setattr(layer, self.aliases[name], value)
        elif name in self.values:
            self.values[name], self.left_over = value, False
        elif name == "step_mode":
            self.settings[name] = checks.choice(name, value, ("s", "m"))
        else:
            self.settings |= {"v_seq": None, name: value}
            self.lists_v_seq |= self.old and bool(self.settings["store_v_seq"])

    def reset(self, layer: Any) -> None:
        self.values, self.left_over, self.settings["v_seq"] = dict(self.rest), False, None
        if layer._memory is not None:
            layer._memory.state = ()

    def detach(self, layer: Any) -> None:
        self.values, self.settings = _detached(self.values), _detached(self.settings)
        if layer._memory is not None:
            layer._memory.state = [each.detach() for each in layer._memory.state]

    def set_reset_value(self, _: Any, name: str, value: Any) -> None:
        self.rest[name] = value

    def get_reset_value(self, _: Any, name: str) -> Any:
        return self.rest[name]

    def memories(self, layer: Any) -> Any:
        return (value for _, value in self.named_memories(layer))

    def named_memories(self, _: Any) -> Any:
        stored = {"v_seq": self.settings["v_seq"]} if self.lists_v_seq else {}
        return iter((self.values | stored).items())

    def call(self, layer: Any, x: Tensor) -> Tensor:
        single = self.settings["step_mode"] == "s"
        return self.single_step_forward(layer, x) if single else self.multi_step_forward(layer, x)

    def single_step_forward(self, layer: Any, x: Tensor) -> Tensor:
        before, spikes = self.settings["v_seq"], self._steps(layer, x[None], False)[0]
        trace: Any = self.settings["v_seq"]
        if self.old:
            self.settings["v_seq"] = before
        elif self.settings["store_v_seq"] and before is not None and before.shape[1:] == x.shape:
            self.settings["v_seq"] = torch.cat([before, trace])
        return spikes

    def multi_step_forward(self, layer: Any, x: Tensor) -> Tensor:
        return self._steps(layer, x, self.forgets)

    def _steps(self, layer: Any, x: Tensor, forgets: bool) -> Tensor:
        self.follow_surrogate(layer)
        memory, values, shape = layer._memory, self.values, step_shape(x, int(layer.batch_first))
        if memory is not None and memory.state:
            values = dict(zip(values, memory.state, strict=True))
            memory.continued = True
        elif self.left_over and (forgets or memory is not None):
            if memory is None and values["v"].shape == shape and backward_pass() < 0:
                _warn_of_forgetting()
            values = self.rest
        state = [
            self.rest[name] if isinstance(value, Tensor) and value.shape != shape else value
            for name, value in values.items()
        ]
        traced = (0,) if self.settings["store_v_seq"] else ()
        spikes, state, traces = layer._advance_from(x, state, traced)
        if memory is not None:
            memory.state = state
        # In torch 2.7, is_exporting() is also true under torch.compile.
        if torch.compiler.is_dynamo_compiling() or not torch.compiler.is_exporting():
            self.values, self.left_over = dict(zip(values, state, strict=True)), True
            self.settings["v_seq"] = traces[0] if traces else None
        return spikes.detach() if self.hard_in_eval and not layer.training else spikes  # type: ignore[no-any-return]

    def follow_surrogate(self, layer: Any) -> None:
        function = layer.surrogate_function
        slope = surrogates.describe(function)
        if self.hard_in_eval and not layer.training and slope[0] not in surrogates.BUILT_IN:
            self.slope, layer.surrogate = (), DEFAULT_SURROGATE
        elif slope != self.slope:
            self.slope, layer.surrogate = slope, surrogates.convert(function)

    def check_plain(self, layer: Any) -> None:
        """For an export, which has only spikes of 0 or 1."""
        probe = torch.linspace(-3, 3, 25)
        if not layer.surrogate_function(probe).equal((probe >= 0).to(probe)):
            raise ValueError("has a surrogate that does not give plain spikes")

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {
            name: _detached(getattr(self, name)) for name in ("values", "settings")
        }


def _detached(values: dict[str, Any]) -> dict[str, Any]:
    return {name: v.detach() if isinstance(v, Tensor) else v for name, v in values.items()}


def _warn_of_forgetting() -> None:
    warnings.warn(
        "A converted multi-step node starts this call from rest, where SpikingJelly's would go on"
        " from its last. Call reset_net first, or go on inside `with spiking.stateful(net)`.",
        stacklevel=2,
    )


_warn_of_forgetting._dynamo_marked_constant = True  # type: ignore[attr-defined]
