"""The operations of torch that a step or its derivative may use, on a graph's scalars.

Each rule has the name and the arguments of an ATen operation. An argument may be a Python number.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch

from spiking.kernels.ir.step import COMPARISONS, MASKS
from spiking.kernels.passes.builder import Scalar


def call(op: str, *args: Any) -> Scalar:
    """A new node. At least one argument is a scalar, and the others may be numbers."""
    return next(each for each in args if isinstance(each, Scalar)).builder.call(op, *args)


def where(condition: Any, a: Any, b: Any) -> Scalar:
    """`a` where the condition holds, and else `b`."""
    return call("where", condition, a, b)


def _direct(op: str) -> Callable[..., Scalar]:
    if op in (*COMPARISONS, "and", "or", "mul"):
        return lambda a, b: call(op, a, b)
    return lambda a: call(op, a)


def _maximum(a: Scalar, b: Scalar) -> Scalar:
    return where((a > b) | a.apply("ne", a), a, b)


def _minimum(a: Scalar, b: Scalar) -> Scalar:
    return where((a < b) | a.apply("ne", a), a, b)


def _clamp(x: Scalar, min: Any = None, max: Any = None) -> Scalar:
    # This way round, NaN stays NaN.
    x = x if min is None else where(_or_nan(x < min, min), min, x)
    return x if max is None else where(_or_nan(x > max, max), max, x)


def _or_nan(beyond: Scalar, bound: Any) -> Scalar:
    """A bound that is NaN gives NaN, as in torch."""
    ordinary = not isinstance(bound, Scalar) and not math.isnan(bound)
    return beyond if ordinary else beyond | beyond.builder.call("ne", bound, bound)


def _divide(a: Any, b: Any, rounding_mode: str | None = None) -> Scalar:
    if rounding_mode is not None:
        raise TypeError("torch corrects the rounded quotient by its remainder")
    return call("div", a, b)


def _lerp(a: Any, b: Any, weight: Any) -> Any:
    """From the nearer end, as torch does it."""
    near, far = a + weight * (b - a), b - (b - a) * (1 - weight)
    if isinstance(weight, Scalar):
        return where(call("abs", weight) < 0.5, near, far)
    return near if abs(weight) < 0.5 else far


def _normal_share(x: Scalar, approximate: str) -> Scalar:
    if approximate != "none":
        raise TypeError("only the exact GELU has a rule")
    return 0.5 * (1 + call("erf", x * math.sqrt(0.5)))


def _gelu_backward(grad: Scalar, x: Scalar, approximate: str = "none") -> Scalar:
    density = call("exp", -0.5 * x * x) * (1 / math.sqrt(2 * math.pi))
    return grad * (_normal_share(x, approximate) + x * density)


def _sigmoid(x: Scalar) -> Scalar:
    return 1 / (1 + call("exp", -x))


_POWERS: dict[float, Callable[[Scalar], Any]] = {
    0: lambda x: 1,
    1: lambda x: x,
    2: lambda x: x * x,
    3: lambda x: x * x * x,
    4: lambda x: (x * x) * (x * x),
    0.5: lambda x: call("sqrt", x),
}


def _pow(x: Any, exponent: Any) -> Any:
    if isinstance(exponent, Scalar) or abs(exponent) not in _POWERS:
        return call("pow", x, exponent)
    return _POWERS[exponent](x) if exponent >= 0 else 1 / _POWERS[-exponent](x)


def _softplus(x: Scalar, beta: float = 1, threshold: float = 20) -> Scalar:
    return where(x * beta > threshold, x, call("log1p", call("exp", x * beta)) / beta)


def _softplus_backward(grad: Scalar, x: Scalar, beta: float, threshold: float) -> Scalar:
    return grad * where(x * beta > threshold, 1, _sigmoid(x * beta))


def _elu(x: Scalar, alpha: float = 1, scale: float = 1, input_scale: float = 1) -> Scalar:
    return where(x > 0, x * scale, call("expm1", x * input_scale) * (alpha * scale))


def _elu_backward(
    grad: Scalar, alpha: float, scale: float, input_scale: float, is_result: bool, x: Scalar
) -> Scalar:
    grown = x + alpha * scale if is_result else call("exp", x * input_scale) * (alpha * scale)
    return grad * where(x > 0, scale, grown * input_scale)


_DIRECT = "mul neg abs sqrt exp expm1 log log1p sin cos tanh atan erf floor round"
RULES: dict[str, Callable[..., Any]] = {
    **{op: _direct(op) for op in (*_DIRECT.split(), *COMPARISONS)},
    **{
        f"{kind}_{op}": _direct(op)
        for kind in ("logical", "bitwise")
        for op in ("and", "or", "not")
    },
    "logical_xor": lambda a, b: call("ne", call("not", a), call("not", b)),
    "bitwise_xor": _direct("ne"),
    "add": lambda a, b, alpha=1: a + b * alpha,
    "sub": lambda a, b, alpha=1: a - b * alpha,
    "rsub": lambda a, b, alpha=1: b - a * alpha,
    "addcmul": lambda a, b, c, value=1: a + value * b * c,
    "addcdiv": lambda a, b, c, value=1: a + value * b / c,
    "div": _divide,
    "lerp": _lerp,
    "gelu": lambda x, approximate="none": x * _normal_share(x, approximate),
    "gelu_backward": _gelu_backward,
    "hardsigmoid": lambda x: _clamp(x + 3, 0, 6) / 6,
    "hardsigmoid_backward": lambda grad, x: where((x > -3) & (x < 3), grad * (1 / 6), 0),
    "reciprocal": lambda x: 1 / x,
    "rsqrt": lambda x: 1 / call("sqrt", x),
    "pow": _pow,
    "exp2": lambda x: call("exp", x * math.log(2)),
    "log2": lambda x: call("log", x) / math.log(2),
    "ceil": lambda x: -call("floor", -x),
    "trunc": lambda x: where(x < 0, -call("floor", -x), call("floor", x)),
    **dict.fromkeys(("sign", "sgn"), lambda x: (x > 0) - (x < 0)),
    "isnan": lambda x: call("ne", x, x),
    "where": where,
    "masked_fill": lambda x, mask, value: where(mask, value, x),
    "heaviside": lambda x, at_zero: where(call("eq", x, 0), at_zero, x > 0),
    "maximum": _maximum,
    "minimum": _minimum,
    **dict.fromkeys(("clamp", "clamp_min"), _clamp),
    "clamp_max": lambda x, max: _clamp(x, None, max),
    "hardtanh": lambda x, min_val=-1, max_val=1: _clamp(x, min_val, max_val),
    "hardtanh_backward": lambda grad, x, low, high: where((x <= low) | (x >= high), 0, grad),
    "relu": lambda x: _clamp(x, 0),
    "threshold": lambda x, threshold, value: where(x <= threshold, value, x),
    "threshold_backward": lambda grad, x, threshold: where(x <= threshold, 0, grad),
    "leaky_relu": lambda x, slope=0.01: where(x > 0, x, x * slope),
    "leaky_relu_backward": lambda grad, x, slope, _: where(x > 0, grad, grad * slope),
    "sigmoid": _sigmoid,
    "sigmoid_backward": lambda grad, y: grad * (1 - y) * y,
    "tanh_backward": lambda grad, y: grad * (1 - y * y),
    "silu": lambda x: x * _sigmoid(x),
    "silu_backward": lambda grad, x: grad * _sigmoid(x) * (1 + x * (1 - _sigmoid(x))),
    "softplus": _softplus,
    "softplus_backward": _softplus_backward,
    "elu": _elu,
    "elu_backward": _elu_backward,
    # `apply` gives the result its dtype.
    **dict.fromkeys(("clone", "_to_copy", "alias", "detach"), lambda x, **_: x),
    "fill": lambda _, source: source,
    **dict.fromkeys(("zero", "zeros_like"), lambda x, **_: 0),
    "ones_like": lambda x, **_: 1,
}
# The kernels hold integers as floats. These operations could leave the range where that is exact.
_GROWING = ("mul", "pow", "addcmul")
_NARROW = (torch.int8, torch.uint8, torch.int16)


class NoKernel(Exception):
    """The kernels cannot compute an operation. The message names it."""


def apply(
    name: str,
    operands: Sequence[Any],
    kwargs: Mapping[str, Any],
    dtype: torch.dtype,
    real: torch.dtype,
) -> Scalar:
    """The operation's result in `dtype`, within a kernel that computes in `real`."""
    builder = next(each for each in operands if isinstance(each, Scalar)).builder
    if name not in RULES or (name.startswith("bitwise") and dtype != torch.bool):
        raise NoKernel(name)
    if dtype != real and dtype.is_floating_point:  # torch rounds Python's numbers first.
        operands = [_as_float32(each) if type(each) is float else each for each in operands]
    try:
        found = RULES[name](*operands, **kwargs)
    except TypeError:
        raise NoKernel(name) from None
    result = found if isinstance(found, Scalar) else builder.constant(found)
    if dtype == torch.bool:
        return builder.mask(result)
    if result.op in (*MASKS, "real", "literal"):
        return builder.real(result)
    if not dtype.is_floating_point:
        grows = name in _GROWING and not any(map(_is_zero_or_one, operands))
        if dtype in _NARROW or grows:
            raise NoKernel(f"{name} in {dtype}")
        whole: Scalar = RULES["trunc"](result) if name == "_to_copy" else result
        return whole
    if dtype.itemsize >= real.itemsize or (builder.backward and dtype.itemsize < 4):
        return result
    if dtype.itemsize < 2 or 2 * dtype.itemsize < real.itemsize:
        raise NoKernel(f"{name} from {real} to {dtype}")
    return result.apply(f"as_{str(dtype).removeprefix('torch.')}")


def _as_float32(number: float) -> float:
    return torch.tensor(number, dtype=torch.float32, device="cpu").item()


def _is_zero_or_one(operand: Any) -> bool:
    return isinstance(operand, Scalar) and operand.op in (*MASKS, "real")
