"""PTX's types: from a register's 64 bits to numbers, and back."""

import re

import numpy as np

_KINDS = {"b": "u", "u": "u", "s": "i", "f": "f"}
_NUMPY = {f"{k}{n}": np.dtype(f"{v}{n // 8}") for k, v in _KINDS.items() for n in (16, 32, 64)}
_NUMPY |= {"b8": np.dtype("u1"), "u8": np.dtype("u1"), "s8": np.dtype("i1")}
_UNSIGNED = {kind: np.dtype(f"u{dtype.itemsize}") for kind, dtype in _NUMPY.items()}
_SMALLEST_NORMAL = np.finfo(np.float32).tiny


def width(kind):
    return 16 if kind == "bf16" else _NUMPY[kind].itemsize * 8


def literal(text):
    if re.fullmatch(r"0[fFdD][0-9A-Fa-f]{8,}", text):
        return int(text[2:], 16)
    return int(text.rstrip("U"), 0) % 2**64


def decode(bits, kind, flush=False):
    if kind == "pred":
        return bits & np.uint64(1) == 1
    if kind == "bf16":
        return decode(bits << np.uint64(16), "f32")
    values = bits.astype(_UNSIGNED[kind]).view(_NUMPY[kind])
    return _flushed(values) if flush and kind == "f32" else values


def encode(values, kind, flush=False):
    if kind == "pred":
        return values.astype(np.uint64)
    if kind == "bf16":
        bits = encode(values, "f32")
        rounded = (bits + np.uint64(0x7FFF) + (bits >> np.uint64(16) & np.uint64(1))) >> np.uint64(
            16
        )
        return np.where(values == values, rounded, np.uint64(0x7FFF))
    values = values.astype(_NUMPY[kind], copy=False)
    if kind[0] != "f":
        return values.astype(np.uint64)  # A wider register gets the sign.
    values = _flushed(values) if flush and kind == "f32" else values
    return values.view(_UNSIGNED[kind]).astype(np.uint64)


def rounded(exact, kind, modifiers):
    """To `kind`, in the direction that the modifiers name, or else to the nearest."""
    near = exact.astype(_NUMPY[kind])
    if "rz" in modifiers:
        return np.where(abs(near) > abs(exact), np.nextafter(near, near * 0), near)
    if "rm" in modifiers:
        return np.where(near > exact, np.nextafter(near, -np.inf), near)
    return np.where(near < exact, np.nextafter(near, np.inf), near) if "rp" in modifiers else near


def _flushed(values):
    return np.where(abs(values) < _SMALLEST_NORMAL, values * np.float32(0), values)
