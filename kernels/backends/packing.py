"""A kernel's arguments are a named tuple, which becomes a C struct of eight-byte fields.

A call holds tensors rather than addresses, so its temporaries live until it has been launched. A
field that is a double must be given a float.
"""

import re
import struct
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
