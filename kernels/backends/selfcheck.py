"""Tries a GPU's kernel against the reference on a small input, and remembers that it passed."""

from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from pathlib import Path

import torch

from spiking.kernels.backends import code_cache
from spiking.kernels.backends.gpu.variants import Variant
from spiking.kernels.codegen import programs
from spiking.kernels.tensors.plain import in_new_thread

WIDTH = 20  # Of the narrow inputs.
# By operation. Each kernel's own module adds its check, which raises if the back end is wrong.
CHECKS: dict[str, Callable[..., None]] = {}
COMPILERS: dict[str, Callable[[], str]] = {}  # By back end, the version of its compiler.


class Mismatch(Exception):
    """Its message says where a kernel differs from the reference."""


def find_fault(
    backend: str, operation: str, device: torch.device, dtype: torch.dtype
) -> str | None:
    """What went wrong in any kind of launch, or None if the outputs and gradients agree."""
    error = _error(backend, operation, device, dtype, None)
    return _described(error, operation, dtype) if error else None


def verdict(
    backend: str, operation: str, device: torch.device, dtype: torch.dtype, variant: Variant | None
) -> str | None:
    """As `find_fault`, for any one variant. A lack of memory is raised, since it may pass.

    Only a pass is kept on disk: the cure for a fault may change nothing that is in the key.
    """
    variant = None if operation in CHECKS else variant
    card = torch.cuda.get_device_name(device) if device.type == "cuda" else device.type
    setting = _source(), str(torch.__version__), COMPILERS[backend](), card
    passed = repr((setting, backend, operation, dtype, variant)).encode()
    if code_cache.find(key := f"passed_{code_cache.digest(passed)}", ".txt"):
        return None
    if error := _error(backend, operation, device, dtype, variant):
        if isinstance(error, MemoryError | torch.OutOfMemoryError) or _says_no_memory(error):
            raise error
        return _described(error, operation, dtype)
    with suppress(OSError):
        code_cache.keep(key, ".txt", passed)
    return None


def _error(
    backend: str, operation: str, device: torch.device, dtype: torch.dtype, variant: Variant | None
) -> Exception | None:
    check = CHECKS.get(operation) or partial(CHECKS["scan"], operation, variant)
    try:
        in_new_thread(check, backend, device, dtype)
    except Exception as error:
        return error
    return None


def _says_no_memory(error: Exception) -> bool:
    """The driver's own error, which Triton and CuPy pass on as text."""
    return "out of memory" in str(error).lower().replace("_", " ")


def _described(error: Exception, operation: str, dtype: torch.dtype) -> str:
    name = programs.find(operation).name if programs.is_traced(operation) else operation
    kind = "differs from the reference" if isinstance(error, Mismatch) else type(error).__name__
    return f"its {name} kernel failed a check in {dtype} ({kind}: {str(error).strip()})"


@cache
def _source() -> str:
    """A digest of the package's kernels, so that an upgrade or an edit is checked again."""
    files = Path(__file__).parents[1].rglob("*.*")
    return code_cache.digest(
        b"".join(each.read_bytes() for each in sorted(files) if each.suffix in (".py", ".h"))
    )
