"""Chooses the back end. No other module does."""

import warnings

import torch

from spiking.kernels import calls, cpu

_FUSED = {"cpu": cpu}
_TRIED_BY_AUTO = {"cpu": ("cpu",)}
NAMES = ("auto", "reference", *_FUSED)

_warned_devices: set[str] = set()


def check_name(backend: str) -> str:
    if backend not in NAMES:
        raise ValueError(f"backend must be one of {', '.join(NAMES)}; got {backend!r}")
    return backend


def resolve(backend: str, device_type: str) -> str:
    """The back end that runs when `backend` is asked for on this kind of device."""
    if check_name(backend) == "auto":
        return _fastest(device_type)
    if backend != "reference" and (obstacle := _FUSED[backend].obstacle(device_type)):
        raise RuntimeError(f"The {backend} back end cannot run: {obstacle}.")
    return backend


# Makes torch.compile call it, warning included, rather than trace it. The public spelling,
# torch.compiler.assume_constant_result, would add seconds to every import.
resolve._dynamo_marked_constant = True  # type: ignore[attr-defined]


def launch(backend: str, call: calls.Call, dtype: torch.dtype) -> None:
    _FUSED[backend].launch(call, dtype)


def _fastest(device_type: str) -> str:
    reasons = []
    for backend in _TRIED_BY_AUTO.get(device_type, ()):
        obstacle = _FUSED[backend].obstacle(device_type)
        if obstacle is None:
            return backend
        reasons.append(f"The {backend} back end cannot run: {obstacle}.")
    if device_type not in _warned_devices:
        _warned_devices.add(device_type)
        why = " ".join(reasons) or f"There is no fused back end for {device_type} tensors."
        warnings.warn(f"spiking is using its slow reference loop. {why}", RuntimeWarning, 2)
    return "reference"
