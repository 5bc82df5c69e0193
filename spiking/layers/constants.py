"""How a layer holds a time constant or a threshold, be it fixed or learned."""

import math
from collections.abc import Callable, Collection
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.utils.prune import BasePruningMethod

from spiking import checks
from spiking.kernels.tensors.shapes import broadcasts, state_dtype
from spiking.layers.neuron import Neuron

Number = Tensor | float

# exp() of anything inside this bound, and its reciprocal, is a normal float32.
_LOG_BOUND = 30.0
_LOGIT_BOUND = 12.0  # Its sigmoid is still below 1 in float32.
_MARGIN = 0.999  # How near a learned constant comes to a bound that depends on others.


def readable(value: object) -> object:
    """Values are checked on the CPU only, and a constructor can afford the copy."""
    return value.cpu() if isinstance(value, Tensor) and not value.is_meta else value


def keep_fixed(layer: nn.Module, name: str, value: Tensor | float, learn_flag: str | None) -> None:
    """Stores `value` as `fixed_<name>`: a buffer if it is a tensor."""
    key, before = f"fixed_{name}", getattr(layer, f"fixed_{name}", None)
    if isinstance(before, Tensor) and not isinstance(value, Tensor):
        value = torch.full_like(before, value)  # So that the keys of its state_dict stay.
    if not isinstance(value, Tensor):
        setattr(layer, key, float(value))
    elif value.requires_grad:
        cure = f"pass {learn_flag}=True, or " if learn_flag else ""
        raise ValueError(
            f"{name} requires a gradient, but the layer would keep it fixed: {cure}use"
            " spiking.functional"
        )
    else:
        vars(layer).pop(key, None)
        layer.register_buffer(key, value.to(_float_dtype(value), copy=True))


def _parameter(value: Tensor | float, encode: Callable[[Tensor], Tensor]) -> nn.Parameter:
    """A parameter that starts at `encode(value)`."""
    if isinstance(value, Tensor):
        return nn.Parameter(encode(value.detach().to(_float_dtype(value))).contiguous())
    exact = encode(torch.tensor(float(value), dtype=torch.float64, device="cpu"))
    return nn.Parameter(torch.tensor(exact.item()))


def learn(layer: nn.Module, key: str, value: Number, encode: Callable[[Tensor], Tensor]) -> None:
    """Makes the parameter `key`, or overwrites it, so that an optimiser still has it."""
    new, old = _parameter(value, encode), layer._parameters.get(key)
    if old is None and hasattr(layer, key):
        raise AttributeError(
            f"{key} is pruned or parametrised, so set the tensor that it comes from"
        )
    if old is None:
        layer.register_parameter(key, new)
        return
    checks.require(broadcasts(new.shape, old.shape), key, f"fit {[*old.shape]}", [*new.shape])
    old.detach().copy_(new.detach())


def refresh_derived(layer: nn.Module) -> None:
    """Recomputes a pruned or weight-normed tensor, which torch does only when a layer is called."""
    for hook in layer._forward_pre_hooks.values():
        if type(hook).__module__.startswith("torch.nn.utils.") or isinstance(
            hook, BasePruningMethod
        ):
            hook(layer, ())


def widened(parameter: Tensor) -> Tensor:
    return parameter.to(state_dtype(parameter))


def positive(logarithm: Tensor) -> Tensor:
    return widened(logarithm).clamp(-_LOG_BOUND, _LOG_BOUND).exp()


def describe(value: Tensor | float) -> str:
    if not isinstance(value, Tensor):
        return f"{value:g}"
    return f"{value.item():g}" if value.dim() == 0 and not value.is_meta else f"{[*value.shape]}"


def _float_dtype(value: Tensor) -> torch.dtype:
    return value.dtype if value.is_floating_point() else torch.get_default_dtype()


def apply(function: str, value: Number) -> Any:
    """One of those that torch and math both have."""
    return getattr(torch if isinstance(value, Tensor) else math, function)(value)


class Constant:
    """An attribute that stays between two bounds, be it set or learned.

    It may equal `low` if that is `reached`. A `squashed` one learns on the whole of its range; any
    other learns freely above `low`, and is cut off below `high`.
    """

    def __init__(
        self,
        low: float = -math.inf,
        high: Callable[[Any], Number] | float = math.inf,
        *,
        reached: bool = False,
        squashed: bool = False,
    ) -> None:
        self.low, self.high, self.reached, self.squashed = low, high, reached, squashed

    def __set_name__(self, kind: type, name: str) -> None:
        self.name = name

    def __get__(self, layer: Any, kind: type | None = None) -> Any:
        if layer is None:
            return self
        # Pruning, parametrisations and replicas all take it out of the layer's parameters.
        raw = getattr(layer, f"raw_{self.name}") if self.name in layer._learned else None
        high = self._high(layer)
        if raw is None:
            value = getattr(layer, f"fixed_{self.name}")
            value = widened(value) if isinstance(value, Tensor) else value
        elif self.squashed:
            share = widened(raw).clamp(-_LOGIT_BOUND, _LOGIT_BOUND).sigmoid()
            return self.low + (high - self.low) * share
        else:
            value = widened(raw) if self.low == -math.inf else self.low + positive(raw)
        if isinstance(high, Tensor) and layer._learned:
            return (_MARGIN * high).clamp(max=value)
        return value if raw is None or high == math.inf else value.clamp(max=_MARGIN * high)

    def __set__(self, layer: Any, value: Number) -> None:
        name, learned = self.name, self.name in layer._learned
        high: Any = readable(self._high(layer))
        checked = checks.number_or_tensor(name, readable(value))
        if self.reached and not learned:
            checks.require(checked >= self.low, name, f"be at least {self.low:g}", checked)
        else:
            rule = f"be above {self.low:g}" + " to be learned" * self.reached
            checks.require(checked > self.low, name, rule, checked)
        checks.require(checked < high, name, f"be below {_lowest(high):g}", checked)
        if not learned:
            keep_fixed(layer, name, value, "learnable")
        elif self.squashed:
            learn(layer, f"raw_{name}", value, lambda v: ((v - self.low) / (high - v)).log())
        else:
            free = self.low == -math.inf
            learn(
                layer, f"raw_{name}", value, lambda v: v.clone() if free else (v - self.low).log()
            )

    def _high(self, layer: Any) -> Any:
        return self.high(layer) if callable(self.high) else self.high


def _lowest(bound: Number) -> float:
    if not isinstance(bound, Tensor):
        return bound
    return math.nan if bound.is_meta else bound.detach().min().item()


class WithConstants(Neuron):
    """`learnable` names the constants to learn. True stands for all but the threshold."""

    def __init__(
        self, learnable: bool | Collection[str], batch_first: bool, backend: str, **values: Number
    ) -> None:
        super().__init__(batch_first=batch_first, backend=backend)
        if isinstance(learnable, bool):
            learnable = [name for name in values if learnable and name != "v_threshold"]
        names = [learnable] if isinstance(learnable, str) else learnable
        self._learned = tuple(checks.choice("a learnable constant", n, values) for n in names)
        self._constants = tuple(values)
        for name, value in values.items():
            setattr(self, name, value)

    def extra_repr(self) -> str:
        shown = [f"{name}={describe(getattr(self, name))}" for name in self._constants]
        return ", ".join([*shown, f"backend={self.backend!r}"])
