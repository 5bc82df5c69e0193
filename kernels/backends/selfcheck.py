"""Tries a fused back end against the reference, on a small input for each kind of launch."""

from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Tensor

from spiking.kernels.backends.gpu import tuning
from spiking.kernels.codegen import programs
from spiking.kernels.tensors.plain import in_new_thread
from spiking.kernels.tensors.shapes import state_dtype

WIDTH = 20  # Of the narrow inputs.
Function = Callable[..., Sequence[Tensor]]
# By operation. Each kernel's own module adds its check, which raises if the back end is wrong.
CHECKS: dict[str, Callable[..., None]] = {}


def find_fault(
    backend: str, operation: str, device: torch.device, dtype: torch.dtype
) -> str | None:
    """What went wrong, or None if the outputs and gradients agree."""
    check = CHECKS.get(operation) or partial(CHECKS["scan"], operation)
    try:
        in_new_thread(check, backend, device, dtype)
    except Exception as error:
        name = programs.find(operation).name if programs.is_traced(operation) else operation
        kind = "differs from the reference" if isinstance(error, Mismatch) else type(error).__name__
        return f"its {name} kernel failed a check in {dtype} ({kind}: {str(error).strip()})"
    return None


class Mismatch(Exception):
    """Its message says where a kernel differs from the reference."""


def compare(
    fused: Function,
    plain: Function,
    shapes: Sequence[tuple[int, ...]],
    wanted: Sequence[bool],
    device: torch.device,
    dtype: torch.dtype,
    stray_share: float,
    choices: int = 1,
) -> None:
    """Raises unless both functions give the same outputs and gradients on a seeded input."""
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
    function: Function, inputs: list[Tensor], wanted: Sequence[bool]
) -> list[Tensor]:
    given = [
        each.detach().requires_grad_(w) for each, w in zip(inputs, [True, *wanted], strict=True)
    ]
    outputs, leaves = function(*given), [each for each in given if each.requires_grad]
    upstream = [torch.linspace(-1, 2, y.numel()).view(y.shape).to(y) for y in outputs]
    # The caller may be the very thread that autograd would hand this device's work to.
    with torch.autograd.set_multithreading_enabled(False):
        gradients = torch.autograd.grad(outputs, leaves, upstream, materialize_grads=True)
    return [tensor.detach() for tensor in (*outputs, *gradients)]
