"""The arguments of each kernel, field by field as in csrc/calls.h, which documents them.

A call holds tensors rather than addresses, so its temporaries live until it has been launched.
"""

import re
import struct
from functools import cache
from typing import Any, NamedTuple

import torch
from torch import Tensor

CHECKPOINT_INTERVAL = 16
DTYPES = (torch.float32, torch.float64, torch.float16, torch.bfloat16)
LEAKS = ("none", "tau", "rate", "reset_filter")
SURROGATES = ("sigmoid", "atan", "fast_sigmoid", "triangle", "gaussian")


class Extent(NamedTuple):
    groups: int
    steps: int
    width: int


class Sequence(NamedTuple):
    data: Tensor | None = None
    group_stride: int = 0
    step_stride: int = 0


class Coefficient(NamedTuple):
    data: Tensor | None = None
    stride: int = 0
    value: float = 0.0


class LifVariant(NamedTuple):
    leak: int
    decay_input: bool
    hard_reset: bool
    detach_reset: bool
    surrogate: int


class Norm(NamedTuple):
    scale: Tensor | None = None
    shift: Tensor | None = None
    mean: Tensor | None = None
    seed: Tensor | None = None
    channels: int = 0
    dropped: int = 0


class LifInputs(NamedTuple):
    extent: Extent
    variant: LifVariant
    rest: float
    sharpness: float
    leak: Coefficient
    threshold: Coefficient
    v_initial: Coefficient
    x: Sequence
    norm: Norm = Norm()


class LifForward(NamedTuple):
    inputs: LifInputs
    spikes: Sequence
    trace: Sequence
    v_final: Tensor
    checkpoints: Tensor


class LifBackward(NamedTuple):
    inputs: LifInputs
    checkpoints: Tensor
    grad_spikes: Sequence
    grad_trace: Sequence
    grad_v_final: Coefficient
    grad_x: Sequence
    grad_v_initial: Tensor | None
    grad_rate: Tensor | None
    grad_threshold: Tensor | None
    grad_shift: Tensor | None = None
    grad_scale: Tensor | None = None

    @property
    def learning(self) -> bool:
        return self.grad_rate is not None


class NormInputs(NamedTuple):
    extent: Extent
    x: Sequence


class NormMoments(NamedTuple):
    inputs: NormInputs
    mean: Tensor
    squares: Tensor


class NormBackward(NamedTuple):
    inputs: NormInputs
    channels: int
    mean: Tensor
    slope: Tensor
    offset: Tensor
    grad_x: Sequence


class IirInputs(NamedTuple):
    extent: Extent
    decay_m: Coefficient
    decay_s: Coefficient
    gain: Coefficient
    u_initial: Coefficient
    f_initial: Coefficient
    x: Sequence


class IirForward(NamedTuple):
    inputs: IirInputs
    y: Sequence
    u_final: Tensor
    f_final: Tensor


class IirBackward(NamedTuple):
    inputs: IirInputs
    grad_y: Sequence
    grad_u_final: Coefficient
    grad_f_final: Coefficient
    grad_x: Sequence
    grad_u_initial: Tensor | None
    grad_f_initial: Tensor | None
    grad_decay_m: Tensor | None
    grad_decay_s: Tensor | None
    grad_gain: Tensor | None

    @property
    def learning(self) -> bool:
        return self.grad_gain is not None


class Fan(NamedTuple):
    starts: Tensor | None
    partners: Tensor | None


class ReservoirRun(NamedTuple):
    neurons: int
    inputs: int
    samples: int
    steps: int
    threshold: int
    leak: int
    refractory: int
    rate: float
    outgoing: Fan
    weights: Tensor
    incoming: Fan
    incoming_places: Tensor | None
    input_neurons: Tensor
    x: Tensor
    workers: int
    pitch: int
    scratch: Tensor
    counts: Tensor
    firsts: Tensor
    raster: Tensor | None


Call = LifForward | LifBackward | NormMoments | NormBackward | IirForward | IirBackward


def kernel_name(call: tuple[Any, ...]) -> str:
    return _snake_case(type(call).__name__)


@cache
def _snake_case(name: str) -> str:
    return re.sub(r"(?<=.)(?=[A-Z])", "_", name).lower()


def pack(call: tuple[Any, ...]) -> bytes:
    """The bytes of the C struct."""
    kind: type = type(call)
    return _format(kind).pack(*_flatten(call, []))


@cache
def _format(kind: type) -> struct.Struct:
    return struct.Struct("=" + _field_codes(kind))


def _field_codes(kind: Any) -> str:
    if hasattr(kind, "_fields"):
        return "".join(map(_field_codes, kind.__annotations__.values()))
    return "d" if kind is float else "q"


def _flatten(fields: tuple[Any, ...], into: list[float]) -> list[float]:
    for field in fields:
        kind = type(field)
        if field is None:
            into.append(0)
        elif kind is Sequence or kind is Coefficient:  # The commonest, spelled out for speed.
            data, second, third = field
            into += 0 if data is None else data.data_ptr(), second, third
        elif kind is Extent or kind is LifVariant:
            into += field
        elif kind is float or kind is int:
            into.append(field)
        elif isinstance(field, tuple):
            _flatten(field, into)
        else:
            into.append(field.data_ptr())
    return into
