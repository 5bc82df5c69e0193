"""The functions that a step may call, in Triton. They avoid libdevice, which is NVIDIA's alone."""

import triton
import triton.language as tl


@triton.jit
def fill(like: tl.tensor, VALUE: tl.constexpr) -> tl.tensor:
    return tl.full(like.shape, VALUE, like.dtype)


@triton.jit
def divide(a: tl.tensor, b: tl.tensor) -> tl.tensor:
    return tl.div_rn(a, b) if a.dtype == tl.float32 else a / b  # float32's `/` is approximate.


@triton.jit
def sqrt(x: tl.tensor) -> tl.tensor:
    return tl.sqrt_rn(x) if x.dtype == tl.float32 else tl.sqrt(x)


@triton.jit
def expm1(x: tl.tensor) -> tl.tensor:
    grown = tl.exp(x)  # Near 0, the quotient makes up for how this was rounded.
    return tl.where(grown == 1, x, (grown - 1) * tl.where(tl.abs(x) < 0.5, x / tl.log(grown), 1))


@triton.jit
def log1p(x: tl.tensor) -> tl.tensor:
    total = 1 + x
    return tl.where(total == 1, x, tl.log(total) * tl.where(tl.abs(x) < 0.5, x / (total - 1), 1))


@triton.jit
def tanh(x: tl.tensor) -> tl.tensor:
    fallen = expm1(-2 * tl.abs(x))
    return tl.where(x < 0, fallen, -fallen) / (fallen + 2)


@triton.jit
def atan(x: tl.tensor) -> tl.tensor:
    """The angle is taken from the nearer axis and halved twice, so Taylor's series will do."""
    steep = tl.abs(x) > 1
    r = tl.where(steep, divide(fill(x, 1.0), tl.abs(x)), tl.abs(x))
    for _ in tl.static_range(2):
        r = divide(r, 1 + sqrt(1 + r * r))
    TERMS: tl.constexpr = 5 if x.dtype == tl.float32 else 12
    series = fill(x, 0.0)
    for n in tl.static_range(TERMS - 1, -1, -1):
        series = fill(x, 4 / (2 * n + 1)) - r * r * series
    angle = tl.where(steep, fill(x, 1.5707963267948966) - r * series, r * series)
    return tl.where(x < 0, -angle, angle)


@triton.jit
def pow(x: tl.tensor, exponent: tl.tensor) -> tl.tensor:
    whole = tl.floor(exponent) == exponent
    # Only 0 and infinity equal their own half, and they have every power whatever their sign.
    size = tl.exp(exponent * tl.log(tl.where(whole | (x * 0.5 == x), tl.abs(x), x)))
    odd = whole & (tl.floor(exponent * 0.5) * 2 != exponent)
    negative = (x < 0) | (1 / x < 0)  # Also -0.
    return tl.where((exponent == 0) | (x == 1), 1, tl.where(odd & negative, -size, size))


@triton.jit
def round(x: tl.tensor) -> tl.tensor:
    """To the nearest, ties to even."""
    below = tl.floor(x)
    odd = tl.floor(below * 0.5) * 2 != below
    return tl.where((x - below > 0.5) | ((x - below == 0.5) & odd), below + 1, below)


@triton.jit
def as_float32(x: tl.tensor) -> tl.tensor:
    return x.to(tl.float32).to(x.dtype)


@triton.jit
def as_float16(x: tl.tensor) -> tl.tensor:
    return x.to(tl.float16).to(x.dtype)


@triton.jit
def as_bfloat16(x: tl.tensor) -> tl.tensor:
    return to_bfloat16(x).to(x.dtype)


@triton.jit
def to_bfloat16(x: tl.tensor) -> tl.tensor:
    """To the nearest, ties to even. Triton's own cast truncates in its interpreter."""
    bits = x.to(tl.uint32, bitcast=True)
    bits = tl.where(x == x, (bits + 0x7FFF + ((bits >> 16) & 1)) >> 16, 0x7FC0)
    return bits.to(tl.uint16).to(tl.bfloat16, bitcast=True)
