"""Tries a fused back end against the reference on a tiny input."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from spiking.kernels import iir_op, lif_op, norm_lif_op, reference, reservoir
from spiking.kernels.layout import state_dtype
from spiking.kernels.options import LifOptions, Normalisation

_WIDTH = 20
_LIF = LifOptions("rate", 0.0, True, True, False, "sigmoid", 4.0, time_dim=0, keep_trace=False)
_SOMA = _LIF._replace(leak_kind="reset_filter", rest=0.5, surrogate="gaussian")


def find_fault(
    backend: str, operation: str, device: torch.device, dtype: torch.dtype
) -> str | None:
    """What went wrong, or None if the outputs and gradients agree."""
    # A new thread has none of the caller's modes: no_grad, autocast, fake tensors, saving hooks.
    with ThreadPoolExecutor(1) as thread:
        error = thread.submit(_CHECKS[operation], backend, device, dtype).exception()
    if error is None:
        return None
    kind = "differs from the reference" if isinstance(error, _Mismatch) else type(error).__name__
    return f"its {operation} kernel failed a check in {dtype} ({kind}: {str(error).strip()})"


class _Mismatch(Exception):
    pass


def _check_lif(
    backend: str, device: torch.device, dtype: torch.dtype, options: LifOptions = _LIF
) -> None:
    # Long enough for one checkpoint. The rest are the membrane, the rate and the threshold.
    shapes = [(19, _WIDTH), (_WIDTH,), (), (_WIDTH,)]
    fused = partial(lif_op.lif, options=options, backend=backend)
    _compare(fused, partial(reference.lif, options=options), shapes, device, dtype)


def _check_norm_lif(backend: str, device: torch.device, dtype: torch.dtype) -> None:
    seed, eps, dropout = torch.tensor([2**32 - 5, 7], device="cpu"), 1e-5, 0.25

    def fused(x: Tensor, rate: Tensor, weight: Tensor, bias: Tensor) -> tuple[Tensor, Tensor]:
        mean, variance = norm_lif_op.moments(x.detach(), 0, backend)
        norm = Normalisation(weight, bias, mean, variance, seed.to(device), eps, dropout, True)
        return norm_lif_op.norm_lif(x, None, rate, 0.5, norm, _LIF, backend)

    def plain(x: Tensor, rate: Tensor, weight: Tensor, bias: Tensor) -> tuple[Tensor, Tensor]:
        values = x.to(weight.dtype).flatten(0, 1)
        currents = functional.batch_norm(values, None, None, weight, bias, True, eps=eps)
        currents = reference.drop(currents.view(x.shape), seed, dropout, 0)
        spikes, v, _ = reference.lif(currents, None, rate, 0.5, _LIF)
        return spikes.to(dtype), v

    _compare(fused, plain, [(19, 4, 5), (), (5,), (5,)], device, dtype)


def _check_iir(backend: str, device: torch.device, dtype: torch.dtype) -> None:
    fused = partial(iir_op.iir, time_dim=0, backend=backend)
    for steps in (9, 130):  # A GPU scans the longer one in parallel.
        shapes = [(steps, _WIDTH), (2, _WIDTH), (_WIDTH,), (), ()]
        _compare(fused, partial(reference.iir, time_dim=0), shapes, device, dtype)


def _check_reservoir(backend: str, device: torch.device, _: torch.dtype) -> None:
    generator = torch.Generator().manual_seed(0)
    linked = (torch.rand(_WIDTH, _WIDTH, generator=generator) < 0.5).fill_diagonal_(False)
    linked[:, :2] = False
    weights = torch.rand(int(linked.sum()), generator=generator) / 2 - 0.1
    wiring = torch.arange(2), *linked.nonzero().T.contiguous(), weights
    x = torch.randint(2, (2, 9, 2), generator=generator, dtype=torch.int8)

    def run(rate: float, backend: str, device: torch.device) -> list[Tensor]:
        inputs, sources, targets, values = (each.to(device) for each in wiring)
        cube = reservoir.Cube(_WIDTH, inputs, sources, targets, values, 0.5, 0.01, 1)
        outcome = reservoir.run(cube, x.to(device), rate, True, backend)
        return [each.cpu() for each in outcome if each is not None]

    for rate in (0, 0.01):
        if not all(map(torch.equal, run(rate, backend, device), run(rate, "reference", x.device))):
            raise _Mismatch("in its spikes or weights")


def _compare(
    fused: Callable[..., Any],
    plain: Callable[..., Any],
    shapes: Sequence[tuple[int, ...]],
    device: torch.device,
    dtype: torch.dtype,
) -> None:
    generator = torch.Generator().manual_seed(0)
    x = (torch.randn(shapes[0], generator=generator) + 0.5).to(dtype)
    rest = [
        0.2 + 0.6 * torch.rand(s, generator=generator, dtype=state_dtype(x)) for s in shapes[1:]
    ]
    found = _outputs_and_gradients(fused, [tensor.to(device) for tensor in (x, *rest)])
    for ours, expected in zip(found, _outputs_and_gradients(plain, [x, *rest]), strict=True):
        error = (ours.cpu().double() - expected.double()).abs().max().item()
        scale = max(1.0, expected.abs().max().item())
        if not error <= max(1e-4, 2 * torch.finfo(expected.dtype).eps) * scale:
            raise _Mismatch(f"by {error:.3g}")


def _outputs_and_gradients(function: Callable[..., Any], inputs: list[Tensor]) -> list[Tensor]:
    leaves = [tensor.detach().requires_grad_() for tensor in inputs]
    outputs = function(*leaves)[:2]
    upstream = [torch.linspace(-1, 2, y.numel()).view(y.shape).to(y) for y in outputs]
    # The caller may be the very thread that autograd would hand this device's work to.
    with torch.autograd.set_multithreading_enabled(False):
        gradients = torch.autograd.grad(outputs, leaves, upstream)
    return [tensor.detach() for tensor in (*outputs, *gradients)]


_CHECKS: dict[str, Callable[[str, torch.device, torch.dtype], None]] = {
    "lif": _check_lif,
    "soma": partial(_check_lif, options=_SOMA),
    "iir": _check_iir,
    "norm_lif": _check_norm_lif,
    "reservoir": _check_reservoir,
}
