"""What each PTX instruction does. Those that a GPU only approximates are exact here."""

import operator

import numpy as np

from emulation import numbers, transfers
from emulation.numbers import decode, encode, width

_COMPARISONS = {name: getattr(operator, name) for name in ("eq", "lt", "le", "gt", "ge")}
_COMPARISONS |= {"lo": operator.lt, "ls": operator.le, "hi": operator.gt, "hs": operator.ge}
_COMPARISONS |= {"ne": lambda a, b: (a < b) | (a > b), "num": lambda a, b: (a == a) & (b == b)}
_TO_WHOLE = {"rni": np.rint, "rzi": np.trunc, "rmi": np.floor, "rpi": np.ceil}
_WIDER = {"f16": np.float32, "f32": np.float64, "f64": np.longdouble}


def _divide(a, b):
    return a / b if a.dtype.kind == "f" else (a - np.fmod(a, b)) // b  # Towards 0, as C does.


# Their operands and their result all have the instruction's type.
_ELEMENTWISE = {
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "div": _divide,
    "and": operator.and_,
    "or": operator.or_,
    "xor": operator.xor,
    "not": operator.invert,
    "rem": np.fmod,
    "min": np.fmin,
    "max": np.fmax,
    "neg": operator.neg,
    "abs": abs,
    "ex2": np.exp2,
    "lg2": np.log2,
    "sqrt": np.sqrt,
    "sin": np.sin,
    "cos": np.cos,
    "tanh": np.tanh,
    "rcp": lambda a: 1 / a,
    "rsqrt": lambda a: 1 / np.sqrt(a),
    "fma": lambda a, b, c: a * b + c,
    "copysign": lambda a, b: np.copysign(b, a),
}


def execute(machine, instruction):
    name, modifiers, types, operands, _ = instruction
    if name in transfers.TRANSFERS:
        return transfers.TRANSFERS[name](machine, instruction)
    if unknown := {"relu", "satfinite", "NaN"}.intersection(modifiers):
        raise NotImplementedError(unknown)
    bits = [machine.bits(operand) for operand in operands[1:]]
    if "cc" in modifiers or name in ("addc", "subc", "madc"):
        result = _with_carry(machine, name, modifiers, types[0], bits)
    elif name in ("mul", "mad") and types[0][0] != "f":
        result = _multiply_whole(modifiers, types[0], *bits)
    elif name in _ELEMENTWISE:
        if len(types) > 1:  # From sm_100 on, all operands but the last may be short floats.
            bits[:-1] = (_convert((), *types, each) for each in bits[:-1])
        result = _elementwise(name, modifiers, types[0], bits)
    else:
        result = _OTHERS[name](modifiers, *types, *bits)
    return machine.set_bits(operands[0], result)


def _elementwise(name, modifiers, kind, bits):
    if kind.endswith("x2"):
        shift, half = np.uint64(width(kind[:-2])), kind[:-2]
        high = _elementwise(name, modifiers, half, [each >> shift for each in bits])
        return high << shift | _elementwise(name, modifiers, half, bits)
    flush = "ftz" in modifiers
    values = [decode(each, kind, flush) for each in bits]
    if kind in _WIDER and (name == "fma" or {"rz", "rm", "rp"}.intersection(modifiers)):
        exact = _ELEMENTWISE[name](*(each.astype(_WIDER[kind]) for each in values))
        result = numbers.rounded(exact, kind, modifiers)
    else:
        result = _ELEMENTWISE[name](*values)
    return encode(_saturated(result, modifiers), kind, flush)


def _saturated(values, modifiers):
    return np.fmin(np.fmax(values, 0), 1) if "sat" in modifiers else values


def _multiply_whole(modifiers, kind, a, b, addend=0):
    if "hi" in modifiers:
        exact = decode(a, kind).astype(object) * decode(b, kind).astype(object)
        return ((exact >> width(kind)) % 2**64).astype(np.uint64) + addend
    return encode(decode(a, kind), kind) * encode(decode(b, kind), kind) + addend


def _with_carry(machine, name, modifiers, kind, bits):
    if name.startswith("mad"):
        bits = _multiply_whole(modifiers, kind, *bits[:2]), bits[2]
    a, b = (decode(each, f"u{width(kind)}").astype(object) for each in bits)
    b = b + machine.bits("carry").astype(object) if name.endswith("c") else b
    exact = a - b if name.startswith("sub") else a + b
    if "cc" in modifiers:
        machine.set_bits("carry", (exact >> width(kind) != 0).astype(np.uint64))
    return (exact % 2 ** width(kind)).astype(np.uint64)


def _leading_zeros(_, kind, a):
    return np.array([width(kind) - int(each).bit_length() for each in decode(a, kind)], np.uint64)


def _compare(modifiers, kind, a, b, other=None):
    how, (a, b) = modifiers[0], (decode(each, kind, "ftz" in modifiers) for each in (a, b))
    if how in _COMPARISONS:
        holds = _COMPARISONS[how](a, b)
    else:  # One that also holds where either is NaN.
        holds = ~_COMPARISONS["num"](a, b) | (how != "nan" and _COMPARISONS[how[:2]](a, b))
    if other is not None:
        holds = _ELEMENTWISE[modifiers[1]](holds, decode(other, "pred"))
    return encode(holds, "pred")


def _convert(modifiers, to, source, *bits):
    if to.endswith("x2"):
        high, low = (_convert(modifiers, to[:-2], source, each) for each in bits)
        return high << np.uint64(16) | low
    values = decode(bits[0], source, "ftz" in modifiers)
    for modifier in _TO_WHOLE.keys() & modifiers:
        values = _TO_WHOLE[modifier](values)
    if to[0] in "su" and values.dtype.kind == "f":
        limits = np.iinfo(decode(bits[0], to).dtype)
        values = np.nan_to_num(values.astype(np.longdouble)).clip(limits.min, limits.max)
    elif to[0] == "f":
        values = numbers.rounded(values, to, modifiers)
    return encode(_saturated(values, modifiers), to, "ftz" in modifiers)


def _shift_left(_, kind, a, count):
    return a << decode(count, "u32").astype(np.uint64)


def _shift_right(_, kind, a, count):
    values = decode(a, kind)
    return encode(values >> np.minimum(decode(count, "u32"), 64).astype(values.dtype), kind)


def _joined(low, high):
    return high << np.uint64(32) | low & np.uint64(2**32 - 1)


def _funnel_shift(modifiers, _, low, high, count):
    count = count & np.uint64(31) if "wrap" in modifiers else np.minimum(decode(count, "u32"), 32)
    both = _joined(low, high)
    return both << count >> np.uint64(32) if "l" in modifiers else both >> count


def _extract_field(_, kind, a, start, length):
    at_top = decode(a << np.uint64(64) - start - length, f"{kind[0]}64")
    return encode(at_top >> (np.uint64(64) - length).astype(at_top.dtype), kind)


def _insert_field(_, kind, field, into, start, length):
    mask = (np.uint64(1) << length) - np.uint64(1) << start
    return into & ~mask | field << start & mask


def _permute_bytes(_, kind, low, high, choices):
    both, result = _joined(low, high), np.uint64(0)
    for place in map(np.uint64, range(4)):
        choice = choices >> 4 * place
        byte = both >> 8 * (choice & 7) & 255
        result = result | np.where(choice & 8, (byte >> 7) * 255, byte) << 8 * place
    return result


def _look_up(_, kind, a, b, c, table):
    rows = (row for row in range(8) if int(table[0]) >> row & 1)
    terms = [(a if r & 4 else ~a) & (b if r & 2 else ~b) & (c if r & 1 else ~c) for r in rows]
    return np.bitwise_or.reduce([a * 0, *terms])


_OTHERS = {
    "setp": _compare,
    "selp": lambda _, kind, a, b, which: np.where(decode(which, "pred"), a, b),
    "cvt": _convert,
    "clz": _leading_zeros,
    "shl": _shift_left,
    "shr": _shift_right,
    "shf": _funnel_shift,
    "bfe": _extract_field,
    "bfi": _insert_field,
    "prmt": _permute_bytes,
    "lop3": _look_up,
}
