"""Chooses the back end. No other module does."""

import warnings

import torch

from spiking.kernels import selfcheck
from spiking.kernels.launchers import LAUNCHERS

NAMES = ("auto", "reference", *LAUNCHERS)
TRIED_BY_AUTO = {"cpu": ("cpu",), "cuda": ("triton", "cupy")}
# Their kernels are compiled on the user's machine, for hardware that no test of ours has seen.
_CHECKED_ON_FIRST_USE = ("triton", "cupy")

# Without their kernels these would be the reference under another name.
_NEEDING_A_KERNEL = ("reservoir",)

_Use = tuple[str, torch.device, torch.dtype]  # The operation, and its input's device and dtype.
_resolved: dict[tuple[str, _Use], str] = {}
_faults: dict[tuple[str, _Use], str | None] = {}
_warned: set[str] = set()


def check_name(backend: str) -> str:
    if backend not in NAMES:
        raise ValueError(f"backend must be one of {', '.join(NAMES)}; got {backend!r}")
    return backend


def resolve(backend: str, operation: str, device: torch.device, dtype: torch.dtype) -> str:
    """The back end that runs when `backend` is asked for."""
    use = operation, device, dtype
    if known := _resolved.get((backend, use)):
        return known
    # A check has to wait for its result, which a stream that is being captured cannot do.
    capturing = device.type == "cuda" and torch.cuda.is_current_stream_capturing()
    chosen = _fastest(use, capturing) if check_name(backend) == "auto" else backend
    if backend in LAUNCHERS:
        cause = _obstacle(backend, use) or _fault(backend, use, capturing)
        if cause:
            raise RuntimeError(_cannot_run(backend, cause))
    if not capturing:
        _resolved[backend, use] = chosen
    return chosen


# Makes torch.compile call it, warning included, rather than trace it. The public spelling,
# torch.compiler.assume_constant_result, would add seconds to every import.
resolve._dynamo_marked_constant = True  # type: ignore[attr-defined]


def has(backend: str, operation: str) -> bool:
    return backend != "reference" and operation in LAUNCHERS[backend].OPERATIONS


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
                _warn_once(f"spiking is using its {backend} back end. {' '.join(reasons)}")
            return backend
        broken |= not missing
        reasons.append(_cannot_run(backend, cause))
    why = " ".join(reasons) or f"There is no fused back end for {device.type} tensors."
    _warn_once(f"spiking is using its slow reference loop. {why}")
    return "reference"


def _fault(backend: str, use: _Use, capturing: bool) -> str | None:
    checked = backend in _CHECKED_ON_FIRST_USE and has(backend, use[0])
    if checked and not capturing and (backend, use) not in _faults:
        _faults[backend, use] = selfcheck.find_fault(backend, *use)
    return _faults.get((backend, use))


def _cannot_run(backend: str, cause: str) -> str:
    return f"The {backend} back end cannot run: {cause}."


def _warn_once(message: str) -> None:
    if message not in _warned:
        _warned.add(message)
        warnings.warn(message, RuntimeWarning, stacklevel=2)
