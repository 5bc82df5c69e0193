"""The way in to a scan: checks its tensors, and runs the reference, a plan or the op."""

from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.compiler import is_dynamo_compiling

from spiking.kernels import backends
from spiking.kernels.backends.packing import DTYPES
from spiking.kernels.runtime import checks, operators
from spiking.kernels.runtime.autograd import apply_plainly
from spiking.kernels.runtime.plan import Plan, Reference, Scan, Tensors
from spiking.kernels.runtime.reference import BUILT_IN, Outcome
from spiking.kernels.tensors.plain import holds_its_values, is_plain, transform_over
from spiking.kernels.tensors.shapes import broadcasts, state_dtype, step_shape

_MOST_PLANS = 4096
_plans: dict[tuple[Any, ...], Plan] = {}


def check_input(x: Tensor, time_dim: int) -> None:
    """Raises unless `x` is a tensor of floats with a time axis."""
    if not isinstance(x, Tensor) or x.dtype not in DTYPES:
        found = x.dtype if isinstance(x, Tensor) else type(x).__name__
        raise TypeError(f"x must be a float16, bfloat16, float32 or float64 tensor; got {found}")
    if x.dim() <= time_dim:
        expected = "[batch, time, ...]" if time_dim else "[time, ...]"
        raise ValueError(f"x must have shape {expected}; got {tuple(x.shape)}")


def per_step(name: str, tensor: Tensor, x: Tensor, time_dim: int, dtype: Any = None) -> Tensor:
    """The tensor as a state or a coefficient for `x`. It raises if that does not broadcast."""
    if tensor.dim() and not broadcasts(tensor.shape, step := step_shape(x, time_dim)):
        raise ValueError(
            f"{name} has shape {tuple(tensor.shape)}, which does not broadcast against one"
            f" time step of the input, {step}"
        )
    dtype = dtype or state_dtype(x)
    return (
        tensor
        if tensor.dtype == dtype and tensor.device == x.device
        else tensor.to(x.device, dtype)
    )


def bind(
    x: Tensor, time_dim: int, named: Iterable[tuple[str, Tensor | float]]
) -> tuple[tuple[float, ...], Tensors]:
    """The operands as a scan's `values`, and as its tensors: none at all if each is a number."""
    values: list[float] = []
    tensors: list[Tensor | None] = []
    for name, operand in named:
        values.append(0.0 if isinstance(operand, Tensor) else float(operand))
        tensors.append(
            per_step(name, operand, x, time_dim) if isinstance(operand, Tensor) else None
        )
    return tuple(values), tensors if any(each is not None for each in tensors) else ()


def outputs(
    scan: Scan,
    x: Tensor,
    operands: Tensors = (),
    loop: Reference = BUILT_IN,
    extra: Tensors = (),
) -> Sequence[Tensor]:
    """The step's outputs, then any final states, and then any traces.

    `loop` runs where no kernel can. It takes the `extra` tensors after the operands.
    """
    plain = not is_dynamo_compiling() and is_plain(x)
    differentiable, pattern = plain and x.requires_grad, 0
    for each in operands:
        pattern *= 3  # Whether each is missing, fixed or learned. A GPU compiles for each pattern.
        if each is not None and plain:
            plain, learns = is_plain(each), each.requires_grad
            differentiable, pattern = differentiable or learns, pattern + 1 + learns
    differentiable = differentiable and torch.is_grad_enabled()
    key = (scan, x.shape, x.stride(), x.dtype, x.device, differentiable, pattern) if plain else ()
    plan = _plans.get(key) if plain else None
    if plan is None:
        check_input(x, scan.time_dim)
        checked = plain and x.numel() and backends.may_be_checked(scan.backend, x.device)
        variant = checks.variant_of(scan, x, operands, differentiable) if checked else None
        backend = backends.resolve(scan.backend, scan.step, x.device, x.dtype, variant)
        if (
            backend != "reference"
            and not is_dynamo_compiling()
            and (cause := transform_over([x, *operands]))
        ):
            backends.refuse(scan.backend, cause)
            backend = "reference"
        if backend == "reference" or x.numel() == 0:
            return loop.run(scan, [x, *operands, *extra])
        if not plain and (is_dynamo_compiling() or not holds_its_values(x)):
            return _as_dense_as(x, operators.scan(x, operands, scan.on(backend)))
        plan = operators.plan_for(scan.on(backend), x)
        plan.falls_back = scan.backend == "auto"
        if not plain:
            given = [*operands, *extra]
            return _as_dense_as(x, operators.differentiable(plan.dispatched(), loop, x, given))
        if not backends.is_capturing(x.device):  # The first-use check is still to come.
            if len(_plans) >= _MOST_PLANS:
                _plans.clear()
            _plans[key] = plan
    if differentiable:
        found: Sequence[Tensor] = apply_plainly(plan, loop, x, *operands, *extra)
        found = found[: plan.output_count]
    else:
        found = plan.launch_forward(x, operands, None)
    return _as_dense_as(x, found) if plan.transposes else found


def run(scan: Scan, x: Tensor, operands: Tensors, states: int) -> Outcome:
    """A built-in step's scan, with its results sorted into their kinds."""
    found, kept = outputs(scan, x, operands), 1 + states * scan.keeps_state
    return Outcome(found[0], found[1:kept], found[kept:])


def _as_dense_as(x: Tensor, found: Sequence[Tensor]) -> Sequence[Tensor]:
    """Narrow rows are transposed for the kernel, but callers may `view` what they get."""
    return [each.contiguous() for each in found] if x.is_contiguous() else found
