"""The rules of every stored file: it is written atomically, with its format and a checksum."""

import json
import os
import time
import zlib
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from spiking.datasets.trial import DataError

Header = dict[str, Any]


class DamagedError(DataError):
    """A file is not as it was written."""


def write_atomically(path: Path, content: bytes | Iterable[bytes]) -> None:
    partial = path.with_name(f".{path.name}.{os.getpid()}.partial")
    try:
        with partial.open("wb") as file:
            file.writelines([content] if isinstance(content, bytes) else content)
            file.flush()
            os.fsync(file.fileno())
        _replace(partial, path)
    except OSError as error:
        if error.errno:
            error.filename = str(path)
        raise
    finally:
        partial.unlink(missing_ok=True)


def _replace(partial: Path, path: Path) -> None:
    """Windows refuses while another program, such as a virus scanner, has either file open."""
    for seconds in (0.05, 0.2, 1, 2) if os.name == "nt" else ():
        with suppress(PermissionError):
            partial.replace(path)
            return
        time.sleep(seconds)
    partial.replace(path)


def check_format(path: Path | str, found: object, newest: int) -> None:
    if type(found) is not int or found < 1:
        raise DamagedError(f"{path} was not written by spiking: it has no format version.")
    if found > newest:
        raise DataError(
            f"{path} has format {found}, and this spiking reads up to {newest}: upgrade spiking."
        )


def checksum(header: Header, arrays: Iterable[Any] = ()) -> int:
    """Of what a file holds and not of its bytes, so that it can stand in the file itself."""
    total = zlib.crc32(json.dumps(header).encode())
    for array in arrays:
        total = zlib.crc32(array.tobytes(), total)
    return total


def sealed(header: Header, tensors: Mapping[str, Tensor] | None = None) -> Header:
    named = sorted((tensors or {}).items())
    layout = [[name, str(tensor.dtype), [*tensor.shape]] for name, tensor in named]
    arrays = (each.reshape(-1).view(torch.uint8).numpy() for _, each in named if each.numel())
    return header | {"checksum": checksum(header | {"tensors": layout}, arrays)}


def unsealed(
    path: Path | str, header: Header, tensors: Mapping[str, Tensor] | None = None
) -> Header:
    """The header without its checksum. Earlier releases stored none."""
    rest = {key: value for key, value in header.items() if key != "checksum"}
    if "checksum" in header and sealed(rest, tensors)["checksum"] != header["checksum"]:
        raise DamagedError(
            f"{path} is damaged: it fails its checksum. If you changed it on purpose, remove its"
            " entry `checksum`."
        )
    return rest
