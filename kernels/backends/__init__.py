"""Chooses the back end. No other module does."""

import sys
import warnings

import torch

from spiking.kernels.backends import cpu, selfcheck
from spiking.kernels.backends.cupy import cupy_launcher
from spiking.kernels.backends.gpu.tuning import is_capturing as is_capturing
from spiking.kernels.backends.gpu.variants import Variant
from spiking.kernels.backends.launchers import LAUNCHERS
from spiking.kernels.backends.triton import triton_launcher
from spiking.kernels.codegen import programs
from spiking.kernels.tensors.plain import this_thread

NAMES = ("auto", "reference", *LAUNCHERS)
TRIED_BY_AUTO = {"cpu": ("cpu",), "cuda": ("triton", "cupy")}
# Their kernels are compiled on the user's machine, for hardware that no test of ours has seen.
_CHECKED_ON_FIRST_USE = ("triton", "cupy")

# Without their kernels these would be the reference under another name.
_NEEDING_A_KERNEL = ("reservoir",)
# `compile` records these as one operator each. It sees through all others, and fuses them afresh.
_OPAQUE = ("reservoir", "encoding")

# The operation or step, its input's device and dtype, and any variant that alone is to run.
_Use = tuple[str, torch.device, torch.dtype, Variant | None]
_resolved: dict[tuple[str, _Use], str] = {}
_faults: dict[tuple[str, _Use], str | None] = {}
_warned: set[str] = set()
selfcheck.COMPILERS.update(
    triton=triton_launcher.compiler_version, cupy=cupy_launcher.compiler_version
)


def check_name(backend: str) -> str:
    """Returns the name, or raises if there is no such back end."""
    if backend not in NAMES:
        raise ValueError(f"backend must be one of {', '.join(NAMES)}; got {backend!r}")
    return backend


def resolve(
    backend: str,
    operation: str,
    device: torch.device,
    dtype: torch.dtype,
    variant: Variant | None = None,
) -> str:
    """The back end that runs when `backend` is asked for.

    On a GPU it is checked first: in the given variant of its kernel, or else in every kind.
    """
    use = operation, device, dtype, variant
    if backend == "auto" and _exporting_to_onnx():
        return "reference"
    if this_thread.recording and operation not in _OPAQUE:
        return "reference"
    if known := _resolved.get((backend, use)):
        return known
    capturing = is_capturing(device)
    chosen = _fastest(use, capturing) if check_name(backend) == "auto" else backend
    if backend in LAUNCHERS:
        cause = _obstacle(backend, use) or _fault(backend, use, capturing)
        if cause:
            raise RuntimeError(_cannot_run(backend, cause))
    if not capturing:
        _resolved[backend, use] = chosen
    return chosen


def _exporting_to_onnx() -> bool:
    """ONNX has no operator for a scan, but it has those of the loop."""
    onnx = sys.modules.get("torch.onnx")
    return onnx is not None and bool(onnx.is_in_onnx_export())


def may_be_checked(backend: str, device: torch.device) -> bool:
    """Whether `resolve` has any use for a variant."""
    tried = TRIED_BY_AUTO.get(device.type, ()) if backend == "auto" else [backend]
    return any(each in _CHECKED_ON_FIRST_USE for each in tried)


def refuse(backend: str, cause: str) -> None:
    """For what no fused back end can run: warns once under `auto`, and otherwise raises."""
    if backend != "auto":
        raise RuntimeError(_cannot_run(backend, cause) + ' Use backend="auto" or "reference".')
    warn_once(f"spiking is using its slow reference loop, since {cause}.")


# Makes torch.compile call them, warning included, rather than trace them. The public spelling,
# torch.compiler.assume_constant_result, would add seconds to every import.
resolve._dynamo_marked_constant = refuse._dynamo_marked_constant = True  # type: ignore[attr-defined]


def has(backend: str, operation: str) -> bool:
    """Whether the back end has a kernel for the operation."""
    if backend == "reference":
        return False
    return programs.is_traced(operation) or operation in LAUNCHERS[backend].OPERATIONS


def _obstacle(backend: str, use: _Use) -> str | None:
    if use[0] in _NEEDING_A_KERNEL and not has(backend, use[0]):
        return f"it has no {use[0]} kernel"
    return LAUNCHERS[backend].obstacle(use[1])


def _fastest(use: _Use, capturing: bool) -> str:
    device = use[1]
    reasons: list[str] = []
    broken = False
    for backend in TRIED_BY_AUTO.get(device.type, ()):
        missing = _obstacle(backend, use)
        cause = missing or _fault(backend, use, capturing)
        if cause is None:
            if broken:
                warn_once(f"spiking is using its {backend} back end. {' '.join(reasons)}")
            return backend
        broken |= not missing
        reasons.append(_cannot_run(backend, cause))
    why = " ".join(reasons) or f"There is no fused back end for {device.type} tensors."
    warn_once(f"spiking is using its slow reference loop. {why}")
    return "reference"


def _fault(backend: str, use: _Use, capturing: bool) -> str | None:
    checked = backend in _CHECKED_ON_FIRST_USE and has(backend, use[0])
    if checked and not capturing and (backend, use) not in _faults:
        _faults[backend, use] = selfcheck.verdict(backend, *use)
    if backend == "cpu" and programs.is_traced(use[0]) and (backend, use) not in _faults:
        _faults[backend, use] = cpu.compile_fault(programs.find(use[0]), use[2])
    return _faults.get((backend, use))


def _cannot_run(backend: str, cause: str) -> str:
    return f"The {backend} back end cannot run: {cause}."


def warn_once(message: str) -> None:
    """A warning that this process has not given before."""
    if message not in _warned:
        _warned.add(message)
        warnings.warn(message, RuntimeWarning, stacklevel=2)
