"""The scans as `torch.ops.spiking.*`, for torch.compile, torch.export and whoever else traces."""

from collections import abc
from itertools import compress
from typing import Any

import torch
from torch import Tensor

from spiking.kernels.codegen import programs
from spiking.kernels.runtime.autograd import ScanFunction
from spiking.kernels.runtime.norm_plan import NormPlan
from spiking.kernels.runtime.plan import Plan, Scan, Tensors
from spiking.kernels.runtime.resident import ResidentPlan
from spiking.kernels.tensors import private, registry

SCAN = (
    "str step, str backend, int time_dim, int options, float[] numbers, float[] values,"
    " bool keeps_state, int[] traced"
)
# spiking.compat adds a function here for each way in which an earlier release's steps began.
EARLIER_FORMATS: dict[str, abc.Callable[[Scan, Tensor, Tensors], abc.Sequence[Tensor]]] = {}


def _scan_of(fields: abc.Sequence[Any]) -> Scan:
    return Scan._make(tuple(each) if isinstance(each, list) else each for each in fields)


def plan_for(scan: Scan, x: Tensor, order: abc.Sequence[int] | None = None) -> Plan:
    """The plan of the kind that the scan's step needs."""
    tiled = NormPlan if scan.step == "norm_lif" else Plan
    plan = (ResidentPlan if programs.find(scan.step).schedule else tiled)(scan, x, order)
    like = x.shape, x.dtype, x.device
    plan.dispatched = lambda: Dispatched(plan, *like)
    return plan


class Dispatched:
    """A plan whose two passes go through the dispatcher."""

    def __init__(self, plan: Plan, shape: Any, dtype: torch.dtype, device: torch.device) -> None:
        self._plan, self._like = plan, (shape, dtype, device)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._plan, name)

    def forward(self, x: Tensor, operands: Tensors, replayed: bool) -> tuple[list[Tensor], Any]:
        given = x, operands, replayed, self._plan.order, *self._plan.scan
        *outputs, checkpoints = registry.below_autograd(_forward_op, *given)
        return outputs, checkpoints if replayed else None

    def backward(
        self, x: Any, operands: Tensors, checkpoints: Any, grads: Tensors, wanted: Any
    ) -> list[Any]:
        shape, dtype, device = self._like
        like = torch.zeros((), dtype=dtype, device=device).expand(shape)
        first = grads[0] if _leads_with_gradient(self._plan) else None
        grads = grads[_leads_with_gradient(self._plan) :]
        given = (
            like if first is None else first,
            grads,
            x,
            operands,
            checkpoints,
            wanted,
            self._plan.order,
        )
        found = registry.below_autograd(_backward_op, *given, *self._plan.scan)
        return list(registry.spread(found, [self._plan.traits.inputs[0], *wanted]))


def _forward(
    x: Tensor, operands: Tensors, replayed: bool, order: list[int], *fields: Any, fake: bool = False
) -> Any:
    if earlier := _earlier_format(scan := _scan_of(fields)):
        return [*earlier(scan, x, operands), x.new_zeros(2)]
    plan = plan_for(scan, x, order)
    # A size of 0 or 1 would tie a compiled program to the lengths that give the same.
    checkpoints = plan.new_checkpoints(2) if replayed else x.new_empty(2)
    checkpoints[-2:] = 0
    if fake:
        return [*plan.new_outputs(), checkpoints]
    return [*plan.launch_forward(x, operands, checkpoints if replayed else None), checkpoints]


def _leads_with_gradient(plan: Plan) -> bool:
    """Whether the tensor that gives the op the shape of x is also the first output's gradient.

    torch.compile's cache on disk holds such calls, so this must stay as it is.
    """
    return plan.traits.outputs > 0 and not plan.program.schedule


def _backward(
    like: Tensor, grads: Tensors, x: Any, operands: Tensors, checkpoints: Any, *rest: Any
) -> list[Tensor]:
    wanted, order, *fields = rest
    plan = plan_for(_scan_of(fields), like, order)
    grads = [like, *grads] if _leads_with_gradient(plan) else grads
    found = plan.backward(x, operands, checkpoints, grads, wanted)
    return list(compress(found, [plan.traits.inputs[0], *wanted]))


def _fake_backward(like: Tensor, _: Any, x: Any, operands: Tensors, __: Any, *rest: Any) -> Any:
    wanted, order, *fields = rest
    plan = plan_for(_scan_of(fields), like, order)
    return list(compress(plan.new_gradients(operands, wanted), [plan.traits.inputs[0], *wanted]))


def _earlier_format(scan: Scan) -> Any:
    return next(
        (run for start, run in EARLIER_FORMATS.items() if scan.step.startswith(start)), None
    )


def _scan(x: Tensor, operands: Tensors, *fields: Any) -> list[Tensor]:
    if private.is_transformed():
        raise RuntimeError(
            'The fused kernels do not run under torch.func: use backend="reference".'
        )
    if earlier := _earlier_format(scan := _scan_of(fields)):
        return list(earlier(scan, x, operands))
    return differentiable(plan_for(scan, x).dispatched(), None, x, operands)


def differentiable(plan: Any, reference: Any, x: Tensor, operands: Tensors) -> list[Tensor]:
    """The plan's outputs, for tensors that need not be plain."""
    learns = any(each is not None and each.requires_grad for each in (x, *operands))
    if not (learns and torch.is_grad_enabled()):
        return plan.forward(x, operands[: len(plan.differentiable)], False)[0]  # type: ignore[no-any-return]
    found = ScanFunction.apply(plan, reference, x, *operands)  # type: ignore[no-untyped-call]
    return list(found[: plan.output_count])


def _scan_of_given(x: Tensor, given: list[Tensor], present: list[int], *scan: Any) -> list[Tensor]:
    return _scan(x, registry.spread(given, list(map(bool, present))), *scan)


def scan(x: Tensor, operands: Tensors, scan: Scan) -> list[Tensor]:
    """The scan as one operator, which is what a tracer records."""
    if not torch.compiler.is_compiling() and private.jit_trace():
        # torch.jit.trace takes no list that may hold None.
        given = [each for each in operands if each is not None]
        found: Any = _traceable_op(x, given, [int(each is not None) for each in operands], *scan)
    else:
        found = scan_op(x, list(operands), *scan)
    return list(found)


_forward_op = registry.define(
    f"scan_forward(Tensor x, Tensor?[] operands, bool replayed, int[] order, {SCAN}) -> Tensor[]",
    _forward,
    lambda *given: _forward(*given, fake=True),
)
_backward_op = registry.define(
    "scan_backward(Tensor like, Tensor?[] grads, Tensor? x, Tensor?[] operands,"
    f" Tensor? checkpoints, bool[] wanted, int[] order, {SCAN}) -> Tensor[]",
    _backward,
    _fake_backward,
)
scan_op = registry.compose(f"scan(Tensor x, Tensor?[] operands, {SCAN}) -> Tensor[]", _scan)
_traceable_op = registry.compose(
    f"scan_of_given(Tensor x, Tensor[] given, int[] present, {SCAN}) -> Tensor[]", _scan_of_given
)
