"""Compares a kernel with its reference, for the checks of first use."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from spiking.kernels.backends.gpu import tuning
from spiking.kernels.backends.selfcheck import WIDTH, Mismatch
from spiking.kernels.tensors.shapes import state_dtype

Function = Callable[..., Sequence[Tensor]]


def compare(
    fused: Function,
    plain: Function,
    shapes: Sequence[tuple[int, ...]],
    wanted: Sequence[bool] | None,
    device: torch.device,
    dtype: torch.dtype,
    stray_share: float,
    choices: int = 1,
) -> None:
    """Raises unless both functions give the same outputs and gradients on a seeded input.

    `wanted` says which inputs after the first get gradients. With None, no backward pass runs.
    """
    generator = torch.Generator().manual_seed(0)
    x = (torch.randn(shapes[0], generator=generator) + 0.5).to(dtype)
    rest = [
        0.2 + 0.6 * torch.rand(s, generator=generator, dtype=state_dtype(x)) for s in shapes[1:]
    ]
    found, given = [], [tensor.to(device) for tensor in (x, *rest)]
    for place in range(choices):
        with tuning.forced(place):
            found += _outputs_and_gradients(fused, given, wanted)
    right = _outputs_and_gradients(plain, [x, *rest], wanted)
    for ours, expected in zip(found, right * choices, strict=True):
        if stray_share and expected.numel() < WIDTH:
            continue  # A sum over all neurons, which one stray spike would spoil.
        scale = max(1.0, expected.nan_to_num(0, 0, 0).abs().max().item())
        tolerance = max(1e-4, 2 * torch.finfo(expected.dtype).eps) * scale
        wrong = ~torch.isclose(ours.cpu().double(), expected.double(), 0, tolerance, equal_nan=True)
        if (share := wrong.double().mean().item()) > stray_share:
            raise Mismatch(f"in {share:.0%} of a tensor's values")


def _outputs_and_gradients(
    function: Function, inputs: list[Tensor], wanted: Sequence[bool] | None
) -> list[Tensor]:
    if wanted is None:
        return list(function(*inputs))
    given = [
        each.detach().requires_grad_(w) for each, w in zip(inputs, [True, *wanted], strict=True)
    ]
    outputs, leaves = function(*given), [each for each in given if each.requires_grad]
    # Given the outputs' gradients themselves, autograd would spend half a second importing SymPy.
    totals = [(y * torch.linspace(-1, 2, y.numel()).view(y.shape).to(y)).sum() for y in outputs]
    # The caller may be the very thread that autograd would hand this device's work to.
    with torch.autograd.set_multithreading_enabled(False):
        gradients = torch.autograd.grad(totals, leaves, materialize_grads=True)
    return [tensor.detach() for tensor in (*outputs, *gradients)]
