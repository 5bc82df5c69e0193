"""The way in to a scan: checks its tensors, and runs the reference, a plan or the op."""

from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.compiler import is_dynamo_compiling

from spiking.kernels import backends
from spiking.kernels.backends.packing import DTYPES
from spiking.kernels.builtin.steps import STEPS, Options
from spiking.kernels.runtime import (
    checks,  # noqa: F401
    operators,
    reference,
)
from spiking.kernels.runtime.autograd import apply_plainly
from spiking.kernels.runtime.plan import Plan, Scan, Tensors
from spiking.kernels.runtime.reference import Outcome
from spiking.kernels.tensors.plain import is_plain
from spiking.kernels.tensors.shapes import broadcasts, state_dtype, step_shape

_MOST_PLANS = 4096
_plans: dict[tuple[Any, ...], Plan] = {}


def check_input(x: Tensor, time_dim: int) -> None:
    if not isinstance(x, Tensor) or x.dtype not in DTYPES:
        found = x.dtype if isinstance(x, Tensor) else type(x).__name__
        raise TypeError(f"x must be a float16, bfloat16, float32 or float64 tensor; got {found}")
    if x.dim() <= time_dim:
        expected = "[batch, time, ...]" if time_dim else "[time, ...]"
        raise ValueError(f"x must have shape {expected}; got {tuple(x.shape)}")


def per_step(name: str, tensor: Tensor, x: Tensor, time_dim: int, dtype: Any = None) -> Tensor:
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


def outputs(scan: Scan, x: Tensor, operands: Tensors = ()) -> Sequence[Tensor]:
    """As `Plan` lists them."""
    plain = not is_dynamo_compiling() and is_plain(x)
    differentiable = plain and x.requires_grad
    for each in operands:
        if each is not None and plain:
            plain, differentiable = is_plain(each), differentiable or each.requires_grad
    key = (scan, x.shape, x.stride(), x.dtype, x.device) if plain else ()
    plan = _plans.get(key) if plain else None
    if plan is None:
        check_input(x, scan.time_dim)
        backend = backends.resolve(scan.backend, scan.step, x.device, x.dtype)
        if backend == "reference" or x.numel() == 0:
            return in_a_loop(scan, x, operands)
        scan = scan.on(backend)
        if not plain:
            return _as_dense_as(x, operators.scan(x, operands, scan))
        plan = operators.plan_for(scan, x)
        if not backends.is_capturing(x.device):  # The first-use check is still to come.
            if len(_plans) >= _MOST_PLANS:
                _plans.clear()
            _plans[key] = plan
    if differentiable and torch.is_grad_enabled():
        found: Sequence[Tensor] = apply_plainly(plan, x, *operands)
    else:
        found = plan.launch_forward(x, operands, None)
    return _as_dense_as(x, found) if plan.transposes else found


def run(scan: Scan, x: Tensor, operands: Tensors, states: int) -> Outcome:
    found, kept = outputs(scan, x, operands), 1 + states * scan.keeps_state
    return Outcome(found[0], found[1:kept], found[kept:])


def _as_dense_as(x: Tensor, found: Sequence[Tensor]) -> Sequence[Tensor]:
    """Narrow rows are transposed for the kernel, but callers may `view` what they get."""
    return [each.contiguous() for each in found] if x.is_contiguous() else found


def in_a_loop(scan: Scan, x: Tensor, operands: Tensors) -> Sequence[Tensor]:
    """A built-in step on the reference."""
    step, options, dtype = STEPS[scan.step], Options.of(scan.options), state_dtype(x)
    # A GPU would divide by a Python number through its reciprocal, so each becomes a tensor.
    given = [
        x.new_full((), value, dtype=dtype) if not operands or operands[n] is None else operands[n]
        for n, value in enumerate(scan.values)
    ]
    states, numbers = len(step.states), scan.numbers[: len(step.numbers)]

    def advance(*varying: Tensor) -> Sequence[Tensor]:
        # Spelled out, since torch 2.7 cannot compile a call of a named tuple.
        return step.__call__(options, *varying, *given[states:], *numbers)

    found = reference.loop(advance, x, given[:states], scan.time_dim, scan.traced)  # type: ignore[arg-type]
    return [found.output, *(found.states if scan.keeps_state else ()), *found.traces]
