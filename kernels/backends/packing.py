"""A kernel's arguments are a named tuple, which becomes a C struct of eight-byte fields.

A call holds tensors rather than addresses, so its temporaries live until it has been launched. A
field that is a double must be given a float.
"""

import re
import struct
from collections.abc import Callable
from typing import Any

import torch

DTYPES = (torch.float32, torch.float64, torch.float16, torch.bfloat16)


def kernel_name(kind: type) -> str:
    """`scan_forward` for the call `ScanForward`."""
    return re.sub(r"(?<=.)(?=[A-Z])", "_", kind.__name__).lower()


def pack(field: Any) -> bytes:
    """The CPU extension does the same by itself."""
    if isinstance(field, tuple):
        return b"".join(map(pack, field))
    if isinstance(field, float):
        return struct.pack("=d", field)
    return struct.pack("=q", field.data_ptr() if isinstance(field, torch.Tensor) else field or 0)


def reader(like: Any, tensor: str) -> Callable[[Any], tuple[Any, ...]]:
    """A function that gives the fields of any call that is nested `like` this one, in a row.

    None becomes 0, and a tensor the expression `tensor`, in which it is `{0}`. The function is
    generated, since a walk through the tuples takes three times as long.
    """
    fields: list[str] = []

    def pattern(field: Any) -> str:
        if isinstance(field, tuple):
            return f"({''.join(pattern(each) + ', ' for each in field)})"
        name = f"field_{len(fields)}"
        is_number = isinstance(field, int | float)
        fields.append(name if is_number else f"0 if {name} is None else {tensor.format(name)}")
        return name

    names: dict[str, Any] = {}
    exec(f"def read(call):\n    {pattern(like)} = call\n    return {', '.join(fields)},", names)
    return names["read"]  # type: ignore[no-any-return]


def packer(like: Any) -> Callable[[Any], bytes]:
    """A faster `pack`, for calls that are nested `like` this one."""
    read = reader(like, "{0}.data_ptr()")
    layout = struct.Struct("=" + "".join("d" if isinstance(f, float) else "q" for f in read(like)))
    return lambda call: layout.pack(*read(call))
