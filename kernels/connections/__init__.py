"""The way in to the layers on spikes: runs the fused op where it applies, and else torch's."""

import torch
from torch import Tensor
from torch.nn import functional

from spiking.kernels import backends
from spiking.kernels.backends.packing import DTYPES
from spiking.kernels.connections import choice, dense, operators
from spiking.kernels.connections.window import Window
from spiking.kernels.tensors import provenance
from spiking.kernels.tensors.plain import transform_over


def linear(x: Tensor, weight: Tensor, bias: Tensor | None, backend: str) -> Tensor:
    """As `functional.linear`, and faster on spikes."""
    if (
        (backend == "auto" and choice.torch_is_faster(x, weight))
        or not _is_ordinary(x)
        or x.dim() < 1
        or x.shape[-1] != weight.shape[1]
        or x.numel() == 0
    ):
        return functional.linear(x, weight, bias)
    y = _run(x.reshape(-1, x.shape[-1]), weight, bias, Window(), backend)
    return y.view(*x.shape[:-1], weight.shape[0])


def conv2d(x: Tensor, weight: Tensor, bias: Tensor | None, window: Window, backend: str) -> Tensor:
    """As `functional.conv2d`, and faster on spikes."""
    if (backend == "auto" and choice.torch_is_faster(x, weight)) or not _is_ordinary(x):
        return functional.conv2d(x, weight, bias, *window)
    if x.dim() == 3:
        return conv2d(x.unsqueeze(0), weight, bias, window, backend).squeeze(0)
    fits = x.dim() == 4 and x.shape[1] == weight.shape[1] * window.groups and x.numel() > 0
    if not (fits and window.fits(x.shape[2:], weight.shape[2:])):
        return dense.forward(x, weight, bias, window)  # It also has the words for what is wrong.
    return _run(x, weight, bias, window, backend)


def _run(x: Tensor, weight: Tensor, bias: Tensor | None, window: Window, backend: str) -> Tensor:
    parameters = [weight] if bias is None else [weight, bias]
    dtype = _computed_in(x)
    agree = all(
        _computed_in(p) == dtype and p.device == x.device and not p.is_sparse for p in parameters
    )
    sized = weight.numel() > 0 and (bias is None or bias.shape == weight.shape[:1])
    if agree and sized and dtype in DTYPES:
        backend = backends.resolve(backend, "connections", x.device, x.dtype)
        if backend == "cpu" or (backend != "reference" and _known_spikes(x)):
            return operators.connect(x, weight, bias, window, dtype, backend)
    return dense.forward(x, weight, bias, window)


def _is_ordinary(x: Tensor) -> bool:
    if x.layout != torch.strided or x.is_nested or x.is_meta:
        return False
    return torch.compiler.is_dynamo_compiling() or not transform_over()


def _computed_in(tensor: Tensor) -> torch.dtype:
    device = tensor.device.type
    castable = tensor.dtype in DTYPES and tensor.dtype != torch.float64
    if castable and device != "meta" and torch.is_autocast_enabled(device):
        return torch.get_autocast_dtype(device)
    return tensor.dtype


def _known_spikes(x: Tensor) -> bool:
    """A GPU cannot be asked without waiting for it."""
    return not torch.compiler.is_compiling() and provenance.origin(x).spikes
