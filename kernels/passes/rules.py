"""The operations of torch that a step may use, and those of their derivatives, on a graph's values.

Each rule has the name and the arguments of an ATen operation. An argument may be a Python number.
"""

import math
from collections.abc import Callable
from typing import Any

from spiking.kernels.ir.step import COMPARISONS
from spiking.kernels.passes.builder import Value


def call(op: str, *args: Any) -> Value:
    return next(each for each in args if isinstance(each, Value)).builder.call(op, *args)


def where(condition: Any, a: Any, b: Any) -> Value:
    return call("where", condition, a, b)


def _direct(op: str) -> Callable[..., Value]:
    if op in (*COMPARISONS, "and", "or", "mul", "div"):
        return lambda a, b: call(op, a, b)
    return lambda a: call(op, a)


def _maximum(a: Value, b: Value) -> Value:
    return where((a > b) | a.apply("ne", a), a, b)


def _minimum(a: Value, b: Value) -> Value:
    return where((a < b) | a.apply("ne", a), a, b)


def _clamp(x: Value, min: Any = None, max: Any = None) -> Value:
    # This way round, NaN stays NaN.
    x = x if min is None else where(x < min, min, x)
    return x if max is None else where(x > max, max, x)


def _sigmoid(x: Value) -> Value:
    return 1 / (1 + call("exp", -x))


_POWERS: dict[float, Callable[[Value], Any]] = {
    0: lambda x: 1,
    1: lambda x: x,
    2: lambda x: x * x,
    3: lambda x: x * x * x,
    4: lambda x: (x * x) * (x * x),
    0.5: lambda x: call("sqrt", x),
}


def _pow(x: Any, exponent: Any) -> Any:
    if isinstance(exponent, Value) or abs(exponent) not in _POWERS:
        return call("pow", x, exponent)
    return _POWERS[exponent](x) if exponent >= 0 else 1 / _POWERS[-exponent](x)


def _softplus(x: Value, beta: float = 1, threshold: float = 20) -> Value:
    return where(x * beta > threshold, x, call("log1p", call("exp", x * beta)) / beta)


def _softplus_backward(grad: Value, x: Value, beta: float, threshold: float) -> Value:
    return grad * where(x * beta > threshold, 1, _sigmoid(x * beta))


def _elu(x: Value, alpha: float = 1, scale: float = 1, input_scale: float = 1) -> Value:
    return where(x > 0, x * scale, call("expm1", x * input_scale) * (alpha * scale))


def _elu_backward(
    grad: Value, alpha: float, scale: float, input_scale: float, is_result: bool, x: Value
) -> Value:
    grown = x + alpha * scale if is_result else call("exp", x * input_scale) * (alpha * scale)
    return grad * where(x > 0, scale, grown * input_scale)


_DIRECT = "mul div neg abs sqrt exp expm1 log log1p sin cos tanh floor round"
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
    "lerp": lambda a, b, weight: a + weight * (b - a),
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
    # The tracer applies the result's dtype.
    **dict.fromkeys(("clone", "_to_copy"), lambda x, **_: x),
    **dict.fromkeys(("copy", "fill"), lambda _, source, *__: source),
    **dict.fromkeys(("zero", "zeros_like", "empty_like"), lambda x, **_: 0),
    "ones_like": lambda x, **_: 1,
    "full_like": lambda x, value, **_: value,
}
